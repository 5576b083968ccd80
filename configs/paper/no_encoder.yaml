# After density.yaml: the ablation that learns in the state's own units.
model:
  init_args:
    model:
      init_args: {encoder: lightning_fp.IdentityEncoder}
