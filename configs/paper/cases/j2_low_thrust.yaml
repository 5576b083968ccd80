# The paper's settings for this case, but for `narrowest`, without which it diverges.
density:
  steps: 60000
  model: {init_args: {exact_start: true, narrowest: 0.02}}
error:
  steps: 40000
