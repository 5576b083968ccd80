"""Where sampled paths pass each other, for a picture of the true density in the encounter plane."""

import math

import torch

from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.space.conjunctions.encounters import Meetings
from lightning_fp.space.conjunctions.pair import Pair
from lightning_fp.tensors import Matrix, Vector

# For the figure: its samples, and the centres between the mean and the collision.
_SAMPLES, _SHIFTS = 2**16, 4
_FARTHEST_SHIFT = 7.0  # In σ. The figure shows seven decades, and nothing further out.


@torch.no_grad()
def closest_points(pair: Pair, peak: Meetings, axes: Matrix) -> tuple[Matrix, Vector]:
    """Points (N, 2) whose length is each path's least distance, and their weights.

    Samples are shifted toward the likeliest meeting, so that the tail about the hard body shows.
    """
    toward = peak.z[0] * min(_FARTHEST_SHIFT / (float(peak.z.norm()) + 1e-9), 1.2)
    shifts = torch.linspace(0, 1, _SHIFTS).double()[:, None] * toward
    z = normal((_SAMPLES, 12), stream(0, "passes")) + shifts.repeat(_SAMPLES // _SHIFTS, 1)
    log_ratios = z @ shifts.T - shifts.square().sum(1) / 2
    log_weights = math.log(_SHIFTS / _SAMPLES) - log_ratios.logsumexp(1)
    step = pair.period / 20
    times = (peak.t + step * torch.arange(-4, 5)).clamp(*pair.window).unique()
    distances = [pair.relative(z, time.expand(_SAMPLES))[:, :3].norm(dim=1) for time in times]
    t = times[torch.stack(distances, 1).nan_to_num(math.inf).argmin(1)]
    for _ in range(6):
        position, velocity = pair.relative(z, t).chunk(2, 1)
        wait = -((position * velocity).sum(1) / velocity.square().sum(1)).nan_to_num()
        t = (t + wait.clamp(-step / 2, step / 2)).clamp(*pair.window)
    points = position @ axes.T
    points = points * (position.norm(dim=1) / points.norm(dim=1))[:, None]
    kept = points.isfinite().all(1)
    return points[kept], log_weights[kept].exp()
