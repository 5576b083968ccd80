# The paper's error network, for a density from density.yaml beside this file:
#   lightning-fp fit --config configs/stages/error.yaml --config configs/paper/error.yaml \
#     --case j2_diffusion --model.density DENSITY.ckpt
model:
  class_path: lightning_fp.ErrorPINN
  init_args:
    steps: 40000
    model:
      class_path: lightning_fp.DirectError
      init_args:
        network: lightning_fp.ResidualMLP
    optimisation: {method: adam, learning_rate: 1.0e-3, warmup_steps: 0, decay: steps, clip: 1.0}
data:
  pool: {every: 100, candidates: 30000, added: 32, share: 1.0}
  slices: 4000
  points: 1
  initial_points: 4000
