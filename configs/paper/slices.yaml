# After density.yaml: time slices, in place of 4,000 times with one point each.
data: {slices: 32, points: 64, initial_points: 512, steps_per_epoch: 1000}
