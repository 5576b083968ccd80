# The scripts' components and weight floor. The start is ours: with the continuation in its place,
# all components but one fall behind.
density:
  model: {init_args: {components: 11, weight_floor: 0.1, start_travelling: true}}
  optimisation: {continuation: null}
error:
  model: {init_args: {travelling: true}}
  optimisation: {continuation: null}
