"""Two objects: their encounters, and the probability that they collide."""
