"""Figures of a solution. Each function returns a matplotlib figure, and none opens a window."""

from lightning_fp.reporting.figures.accuracy import divergence, losses, total_variation, worst_error
from lightning_fp.reporting.figures.marginals import corner, evolution
from lightning_fp.reporting.figures.probabilities import cell_bounds, event_probability, tails

__all__ = [
    "cell_bounds",
    "corner",
    "divergence",
    "event_probability",
    "evolution",
    "losses",
    "tails",
    "total_variation",
    "worst_error",
]
