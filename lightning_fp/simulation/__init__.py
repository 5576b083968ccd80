"""Clocks, integrators and paths, and what they tell of a problem before training."""
