# The paper's settings for this case.
density:
  steps: 40000
error:
  steps: 20000
