# A ring of 15 hardening oscillators, with noise on their speeds (30D)
problem:
  sde:
    class_path: lightning_fp.OscillatorRing
    init_args:
      coupling: 0.3
      hardening: 0.3
      damping: 0.5
      noise: 0.4
  initial:
    class_path: lightning_fp.Gaussian
    init_args:
      # The positions, and then the speeds.
      mean: [
        1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
        0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
      ]
      # Variances, or a full matrix.
      covariance: [
        0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05,
        0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05,
      ]
  horizon: 10
  names: [
    q0, q1, q2, q3, q4, q5, q6, q7, q8, q9, q10, q11, q12, q13, q14,
    v0, v1, v2, v3, v4, v5, v6, v7, v8, v9, v10, v11, v12, v13, v14,
  ]
