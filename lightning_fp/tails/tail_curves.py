"""Both tails of one coordinate at once, for a figure."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtr

from lightning_fp.arrays import VectorArray
from lightning_fp.errors import InputError
from lightning_fp.events.convex import Box
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.numerics.randomness import stream
from lightning_fp.problems.chart import Chart, linearised
from lightning_fp.problems.coefficients import at_time
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.runtime.deadline import OutOfTime, time_limit
from lightning_fp.simulation.stepping import Stepping
from lightning_fp.tails.importance_sampling import batch_size, pooled
from lightning_fp.tails.samplers import sampler_for
from lightning_fp.tails.target import Target
from lightning_fp.tails.weight_statistics import estimate
from lightning_fp.tensors import Particles, ParticleValues

DEEPEST = 1e-10  # The probability at which a curve ends.
# Points of a curve, a budget of rounds, and the last rounds whose draws are used.
_LEVELS, _MOST_ROUNDS, _POOLED_ROUNDS = 24, 10, 3
# A level whose weights are worth fewer samples than this is left out.
_FEWEST_EFFECTIVE = 60


@dataclass(frozen=True)
class Tail:
    """The probability of lying beyond each of `levels`, away from the middle."""

    levels: VectorArray
    modelled: VectorArray
    # NaN where the paths do not resolve it.
    corrected: VectorArray
    lower: VectorArray
    upper: VectorArray


@torch.no_grad()
def tail_curves(
    stepping: Stepping,
    density: MixtureDensity,
    time: float,
    coordinate: int,
    max_time: float,
    tv_bound: float,
    chart: Chart | None = None,
    marginal: GaussianMixture | None = None,
) -> list[Tail]:
    """The coordinate is one of those that `chart` maps from, if there is one.

    Unless that is linear, the coordinate's `marginal` must be given.
    """
    shown = mixture = density.mixture(time)
    if chart is not None and marginal is None:
        shown = linearised(mixture, at_time(chart.inverse, time))
    marginal = marginal or shown.marginal([coordinate])
    low, high = np.quantile(marginal.sample(4096, 0), [0.2, 0.8])

    def evenly_in_depth(y: Particles, log_weights: ParticleValues) -> ParticleValues:
        """Every power of ten of either tail is to get as many paths as any other."""
        x, order = y[:, coordinate].sort()
        logs = log_weights[order].log_softmax(0)
        beyond = torch.where(x < low, logs.logcumsumexp(0), logs.flip(0).logcumsumexp(0).flip(0))
        return (logs - beyond.clamp_min(math.log(DEEPEST)))[order.argsort()]

    target, batches = Target(~Box(low, high, [coordinate]), time, mixture, chart), []
    with contextlib.suppress(OutOfTime), time_limit(max_time):
        if sampler := sampler_for(stepping, density, target, stream(0, "tail curves")):
            sampler.emphasis, grid = evenly_in_depth, stepping.nested_grids(time, 0)[1]
            sampler.adapt_to_model()
            for _ in range(_MOST_ROUNDS * (1 + 3 * sampler.learns_to_steer)):
                batches.append(sampler.batch(batch_size(stepping), [grid]))
    if not batches:
        raise InputError(f"no batch of paths was finished in {max_time:g} s")
    whole, tails = pooled(batches[-_POOLED_ROUNDS:]), []
    for sign, start in ((-1, low), (1, high)):
        x, order = (sign * whole.points[:, coordinate]).sort(descending=True)
        weights = whole.log_weights[0, order].exp()
        reached = x[weights.cumsum(0) > DEEPEST * whole.draws].tolist() or [sign * start]
        levels = torch.linspace(sign * start, reached[0], _LEVELS, dtype=torch.float64)
        white = (sign * marginal.means[:, 0] - levels.numpy()[:, None]) / marginal.factors[:, 0, 0]
        modelled, table = ndtr(white) @ marginal.weights, np.full((_LEVELS, 3), math.nan)
        for row, level in enumerate(levels):
            beyond = weights[x >= level].expand(2, -1)
            found = estimate(beyond, whole.draws, fewest=_FEWEST_EFFECTIVE)
            # Paths that fail here, or miss mass that ε(t) vouches for, are no better further out.
            if not modelled[row] - tv_bound <= found.upper < math.inf:
                break
            table[row] = found.value, found.lower, found.upper
        tails.append(Tail(sign * levels.numpy(), modelled, *table.T))
    return tails
