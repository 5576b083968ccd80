# The paper's settings for this case, on which it did not converge.
density:
  steps: 60000
error:
  steps: 40000
