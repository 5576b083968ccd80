# The steeper, travelling start is ours. It takes the continuation's place.
density:
  model:
    init_args:
      start_travelling: true
      network: {init_args: {input_scale: 3.0, time_scale: 3.0}}
  optimisation: {continuation: null}
error:
  model: {init_args: {travelling: true}}
  optimisation: {continuation: null}
