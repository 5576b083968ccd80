# Two-body orbit in rotating spherical coordinates, for 7.2 hours (6D)
problem:
  sde:
    class_path: lightning_fp.orbits.Orbit
    init_args:
      forces:
        - class_path: lightning_fp.orbits.TwoBody
          init_args: {mu: 3.9859e+14}
      chart:
        class_path: lightning_fp.orbits.RotatingSpherical
  initial:
    class_path: lightning_fp.Gaussian
    init_args:
      mean: [21.082, 104.71975512, 0, 0, 0, 0.000792626134885]
      covariance: [0.025, 0.0444444444444, 0.0667694916839, 1.85608866611, 3.2997131842, 4.95720387026]  # variances, or a full matrix
  horizon: 25849
  domain:
    lower: [15, 102, -9, -25, -10, -50]
    upper: [27, 107, 12, 25, 10, 100]
  names: [r′, θ′, φ′, v_r′, v_θ′, v_φ′]
  units: [2000 km, 0.015 rad, 0.0387 rad, 23.2 m/s, 0.174 µrad/s, 0.449 µrad/s]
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
