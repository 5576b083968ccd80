# Cubic drift with strong noise: one peak becomes two (1D)
problem:
  sde:
    class_path: lightning_fp.PolynomialSDE
    init_args:
      coefficients: [0.5, 0.5, 0.1, -0.1]
      noise: 0.8
  initial:
    class_path: lightning_fp.Gaussian
    init_args:
      mean: [-2]
      covariance: [0.25]  # variances, or a full matrix
  horizon: 5
  domain:
    lower: [-6]
    upper: [6]
event:
  lower: [1]
  upper: [4]
density:
  steps: 2500
  model:
    components: 24
error:
  steps: 1000
