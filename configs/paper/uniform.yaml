# After density.yaml: the ablation with uniform sampling and no pool.
data:
  proposal: lightning_fp.UniformProposal
  pool: {share: 0}
