"""Figures of a solution or a collision. Each is a matplotlib figure, and none opens a window."""

from lightning_fp.reporting.plots.accuracy import divergence, losses, total_variation, worst_error
from lightning_fp.reporting.plots.marginals import corner, evolution
from lightning_fp.reporting.plots.probabilities import cell_bounds, event_probability, tails
from lightning_fp.space.reports.figures import (
    burn_map,
    collision_rate,
    collision_trend,
    encounter_plane,
)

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
