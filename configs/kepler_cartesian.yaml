# Two-body orbit in Cartesian coordinates, for 7.2 hours (6D)
problem:
  sde:
    class_path: lightning_fp.orbits.Orbit
    init_args:
      forces:
        - class_path: lightning_fp.orbits.TwoBody
          init_args: {mu: 3.9859e+14}
  initial:
    class_path: lightning_fp.Gaussian
    init_args:
      mean: [42158868, -2864.9365, -647.22394, 0.069467247, 3074.2595, 0.031288903]
      covariance: [99124732000, 174426390000, 17627195000, 1927.5731, 2325.635, 180.9684]  # variances, or a full matrix
  horizon: 25849
  domain:
    lower: [-30000000, -2000000, -800000, -4000, -4000, -100]
    upper: [50000000, 55000000, 900000, 250, 4000, 100]
  names: [x, y, z, vx, vy, vz]
  units: [m, m, m, m/s, m/s, m/s]
  time_unit: s
data: {slices: 8, points: 320, refresh_every: 800, pool: {candidates: 8000}}
# The flow is the encoder. The rest serves a run that gives density.steps or another encoder.
density:
  model:
    class_path: lightning_fp.AnchoredMixture
    init_args: {components: 96}
  loss: {delta: 0.05, mass_weight: 5, probe_slices: 3}
  optimisation: {learning_rate: 0.005, warmup_steps: 20}
error:
  batch_share: 0.75
  optimisation: {learning_rate: 0.005, warmup_steps: 30}
