seed_everything: 0
accuracy: 0.01
max_time: 600.0
marching: true
problem:
  class_path: lightning_fp.Problem
  init_args:
    sde:
      class_path: lightning_fp.PolynomialSDE
      init_args:
        coefficients: [0.5, 0.5, 0.1, -0.1]
        noise: 0.8
    initial:
      class_path: lightning_fp.BoundedStart
      init_args:
        density:
          class_path: lightning_fp.Gaussian
          init_args:
            mean: [-2.0]
            covariance:
            - [0.25]
        tv_bound: 0.003
    horizon: 5.0
    domain: null
    names: [x]
    units: ['']
    time_unit: ''
    breakpoints: null
    positive: null
event: null
data:
  proposal:
    class_path: lightning_fp.CloudProposal
    init_args: {particles: 8192}
  pool:
    class_path: lightning_fp.AdaptivePool
    init_args: {every: 100, candidates: 8000, added: 32, share: 0.125}
  slices: 16
  points: 160
  initial_points: 420
  steps_per_epoch: 250
  refresh_every: 400
density:
  model:
    class_path: lightning_fp.AnchoredMixture
    init_args:
      components: 64
      encoder: null
      network:
        class_path: lightning_fp.MLP
        init_args: {width: 64, depth: 3, activation: sin, time_scale: 10.0, input_scale: 1.0}
  loss:
    class_path: lightning_fp.RobustLoss
    init_args: {delta: 0.3, initial_weight: 3.0, path_weight: 5.0, mass_weight: 15.0,
      probe_weight: 4.0, probe_slices: 6}
  optimisation:
    class_path: lightning_fp.Optimisation
    init_args: {method: soap, learning_rate: 0.005, warmup_steps: 20, decay: linear,
      clip: 1.0, continuation: null}
  steps: null
error:
  model:
    class_path: lightning_fp.RelativeError
    init_args:
      network:
        class_path: lightning_fp.MLP
        init_args: {width: 64, depth: 3, activation: sin, time_scale: 3.0, input_scale: 5.0}
  optimisation:
    class_path: lightning_fp.Optimisation
    init_args: {method: soap, learning_rate: 0.004, warmup_steps: 30, decay: linear,
      clip: 100.0, continuation: null}
  steps: null
  path_slices: 40
  batch_share: 1.0
error_bound: {intervals: 32, marginals: null}
tv_bound: {paths: 4096, confidence: 0.999}
measures: {times: 3, points: 256, audit_times: 3, baselines: false, reference_seconds: 600.0,
  baseline_seconds: 30.0}
witness: {paths: 512}
trainer: {accelerator: auto, strategy: auto, devices: 1, num_nodes: 1, fast_dev_run: false,
  max_epochs: -1, max_steps: -1, overfit_batches: 0.0, check_val_every_n_epoch: 1,
  num_sanity_val_steps: 0, enable_progress_bar: false, enable_model_summary: false,
  accumulate_grad_batches: 1, inference_mode: true, use_distributed_sampler: false,
  detect_anomaly: false, barebones: false, sync_batchnorm: false, reload_dataloaders_every_n_epochs: 0,
  enable_autolog_hparams: true}
