# The paper's settings for this case.
density:
  steps: 60000
error:
  steps: 40000
