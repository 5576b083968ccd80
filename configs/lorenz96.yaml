# Lorenz 96 with noise: a chaotic flow stretches and bends the density (10D)
problem:
  sde:
    class_path: lightning_fp.Lorenz96
    init_args:
      forcing: 8
      noise: 0.3
  initial:
    class_path: lightning_fp.Gaussian
    init_args:
      mean: [1.2, 8.1, 2.5, -3, 0.4, 5.5, 6.3, -1.7, 2.2, 3.9]
      covariance: [0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05]  # variances
  horizon: 0.5
