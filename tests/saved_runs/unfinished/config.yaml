seed_everything: 0
problem:
  class_path: lightning_fp.problems.problem.Problem
  init_args:
    sde:
      class_path: lightning_fp.problems.examples.PolynomialSDE
      init_args:
        coefficients: [0.0, -0.2]
        noise: 0.6
    initial:
      class_path: lightning_fp.problems.densities.Gaussian
      init_args:
        mean: [1.0]
        covariance:
        - [0.3]
    horizon: 1.0
    domain:
      class_path: lightning_fp.problems.box.Box
      init_args:
        lower: [-6.0]
        upper: [6.0]
        coordinates: null
    names: [x]
    units: ['']
    time_unit: ''
event: null
data:
  proposal:
    class_path: lightning_fp.CloudProposal
    init_args: {particles: 256}
  pool:
    class_path: lightning_fp.AdaptivePool
    init_args: {every: 5, candidates: 3000, added: 32, share: 0.125}
  slices: 16
  points: 20
  initial_points: 40
  steps_per_epoch: 10
  refresh_every: 500
density:
  model:
    class_path: lightning_fp.MixtureDensity
    init_args:
      components: 2
      encoder: {class_path: lightning_fp.models.encoders.MovingEncoder}
      network:
        class_path: lightning_fp.MLP
        init_args: {width: 8, depth: 3, activation: sin, time_scale: 5.0, input_scale: 1.0}
      spread: 0.45
      factor: precision
      weight_floor: 0.0
      exact_start: false
  loss:
    class_path: lightning_fp.RobustLoss
    init_args: {delta: 0.1, initial_weight: 3.0, path_weight: 5.0, mass_weight: 15.0,
      probe_weight: 4.0, probe_slices: 6}
  optimisation:
    class_path: lightning_fp.Optimisation
    init_args: {method: soap, learning_rate: 0.002, warmup_steps: 100, decay: linear,
      clip: 1.0}
  steps: 20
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
  steps: 10
  path_slices: 40
error_bound: {intervals: 16, marginals: null}
tv_bound: {paths: 256, confidence: 0.999}
measures: {times: 3, points: 64, audit_times: 2, baselines: false}
trainer: {accelerator: auto, strategy: auto, devices: 1, num_nodes: 1, fast_dev_run: false,
  max_epochs: -1, max_steps: -1, overfit_batches: 0.0, check_val_every_n_epoch: 1,
  num_sanity_val_steps: 0, enable_progress_bar: false, enable_model_summary: false,
  accumulate_grad_batches: 1, inference_mode: true, use_distributed_sampler: false,
  detect_anomaly: false, barebones: false, sync_batchnorm: false, reload_dataloaders_every_n_epochs: 0,
  enable_autolog_hparams: true}
