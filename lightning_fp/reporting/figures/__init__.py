"""Figures of a solution or a collision. Each is a matplotlib figure, and none opens a window."""

from lightning_fp.reporting.figures.accuracy import divergence, losses, total_variation, worst_error
from lightning_fp.reporting.figures.conjunctions import (
    burn_map,
    collision_rate,
    collision_trend,
    encounter_plane,
)
from lightning_fp.reporting.figures.marginals import corner, evolution
from lightning_fp.reporting.figures.probabilities import cell_bounds, event_probability, tails

__all__ = [
    "burn_map",
    "cell_bounds",
    "collision_rate",
    "collision_trend",
    "corner",
    "divergence",
    "encounter_plane",
    "event_probability",
    "evolution",
    "losses",
    "tails",
    "total_variation",
    "worst_error",
]
