# The paper gives no steps and no error network for one dimension. These are ours.
density:
  steps: 3000
  model: {init_args: {components: 15}}
error:
  steps: 2000
  model:
    init_args:
      network:
        class_path: lightning_fp.MLP
        init_args: {activation: sin, time_scale: 2.0}
