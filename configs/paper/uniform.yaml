# After density.yaml: the ablation with uniform sampling and no pool.
data:
  proposal: lightning_fp.UniformProposal
  pool: {share: 0}
  # Few of them fall where p₀ has any mass.
  initial_points: 4000
