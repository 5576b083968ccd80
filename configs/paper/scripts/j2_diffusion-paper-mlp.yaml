# The steeper start is ours. It halves the steps to a given error.
density:
  model:
    init_args:
      network: {init_args: {input_scale: 3.0, time_scale: 3.0}}
