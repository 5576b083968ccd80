"""Sets of states whose probability can be asked for."""
