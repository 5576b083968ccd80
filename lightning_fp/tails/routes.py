"""Finds the ways into an event, and one proposal that takes them all.

A search that follows the margin finds the way that looks nearest, which need not be the likeliest.
So each face gets a search of its own, and then paths with magnified noise are flown. Those enter by
every way, whatever the margin is, and any that the proposal overlooks start a search of their own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

from lightning_fp.tails.bold_paths import NEGLIGIBLE, BoldPaths
from lightning_fp.tails.crossings import CrossingDetector
from lightning_fp.tails.open_loop_control import MEMORY, Controls
from lightning_fp.tails.passage_paths import PathSampler
from lightning_fp.tails.weight_statistics import estimate
from lightning_fp.tensors import Vector

# The share of paths that the next proposal is fitted to, and the most levels on the way.
_ELITE, _MOST_LEVELS = 0.12, 30
_FEWEST_NEAR = 60  # The effective paths that a bound on a level's probability needs.
# A level that keeps this share of the last one's probability has come no nearer.
_STALLED = 0.5
_FEWEST_ENTERED = 20  # Fewer show no direction.
_MOST_REFITS, _MOST_ADDED = 12, 2  # Budgets: of a proposal, and searches from overlooked paths.


@dataclass(frozen=True)
class Search:
    # None if its paths never got there.
    controls: Controls | None
    # A rough value if they did, and otherwise an upper end.
    probability: float


@dataclass(frozen=True)
class Routes:
    # None if no search got to the event.
    controls: Controls | None
    # For each face whose search did not get there, by its index: an upper end of its probability.
    unreached: dict[int, float]
    # The weight that an entry would have on a route whose paths come near but seldom enter.
    unseen_weight: float = 0.0


def _by_levels(
    sampler: PathSampler,
    detector: CrossingDetector,
    controls: Controls,
    size: int,
    bounded: Callable[[float], None] = lambda _: None,
) -> Search:
    """By the cross-entropy method, through levels of the margin."""
    arrivals = 0
    upper = 1.0
    nearing = math.inf
    for _ in range(_MOST_LEVELS):
        scouts = sampler.scout(controls, size, detector)
        level = max(float(scouts.least.kthvalue(int(_ELITE * size)).values), 0.0)
        elite, log_ratios = scouts.least <= level, scouts.log_ratios
        if not level and controls is sampler.plain:
            return Search(controls, float(scouts.weights.mean()))
        arrived = not level
        if level == math.inf:
            # There is no margin to follow, so only paths that entered show the way.
            elite, arrived = scouts.least <= 0, True
            if elite.sum() < _FEWEST_ENTERED:
                break
        elif level:
            # Coming this near is likelier than entering.
            near = log_ratios.exp().where(elite, 0.0).maximum(scouts.weights)
            found = estimate(near.expand(2, -1), size, fewest=_FEWEST_NEAR)
            bounded(upper := min(upper, found.upper))
            if upper < NEGLIGIBLE:
                break
            # Noise scatters paths about a small event, so that no push brings the elite into it.
            arrived = found.value > _STALLED * nearing and bool((scouts.least <= 0).any())
            nearing = found.value
        controls = Controls.toward(*scouts.paths(elite), log_ratios[elite], sampler.generator)
        if (arrivals := arrivals + arrived) == 2:
            return Search(controls, float(scouts.weights.mean()))
    return Search(None, upper)


def _settled(
    sampler: PathSampler, controls: Controls, size: int, near: Vector
) -> tuple[Controls, float]:
    """The proposal with each component moved to its route's likeliest path, and `unseen_weight`.

    A search stops once its paths enter, which may be far from the likeliest way to do so. Its route
    would then get a few large weights, which a sample is apt to miss. A component whose paths
    seldom enter is fitted to those that reach its margin in `near`.
    """
    for _ in range(_MOST_REFITS):
        scouts = sampler.scout(controls, size, sampler.detector)
        parts, least, log_ratios = scouts.log_parts.softmax(0), scouts.least, scouts.log_ratios
        levels = near.where(parts[:, least <= 0].sum(1) <= MEMORY, 0.0)
        rows = least <= levels.max()
        shares = (parts * (least <= levels[:, None]))[:, rows]
        controls, settled = controls.refitted(*scouts.paths(rows), log_ratios[rows], shares)
        if settled:
            break
    unseen = (shares @ log_ratios[rows].exp() / shares.sum(1)).nan_to_num(0.0) * (levels > 0)
    masses = parts @ scouts.weights + MEMORY * unseen
    shared = controls.shared_by(masses) if 0 < masses.sum() < math.inf else controls
    return shared, float((unseen * controls.starts.weights / shared.starts.weights).max())


def find_routes(sampler: PathSampler, size: int, bounded: Callable[[float], None]) -> Routes:
    """`bounded` is told each upper end that a face's search finds on its way."""
    search = partial(_by_levels, sampler, controls=sampler.plain, size=size)
    searches = [search(sampler.watching(one), bounded=bounded) for one in sampler.detector.faces]
    unreached = {i: one.probability for i, one in enumerate(searches) if one.controls is None}
    found = [one.controls for one in searches if one.controls]
    if found and all(one is sampler.plain for one in found):
        return Routes(sampler.plain, unreached)
    likeliest = max((one.probability for one in searches if one.controls), default=0.0)
    bold = BoldPaths(sampler, size, likeliest)
    if not found and bold.entered and (start := bold.overlooked_by(sampler.plain)):
        last = _by_levels(sampler, sampler.detector, start, size)
        if last.controls:
            found.append(last.controls)
        else:
            # Paths did enter, so the margin may have led its search away from the event.
            unreached = {i: max(upper, last.probability) for i, upper in unreached.items()}
    if not (found or bold.level):
        return Routes(None, unreached)
    controls = Controls.joined(found or [sampler.plain])
    near = torch.zeros_like(controls.starts.weights)
    controls, unseen_weight = _settled(sampler, controls, size, near)
    for _ in range(_MOST_ADDED):
        if (added := bold.overlooked_by(controls)) is None:
            break
        near = torch.cat([near, torch.full_like(added.starts.weights[1:], bold.level)])
        controls, unseen_weight = _settled(sampler, Controls.joined([controls, added]), size, near)
    if not (found or sampler.scout(controls, size, sampler.detector).weights.any()):
        return Routes(None, {i: max(upper, unseen_weight) for i, upper in unreached.items()})
    return Routes(controls, unreached, unseen_weight)
