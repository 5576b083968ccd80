# The error of a trained density, then the bounds and the solution:
#   lightning-fp fit --config configs/stages/error.yaml --case ou_1d \
#     --model.density runs/stages/density/version_0/checkpoints/last.ckpt
model:
  class_path: lightning_fp.ErrorPINN
trainer:
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args: {save_dir: runs/stages, name: error, default_hp_metric: false}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
    - class_path: lightning_fp.FiguresCallback
    - class_path: lightning_fp.SaveSolutionCallback
