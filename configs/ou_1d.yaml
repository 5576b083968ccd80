# Ornstein–Uhlenbeck process, which has a closed form (1D)
problem:
  sde:
    class_path: lightning_fp.PolynomialSDE
    init_args:
      coefficients: [0, -0.2]
      noise: 0.6324555320336759
  initial:
    class_path: lightning_fp.Gaussian
    init_args:
      mean: [0.818730753078]
      covariance: [0.329679953964]  # variances, or a full matrix
  horizon: 2
  domain:
    lower: [-6]
    upper: [6]
