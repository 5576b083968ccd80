# The density alone: lightning-fp fit --config configs/stages/density.yaml --case ou_1d
model:
  class_path: lightning_fp.DensityPINN
trainer:
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args: {save_dir: runs/stages, name: density, default_hp_metric: false}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
    - class_path: lightning_fp.MeasuresCallback
