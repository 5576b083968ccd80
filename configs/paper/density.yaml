# The paper's PINN-GMM, with its own batches. `--recipe` puts these files together. For one stage:
#   lightning-fp fit --config configs/paper/density.yaml --case j2_diffusion
model:
  class_path: lightning_fp.DensityPINN
  init_args:
    steps: 60000
    model:
      class_path: lightning_fp.MixtureDensity
      init_args:
        components: 11
        encoder: lightning_fp.WhiteningEncoder
        network: lightning_fp.SeparateMLPs
        factor: covariance
        weight_floor: 0.01
    loss:
      class_path: lightning_fp.HellingerLoss
      init_args: {over_peak: true, ceiling: 2.0e-3}
    optimisation: {method: adam, learning_rate: 1.0e-3, warmup_steps: 0, decay: steps, clip: 1.0}
data:
  # The paper leaves the combined sampler's proposal open. This is the one that works.
  proposal: lightning_fp.CloudProposal
  pool: {every: 100, candidates: 30000, added: 32, share: 1.0}
  slices: 4000
  points: 1
  initial_points: 4000
