"""An event's probability by counting plain forward paths. It assumes nothing of p̂ or of weights."""

import math
import time
from itertools import pairwise

import torch
from scipy import special

from lightning_fp.bounds.probability import FORWARD
from lightning_fp.errors import InputError
from lightning_fp.numerics.confidence import clopper_pearson
from lightning_fp.runtime.deadline import check_deadline
from lightning_fp.runtime.progress import track
from lightning_fp.simulation.paths import advance, independent_shocks
from lightning_fp.simulation.stepping import Stepping
from lightning_fp.tails.estimator import Correction
from lightning_fp.tails.target import Target
from lightning_fp.tails.thin_features import FeatureProbe, allowing_for, mean_missed
from lightning_fp.tails.weight_statistics import Estimate
from lightning_fp.tensors import Mask, Matrix, Particles, Vector

RISK = 1e-4  # With the 9e-4 of weighted paths, which may be tried as well, that makes 0.001.
_DEVIATIONS = float(-special.ndtri(RISK / 4))  # Each end, of the count and of its bias.
# Budgets: paths that plan the count and are then discarded, and that are flown at once.
_PILOT_PATHS, _PATHS_AT_ONCE = 2048, 2**14
_MOST_REFINEMENTS = 3  # Each halves the steps, and leaves a quarter of their bias.
_CLOSE = 0.02  # The share of a count that the steps may put in doubt before they are halved.


def _hits(
    stepping: Stepping, target: Target, grids: list[Vector], size: int, generator: torch.Generator
) -> tuple[Mask, float]:
    """(2, size), on a coarse and a fine grid. Both take the same starts and the same noise.

    With them comes what the coarse steps pass over, on the first of the paths.
    """
    probe = FeatureProbe(stepping.problem.sde, target.spread, generator)
    missed = torch.zeros(min(size, _PILOT_PATHS), dtype=torch.float64)
    sde, (coarse, fine) = stepping.problem.sde, (grid.tolist() for grid in grids)
    x = y = stepping.problem.initial.draw(size, generator)
    parts = (len(fine) - 1) // max(len(coarse) - 1, 1)
    fresh = independent_shocks(generator)
    drawn = []

    def recorded(x: Particles, columns: int) -> Matrix:
        drawn.append(fresh(x, columns))
        return drawn[-1]

    def summed(*_: object) -> Matrix:
        return torch.stack([drawn.pop(0) for _ in range(parts)]).sum(0) / math.sqrt(parts)

    for step, span in enumerate(pairwise(coarse)):
        check_deadline()
        for inner in pairwise(fine[step * parts :][: parts + 1]):
            y = advance(sde, y, *inner, recorded)
        before, x = x, advance(sde, x, *span, summed)
        missed += probe.missed(before[:_PILOT_PATHS], x[:_PILOT_PATHS], *span)
    ends = target.point(x), target.point(y)
    if not ends[1].isfinite().all():
        raise InputError("some of the simulated paths become NaN or infinite")
    hits = torch.stack([target.contains(end) for end in ends])
    return hits, mean_missed(hits[0, :_PILOT_PATHS].double(), missed)


def _estimate(hits: Mask) -> Estimate:
    """The fine grid's bias is a third of the two's difference, and twice that is allowed for."""
    size, (coarse, fine) = hits.shape[1], hits.sum(1).tolist()
    doubt = math.sqrt(int((hits[0] != hits[1]).sum())) / 3 / size
    bias = 2 * abs(fine - coarse) / 3 / size + _DEVIATIONS * doubt
    low, high = clopper_pearson(fine, size, RISK / 4)
    lower, upper = max(low - bias, 0.0), min(high + bias, 1.0)
    return Estimate(fine / size, lower, upper, bias, doubt, fine, 0.0, 1.0)


class ForwardCount:
    """An `Estimator`. A few paths first plan it, so no choice rests on those that count."""

    @torch.no_grad()
    def __init__(self, stepping: Stepping, target: Target, generator: torch.Generator) -> None:
        self._parts, self._generator = (stepping, target), generator
        for refinement in range(_MOST_REFINEMENTS + 1):
            began, self._grids = time.monotonic(), stepping.nested_grids(target.time, refinement)
            hits, missed = _hits(stepping, target, self._grids, _PILOT_PATHS, generator)
            differing = int((hits[0] != hits[1]).sum())
            if differing <= max(_CLOSE * int(hits[1].sum()), 2) and missed < _CLOSE:
                break
        self.share = (int(hits[1].sum()) + 1) / (_PILOT_PATHS + 2)
        self._pace = (time.monotonic() - began) / _PILOT_PATHS

    def paths_for(self, half_width: float) -> int:
        """A fifth is left for the steps' bias, and for the error of `share`."""
        return math.ceil(self.share * (1 - self.share) * (1.25 * _DEVIATIONS / half_width) ** 2)

    def estimate(self, wanted: float, seconds: float) -> Correction:
        found = self.counted(max(self.paths_for(wanted * self.share), _PILOT_PATHS), seconds)
        reached = found.relative_error <= wanted
        return Correction(found, reached, "" if reached else "the count fell short", FORWARD)

    @torch.no_grad()
    def counted(self, paths: int, seconds: float) -> Estimate:
        """From that many, or from those that there is time for."""
        until, found = time.monotonic() + seconds, []
        size = min(paths, _PATHS_AT_ONCE, max(int(seconds / self._pace), _PILOT_PATHS))
        for _ in track(range(-(-paths // size)), "Simulating"):
            began = time.monotonic()
            found.append(_hits(*self._parts, self._grids, size, self._generator))
            if 2 * time.monotonic() - began > until:
                break
        hits, missed = zip(*found, strict=True)
        return allowing_for(_estimate(torch.cat(hits, 1)), sum(missed) / len(missed))
