"""A collision's interval, widened for the digits that a spreadsheet may have dropped.

About the likeliest meeting the relative position is Gaussian. Rounding moves its mean and its
covariance by known amounts at most, and Hölder's inequality bounds what that does to any event.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.problems.chart import jacobian
from lightning_fp.space.conjunctions.bodies import Body
from lightning_fp.space.conjunctions.collision import Collision
from lightning_fp.space.conjunctions.encounters import Meetings
from lightning_fp.space.conjunctions.integral import NEGLIGIBLE
from lightning_fp.space.conjunctions.pair import Pair
from lightning_fp.space.conjunctions.position_only import SLOW_ANGLE
from lightning_fp.space.conjunctions.question import Question
from lightning_fp.space.messages.conjunction import Conjunction
from lightning_fp.space.messages.frames import local_axes
from lightning_fp.space.messages.lost_digits import Rounding
from lightning_fp.tensors import Vector

# Hölder's exponents. Each gives a bound, and the best is kept.
_EXPONENTS = 1 + np.geomspace(1e-2, 1e9, 200)
_TIMES = 5  # A budget: the times at which each long encounter is looked at.
_PASSAGE = 3.0  # In standard deviations of a short encounter's time: how long it lasts.


@dataclass(frozen=True)
class _Position:
    """The relative position at one time, along k axes."""

    covariance: MatrixArray
    # For each object (k, 6): its slopes in that object's stated state, in RTN.
    slopes: list[MatrixArray]
    # In s: for how long an error of the velocities acts beyond that time.
    duration: float = 0.0

    def across(self, velocity: VectorArray, duration: float) -> "_Position":
        axes = np.linalg.svd(velocity[None])[2][1:]
        return _Position(
            axes @ self.covariance @ axes.T, [axes @ one for one in self.slopes], duration
        )

    def changes(self, roundings: list[Rounding]) -> tuple[float, float]:
        """The largest move of the mean in σ, and the largest share by which a variance changes."""
        variances, axes = np.linalg.eigh(self.covariance)
        if not variances[0] > 0:
            return math.inf, math.inf
        whiten, shift, entries = (axes / np.sqrt(variances)).T, 0.0, 0 * self.covariance
        for slopes, rounding in zip(self.slopes, roundings, strict=True):
            white = whiten @ slopes
            shift += np.linalg.norm(white[:, :3], 2) * rounding.position
            shift += np.linalg.norm(white[:, 3:], 2) * rounding.velocity
            shift += self.duration * rounding.velocity / math.sqrt(variances[0])
            entries += np.abs(white) @ rounding.covariance @ np.abs(white).T
        return float(shift), float(np.linalg.norm(entries, 2))


def _transition(body: Body, z: Vector, t: float) -> MatrixArray:
    """The slopes (3, 6) of the position at t, on the path z, in the state at t = 0."""
    first = jacobian(lambda z: body.states(z, z.new_zeros(())), 0 * z)
    later = jacobian(lambda z: body.states(z, z.new_tensor(t)), z)
    return torch.linalg.solve(first, later[:3], left=False).numpy()


def _at(pair: Pair, peak: Meetings, t: float, axes: list[MatrixArray]) -> _Position:
    root = pair.linearised(peak.z, peak.t.new_tensor([t]))[1][0, :3].numpy()
    parts = zip(pair.bodies, pair.parts(peak.z), axes, strict=True)
    return _Position(root @ root.T, [_transition(body, z[0], t) @ own for body, z, own in parts])


def _positions(result: Collision, conjunction: Conjunction) -> Iterator[_Position]:
    """In a short encounter, only what lies across the relative velocity counts."""
    first, second = conjunction.objects
    axes = [local_axes("RTN", one.state) for one in conjunction.objects]
    pair = result.workings.pair if result.workings else None
    integral = result.workings.integral if result.workings else None
    if pair is None or integral is None:
        position = _Position((first.covariance + second.covariance)[:3, :3], [a[:3] for a in axes])
        yield position.across((second.state - first.state)[3:], result.window[1])
        return
    peak = integral.peak
    time = float(peak.t[0])
    duration = _PASSAGE * float(peak.durations(pair.radius)[0])
    is_short = duration < SLOW_ANGLE * pair.period / (2 * math.pi)
    if is_short and len(result.encounters) <= 1:
        yield _at(pair, peak, time, axes).across(peak.states[0, 3:].numpy(), duration)
        return
    spans = [np.linspace(one["start"], one["end"], _TIMES) for one in result.encounters]
    for t in np.concatenate([[time], *spans]).tolist():
        yield _at(pair, peak, t, axes)


def _log_moments(shift: float, ratios: tuple[float, float], size: int) -> VectorArray:
    """log ∫ qᵃ p¹⁻ᵃ at most, for each exponent a. `ratios` bound q's variances over p's."""
    a, ratio = _EXPONENTS[:, None], np.array(ratios)
    blend = 1 + (a - 1) * (1 - ratio)
    exists = (blend > 0).all(1)
    blend[~exists] = 1.0
    by_spread = size * ((1 - a) * np.log(ratio) - np.log(blend)).max(1) / 2
    by_shift = (a * (a - 1) * shift**2 / (2 * blend)).max(1)
    return np.where(exists, by_spread + by_shift, np.inf)


def _bounds(result: Collision, position: _Position, rounded: list[Rounding]) -> tuple[float, float]:
    shift, share = position.changes(rounded)
    if not share < 1:
        return 0.0, 1.0
    a, size = _EXPONENTS, len(position.covariance)
    ahead = _log_moments(shift, (1 - share, 1 + share), size)
    back = _log_moments(shift / math.sqrt(1 - share), (1 / (1 + share), 1 / (1 - share)), size)
    upper = ((ahead + (a - 1) * math.log(max(result.upper, 1e-300))) / a).min()
    lower = ((a * math.log(max(result.lower, 1e-300)) - back) / (a - 1)).max()
    return min(math.exp(lower), result.lower), max(math.exp(min(upper, 0.0)), result.upper)


def with_rounding(result: Collision, conjunction: Conjunction, question: Question) -> Collision:
    """It adds a note unless the change is slight."""
    if not (rounded := conjunction.roundings) or result.method == "maximum":
        return result
    found = [_bounds(result, one, rounded) for one in _positions(result, conjunction)]
    lower = min(low for low, _ in found)
    upper = max(high for _, high in found)
    changed = replace(result, lower=lower, upper=upper)
    added = max(upper - result.upper, result.lower - lower)
    is_small = added <= question.relative_error * result.estimate or upper < NEGLIGIBLE
    if is_small and changed.verdict == result.verdict:
        return changed
    note = (
        "The CSV's states or covariances have few digits, as when a spreadsheet has rounded them. "
        f"That widens the interval from [{result.lower:.3g}, {result.upper:.3g}]: use the file as "
        "it was downloaded."
    )
    return replace(changed, reached=result.reached and is_small, notes=[note, *result.notes])
