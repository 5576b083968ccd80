seed_everything: 0
accuracy: null
max_time: null
problem:
  class_path: lightning_fp.Problem
  init_args:
    sde:
      class_path: lightning_fp.PolynomialSDE
      init_args:
        coefficients: [0.0, -0.2]
        noise: 0.6324555320336759
    initial:
      class_path: lightning_fp.Gaussian
      init_args:
        mean: [0.818730753078]
        covariance: [0.329679953964]
    horizon: 2.0
    domain:
      class_path: lightning_fp.Box
      init_args:
        lower: [-6]
        upper: [6]
        coordinates: null
    names: null
    units: null
    time_unit: ''
    breakpoints: null
    positive: null
event: null
data:
  proposal:
    class_path: lightning_fp.UniformProposal
    init_args: {}
  pool:
    class_path: lightning_fp.AdaptivePool
    init_args: {every: 100, candidates: 30000, added: 32, share: 0.0}
  slices: 32
  points: 64
  initial_points: 512
  steps_per_epoch: 1000
  refresh_every: 500
density:
  model:
    class_path: lightning_fp.MLPDensity
    init_args:
      encoder: {class_path: lightning_fp.WhiteningEncoder}
      network:
        class_path: lightning_fp.MLP
        init_args: {width: 64, depth: 3, activation: softplus, time_scale: 1.0, input_scale: 1.0}
  loss:
    class_path: lightning_fp.HellingerLoss
    init_args: {residual_weight: 1.0, over_peak: true, ceiling: 0.002}
  optimisation:
    class_path: lightning_fp.Optimisation
    init_args: {method: adam, learning_rate: 0.001, warmup_steps: 0, decay: steps,
      clip: 1.0}
  steps: 1000
error:
  model:
    class_path: lightning_fp.DirectError
    init_args:
      network:
        class_path: lightning_fp.MLP
        init_args: {width: 64, depth: 3, activation: sin, time_scale: 2.0, input_scale: 1.0}
  optimisation:
    class_path: lightning_fp.Optimisation
    init_args: {method: adam, learning_rate: 0.001, warmup_steps: 0, decay: steps,
      clip: 1.0}
  steps: 500
  path_slices: 40
  batch_share: 1.0
error_bound: {intervals: 128, marginals: null}
tv_bound: {paths: 65536, confidence: 0.999}
measures: {times: 11, points: 4096, audit_times: 22, baselines: true, reference_seconds: 600.0,
  baseline_seconds: 30.0}
witness: {paths: null}
trainer: {accelerator: auto, strategy: auto, devices: 1, num_nodes: 1, fast_dev_run: false,
  max_epochs: -1, max_steps: -1, overfit_batches: 0.0, check_val_every_n_epoch: 1,
  num_sanity_val_steps: 0, enable_progress_bar: false, enable_model_summary: false,
  accumulate_grad_batches: 1, inference_mode: true, use_distributed_sampler: false,
  detect_anomaly: false, barebones: false, sync_batchnorm: false, reload_dataloaders_every_n_epochs: 0,
  enable_autolog_hparams: true}
