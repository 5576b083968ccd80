seed_everything: 0
problem:
  class_path: lightning_fp.orbits.problem.OrbitProblem
  init_args:
    state: [5199685.398248, 3100253.433111, 3400069.981395, 917.692356, 4831.247071,
      -5783.984136]
    covariance:
    - [51540484.76416569, 274446697.0391004, -329479423.13026094, -352224.7135909565,
      -209464.2467155223, -231132.77879455843]
    - [274446697.0391004, 1461425314.4810936, -1754481671.0290627, -1875596.30482526,
      -1115392.842223591, -1230787.584873082]
    - [-329479423.13026094, -1754481671.0290627, 2106306533.4674797, 2251706.7657677396,
      1339059.770233196, 1477597.2760728197]
    - [-352224.7135909565, -1875596.30482526, 2251706.7657677396, 2407.1453634213917,
      1431.497562199206, 1579.5969664205136]
    - [-209464.2467155223, -1115392.842223591, 1339059.770233196, 1431.497562199206,
      851.2933889870332, 939.3646588949699]
    - [-231132.77879455843, -1230787.584873082, 1477597.2760728197, 1579.5969664205136,
      939.3646588949699, 1036.5514045687878]
    horizon: 86400.0
    forces:
    - class_path: lightning_fp.orbits.forces.TwoBody
      init_args: {mu: 398600441800000.0}
    - class_path: lightning_fp.orbits.forces.J2
      init_args: {mu: 398600441800000.0, radius: 6378137.0, j2: 0.00108262668}
    noise: [0.0, 0.0, 0.0]
    ephemeris:
      epoch: '2026-03-01T12:00:00.000000'
      time_system: UTC
      frame: EME2000
      name: EXAMPLE FRAGMENT
      identifier: 2025-999B
      step: null
      notes: []
event: null
data:
  proposal:
    class_path: lightning_fp.CloudProposal
    init_args: {particles: 32768}
  pool:
    class_path: lightning_fp.AdaptivePool
    init_args: {every: 100, candidates: 8000, added: 32, share: 0.125}
  slices: 8
  points: 128
  initial_points: 512
  steps_per_epoch: 100
  refresh_every: 1000
density:
  model:
    class_path: lightning_fp.MixtureDensity
    init_args:
      components: 16
      encoder: {class_path: lightning_fp.models.encoders.MovingEncoder}
      network:
        class_path: lightning_fp.models.networks.MLP
        init_args: {width: 64, depth: 3, activation: sin, time_scale: 5.0, input_scale: 1.0}
      spread: 0.45
      factor: precision
      weight_floor: 0.0
      exact_start: false
  loss:
    class_path: lightning_fp.RobustLoss
    init_args: {delta: 0.1, initial_weight: 3.0, path_weight: 5.0, mass_weight: 15.0,
      probe_weight: 4.0, probe_slices: 3}
  optimisation:
    class_path: lightning_fp.Optimisation
    init_args: {method: soap, learning_rate: 0.002, warmup_steps: 30, decay: linear,
      clip: 1.0}
  steps: 800
error:
  model:
    class_path: lightning_fp.RelativeError
    init_args:
      network:
        class_path: lightning_fp.models.networks.MLP
        init_args: {width: 64, depth: 3, activation: sin, time_scale: 3.0, input_scale: 5.0}
  optimisation:
    class_path: lightning_fp.Optimisation
    init_args: {method: soap, learning_rate: 0.003, warmup_steps: 100, decay: linear,
      clip: 100.0}
  steps: 500
  path_slices: 16
error_bound: {intervals: 64, marginals: null}
tv_bound: {paths: 8192, confidence: 0.999}
measures: {times: 11, points: 512, audit_times: 11, baselines: true}
trainer: {accelerator: auto, strategy: auto, devices: 1, num_nodes: 1, fast_dev_run: false,
  max_epochs: -1, max_steps: -1, overfit_batches: 0.0, check_val_every_n_epoch: 1,
  num_sanity_val_steps: 0, enable_model_summary: false, accumulate_grad_batches: 1,
  inference_mode: true, use_distributed_sampler: false, detect_anomaly: false, barebones: false,
  sync_batchnorm: false, reload_dataloaders_every_n_epochs: 0, enable_autolog_hparams: true}
