# Two-body orbit in equinoctial elements, for 7.2 hours (6D)
problem:
  sde:
    class_path: lightning_fp.orbits.Orbit
    init_args:
      forces:
        - class_path: lightning_fp.orbits.TwoBody
          init_args: {mu: 3.9859e+14}
      chart:
        class_path: lightning_fp.orbits.Equinoctial
        init_args: {mu: 3.9859e+14}
  initial:
    class_path: lightning_fp.Gaussian
    init_args:
      mean: [42245700, 7.7893469e-07, 0.00031708085, 2.7199831e-06, -1.032136e-06, 1.5750291e-05]
      covariance: [2.9833938e+12, 0.00010585866, 0.0012572521, 2.492955e-06, 4.702953e-06, 0.00052294909]  # variances, or a full matrix
  horizon: 25849
  domain:
    lower: [35249100, -0.0483904, -0.158888, -0.0079594, -0.0102964, -0.250001]
    upper: [52605200, 0.0495669, 0.174868, 0.00751975, 0.0107228, 2.7]
  names: [a, P1, P2, Q1, Q2, λ]
  units: [m, '', '', '', '', rad]
  time_unit: s
density:
  steps: 2500
  model:
    components: 16
error:
  steps: 1250
tv_bound:
  paths: 32768
