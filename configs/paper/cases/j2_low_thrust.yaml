# The paper's settings for this case.
density:
  steps: 60000
  model: {init_args: {exact_start: true}}
error:
  steps: 40000
