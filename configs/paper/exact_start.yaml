# After density.yaml: the time-gated exact initial condition, which the paper has for j2_low_thrust.
model:
  init_args:
    model:
      init_args: {exact_start: true}
