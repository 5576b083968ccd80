"""Finds the ways into an event, and one proposal that takes them all.

A search that follows the margin finds the way that looks nearest, which need not be the likeliest.
So each face gets a search of its own, and one more starts from paths with magnified noise. Those
enter by each way about as often as its probability says, whatever the margin is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from scipy import special

from lightning_fp.tails.crossings import CrossingDetector
from lightning_fp.tails.open_loop_control import Controls
from lightning_fp.tails.passage_paths import PathSampler, Scouts
from lightning_fp.tails.weight_statistics import estimate
from lightning_fp.tensors import Mask, Vector

# The share of paths that the next proposal is fitted to, and the most levels on the way.
_ELITE, _MOST_LEVELS = 0.12, 30
# A probability that no one acts on, and the effective paths that a bound on it needs.
_NEGLIGIBLE, _FEWEST_NEAR = 1e-20, 60
# A level that keeps this share of the last one's probability has come no nearer.
_STALLED = 0.5
# Magnified noise puts the event this many deviations away, so that about a twentieth enter.
_BOLD_DEPTH = 1.6
# Fewer entries than this show no direction, and a larger share than this shows it too weakly.
_FEWEST_BOLD, _MOST_BOLD = 20, 0.25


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


def _toward(sampler: PathSampler, scouts: Scouts, rows: Mask, log_weights: Vector) -> Controls:
    paths = scouts.starts[rows], scouts.moves[rows], scouts.times[rows]
    return Controls.toward(*paths, log_weights[rows], sampler.generator)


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
        if level:
            # Coming this near is likelier than entering.
            near = log_ratios.exp().where(elite, 0.0).maximum(scouts.weights)
            found = estimate(near.expand(2, -1), size, fewest=_FEWEST_NEAR)
            bounded(upper := min(upper, found.upper))
            if upper < _NEGLIGIBLE:
                break
            # Noise scatters paths about a small event, so that no push brings the elite into it.
            arrived = found.value > _STALLED * nearing and bool((scouts.least <= 0).any())
            nearing = found.value
        controls = _toward(sampler, scouts, elite, log_ratios)
        if (arrivals := arrivals + arrived) == 2:
            return Search(controls, float(scouts.weights.mean()))
    return Search(None, upper)


def boldness_for(probability: float) -> float:
    """The factor on all random numbers that makes so rare an event a common one."""
    depth = -float(special.ndtri(min(max(probability, _NEGLIGIBLE), 0.5)))
    return max(depth / _BOLD_DEPTH, 1.5)


def _by_bold_paths(sampler: PathSampler, size: int, probability: float) -> Search | None:
    """None if too few of them enter, as for an event that is rare because it is small."""
    boldness = boldness_for(probability)
    while True:
        scouts = sampler.scout(sampler.plain, size, sampler.detector, boldness)
        inside = scouts.least <= 0
        if inside.sum() < _MOST_BOLD * size or boldness < 2:
            break
        boldness /= 1.5
    if inside.sum() < _FEWEST_BOLD:
        return None
    controls = _toward(sampler, scouts, inside, inside.double())
    return _by_levels(sampler, sampler.detector, controls, size)


def find_routes(sampler: PathSampler, size: int, bounded: Callable[[float], None]) -> Routes:
    """`bounded` is told each upper end that a face's search finds on its way."""
    search = partial(_by_levels, sampler, controls=sampler.plain, size=size)
    searches = [search(sampler.watching(one), bounded=bounded) for one in sampler.detector.faces]
    unreached = {i: one.probability for i, one in enumerate(searches) if one.controls is None}
    likeliest = max((one.probability for one in searches if one.controls), default=0.0)
    if likeliest < _ELITE:
        bold = _by_bold_paths(sampler, size, likeliest)
        if bold and bold.controls:
            searches.append(bold)
        elif bold and not likeliest:
            # Paths did enter, so the margin may have led its search away from the event.
            unreached = {i: max(upper, bold.probability) for i, upper in unreached.items()}
    found = [one.controls for one in searches if one.controls]
    if all(one is sampler.plain for one in found):
        return Routes(sampler.plain if found else None, unreached)
    if len(found) == 1:
        return Routes(found[0], unreached)
    controls = Controls.joined(found)
    scouts = sampler.scout(controls, size, sampler.detector)
    masses = scouts.log_parts.softmax(0) @ scouts.weights
    if not 0 < masses.sum() < math.inf:
        return Routes(controls, unreached)
    return Routes(controls.shared_by(masses), unreached)
