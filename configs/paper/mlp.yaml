# After density.yaml and uniform.yaml: the ablation PINN-MLP.
model:
  init_args:
    model:
      class_path: lightning_fp.MLPDensity
      init_args:
        encoder: lightning_fp.WhiteningEncoder
        start_uniform: true
        network:
          class_path: lightning_fp.MLP
          init_args: {activation: softplus}
