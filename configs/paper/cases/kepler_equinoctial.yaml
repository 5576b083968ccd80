# The paper's settings for this case.
density:
  steps: 60000
  model: {init_args: {components: 5}}
error:
  steps: 40000
