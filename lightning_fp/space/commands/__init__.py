"""The commands `propagate` and `collide`."""
