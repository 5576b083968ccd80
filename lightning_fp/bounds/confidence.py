"""Confidence bounds, under their released path."""

from lightning_fp.numerics.confidence import clopper_pearson, upper_mean_bound

__all__ = ["clopper_pearson", "upper_mean_bound"]
