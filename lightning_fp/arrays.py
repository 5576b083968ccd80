"""NumPy arrays by their shapes."""
