"""Satellites and conjunctions. This wing uses the solver, which knows nothing of it."""
