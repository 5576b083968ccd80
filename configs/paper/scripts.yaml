# After the others: what the authors' public scripts add to the paper, and a quicker error step.
data:
  proposal:
    class_path: lightning_fp.MixedProposal
    init_args: {from_density: true}
density:
  optimisation: {continuation: 0.02}
error:
  model: {init_args: {peak_share: 0.02, difference_step: 0.03}}
  optimisation: {continuation: 0.02}
  batch_share: 0.25
