# What the authors' public scripts add to the paper. It goes on top of a recipe:
#   lightning-fp run j2_diffusion --recipe paper --config configs/paper/scripts.yaml --out FOLDER
data:
  proposal:
    class_path: lightning_fp.MixedProposal
    init_args: {from_density: true}
density:
  optimisation: {continuation: 0.02}
error:
  model: {init_args: {peak_share: 0.02}}
  optimisation: {continuation: 0.02}
