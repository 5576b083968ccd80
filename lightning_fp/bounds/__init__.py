"""B(t), ε(t) and the probability of events."""
