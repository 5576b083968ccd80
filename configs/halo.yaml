# A halo orbit near the Moon, from apolune to perilune (6D)
# The units are the Earth–Moon distance, and the time in which the Moon moves by one radian.
problem:
  sde:
    class_path: lightning_fp.orbits.ThreeBody
  initial:
    class_path: lightning_fp.Gaussian
    init_args:
      mean: [1.0220215127358174, 0, -0.1820967615242405, 0, -0.10325634106279382, 0]
      covariance: [1.01e-8, 1.0e-10, 1.01e-8, 1.0e-10, 1.0e-10, 1.0e-10]  # variances, or a full matrix
  horizon: 0.755556
  names: [x, y, z, vx, vy, vz]
