"""Tensors by their shapes."""
