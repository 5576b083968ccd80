seed_everything: 0
problem:
  class_path: lightning_fp.Problem
  init_args:
    sde:
      class_path: lightning_fp.orbits.Orbit
      init_args:
        forces:
        - class_path: lightning_fp.orbits.TwoBody
          init_args: {mu: 398590000000000.0}
        - class_path: lightning_fp.orbits.J2
          init_args: {mu: 398590000000000.0, radius: 6378000.0, j2: 0.0010826}
        chart:
          class_path: lightning_fp.orbits.RotatingSpherical
          init_args: {radius: 2000000.0, polar_scale: 0.015, azimuth_scale: 0.0387,
            period: 86164.695, rotation: 7.2920644e-05, planar: true}
        state_noise: [0.0, 0.0, 4.30823475e-06, 2.22647790698e-05]
    initial:
      class_path: lightning_fp.Gaussian
      init_args:
        mean: [21.082, 0, 0, 0.000792626134885]
        covariance: [0.025, 0.0667694916839, 1.85608866611, 4.95720387026]
    horizon: 17232.9
    domain:
      class_path: lightning_fp.Box
      init_args:
        lower: [18, -2, -20, -22]
        upper: [24, 3, 20, 32]
        coordinates: null
    names: [r′, φ′, v_r′, v_φ′]
    units: [2000 km, 0.0387 rad, 23.2 m/s, 0.449 µrad/s]
    time_unit: s
event:
  lower: [20, -1, -5, -5]
  upper: [22, 1, 5, 5]
data:
  proposal:
    class_path: lightning_fp.CloudProposal
    init_args: {particles: 8192}
  pool:
    class_path: lightning_fp.AdaptivePool
    init_args: {every: 100, candidates: 30000, added: 32, share: 0.125}
  slices: 16
  points: 160
  initial_points: 420
  steps_per_epoch: 250
  refresh_every: 500
density:
  model:
    class_path: lightning_fp.MixtureDensity
    init_args:
      components: 32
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
    init_args: {delta: 0.04, initial_weight: 3.0, path_weight: 5.0, mass_weight: 15.0,
      probe_weight: 4.0, probe_slices: 6}
  optimisation:
    class_path: lightning_fp.Optimisation
    init_args: {method: soap, learning_rate: 0.004, warmup_steps: 40, decay: linear,
      clip: 1.0}
  steps: 1400
error:
  model:
    class_path: lightning_fp.RelativeError
    init_args:
      network:
        class_path: lightning_fp.models.networks.MLP
        init_args: {width: 64, depth: 3, activation: sin, time_scale: 3.0, input_scale: 5.0}
  optimisation:
    class_path: lightning_fp.Optimisation
    init_args: {method: soap, learning_rate: 0.005, warmup_steps: 30, decay: linear,
      clip: 100.0}
  steps: 800
  path_slices: 40
error_bound: {intervals: 128, marginals: null}
tv_bound: {paths: 32768, confidence: 0.999}
measures: {times: 11, points: 4096, audit_times: 22, baselines: true}
trainer: {accelerator: auto, strategy: auto, devices: 1, num_nodes: 1, fast_dev_run: false,
  max_epochs: -1, max_steps: -1, overfit_batches: 0.0, check_val_every_n_epoch: 1,
  num_sanity_val_steps: 0, enable_model_summary: false, accumulate_grad_batches: 1,
  inference_mode: true, use_distributed_sampler: false, detect_anomaly: false, barebones: false,
  sync_batchnorm: false, reload_dataloaders_every_n_epochs: 0, enable_autolog_hparams: true}
