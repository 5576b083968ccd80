"""P̂ of a small event in Cartesian position, which few or no samples of p̂ would hit."""

import torch

from lightning_fp.events.convex import ConvexEvent
from lightning_fp.models.mass import Mass, scrambled_points
from lightning_fp.numerics.randomness import stream
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.problems.projection import Projection

# Sobol points in each replicate, and moves of the proposal. Both only narrow the error.
_POINTS, _RECENTRINGS = 2048, 4
# With more uneven weights than this, the spread of the replicates cannot be trusted.
_LEAST_EFFECTIVE_SHARE = 0.05


def local_mass(
    mixture: GaussianMixture, projection: Projection, time: float, event: ConvexEvent, seed: int
) -> Mass | None:
    """Integrates the marginal over the event. None where that does not suit the event."""
    box, generator = event.bounding_box, stream(seed, "local mass")
    lower, upper = torch.from_numpy(box.lower), torch.from_numpy(box.upper)
    if not (upper - lower).isfinite().all():
        return None
    middle, states = (lower + upper)[None] / 2, mixture.draw(256, generator)
    distances = (projection.point(states, time)[:, projection.coordinates] - middle).norm(dim=1)
    anchor = states[distances.nan_to_num(torch.inf).argmin()][None]
    for _ in range(_RECENTRINGS):
        anchor = projection.recentred(mixture, time, anchor, middle)
        if not anchor.isfinite().all():
            return None
    samples = []
    for points in scrambled_points(box.dimension, _POINTS, seed):
        y = lower.lerp(upper, points)[None]
        z, weights = projection.fibres(mixture, time, anchor, y, generator)
        samples.append(mixture.log_prob(z).exp() * weights * event.contains(y) * box.volume)
    values = torch.cat(samples)
    if not values.mean().square() > _LEAST_EFFECTIVE_SHARE * values.square().mean():
        return None
    return Mass.of_replicates(values.mean(1))
