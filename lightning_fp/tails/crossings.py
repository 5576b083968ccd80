"""Whether a path enters an event between two of its steps."""

import math
from dataclasses import dataclass

import torch

from lightning_fp.errors import InputError
from lightning_fp.numerics.integrators import just_inside
from lightning_fp.problems.coefficients import at, noise_matrix
from lightning_fp.problems.sde import SDE
from lightning_fp.tails.target import Target
from lightning_fp.tensors import Indices, Particles, ParticleValues, Vector

# Golden-section search, which these steps narrow to 2e-7 of a step.
_GOLDEN, _NARROWINGS = (math.sqrt(5) - 1) / 2, 32
# The share of a step's noise over which the margin's slope is taken.
_NUDGE = 1e-3


@dataclass(frozen=True)
class Node:
    """Paths at one time. `depth` is the margin in units of the noise in a unit of time."""

    time: float
    states: Particles
    margin: ParticleValues
    depth: ParticleValues


@dataclass(frozen=True)
class CrossingDetector:
    sde: SDE
    target: Target
    # A unit for each of the event's coordinates.
    spread: Vector

    def margin(self, z: Particles, t: ParticleValues) -> ParticleValues:
        chart = self.target.chart
        values = self.target.margins(z if chart is None else chart.inverse(z, t), self.spread)
        if values is None:
            raise InputError(
                "crossings between steps cannot be counted for a Predicate without a margin: give "
                "it margin=, a function that is negative inside and 0 on its boundary"
            )
        return values

    def node(self, z: Particles, time: float, side: float, duration: float) -> Node:
        """The noise is that at `side`, just inside a step of that duration."""
        t, nudge = at(z, time), _NUDGE * math.sqrt(duration)
        margin, variance = self.margin(z, t), torch.zeros_like(t)
        for column in noise_matrix(self.sde, z, at(z, side)).unbind(-1):
            variance += ((self.margin(z + nudge * column, t) - margin) / nudge).square()
        return Node(time, z, margin, (margin / variance.sqrt()).nan_to_num(math.inf, math.inf))

    def between(self, before: Node, after: Node, smooth: bool) -> tuple[Vector, Vector]:
        """The chance of entering, and the least margin on the path's smooth part.

        Noise crosses a boundary that is flat on its scale as a Brownian bridge does.
        """
        least = self._least_margin(before, after, smooth)
        bridged = (-2 * before.depth * after.depth / (after.time - before.time)).exp()
        return bridged.nan_to_num(0.0).where(least > 0, 1.0), least

    def _least_margin(self, before: Node, after: Node, smooth: bool) -> Vector:
        """Along a parabola through both ends, or a chord where noise hides the drift's bend."""
        first, last, duration = before.states, after.states, after.time - before.time
        bend = torch.zeros_like(first)
        if smooth:
            early, late = just_inside(before.time, after.time)
            rates = self.sde.drift(first, at(first, early)), self.sde.drift(last, at(last, late))
            bend = duration / 2 * (rates[0] - rates[1])

        def along(share: Vector, rows: Indices | slice) -> Vector:
            u = share[:, None]
            z = first[rows].lerp(last[rows], u) + u * (1 - u) * bend[rows]
            return self.margin(z, before.time + duration * share)

        middle = along(at(first, 0.5), slice(None))
        least = middle.minimum(before.margin).minimum(after.margin)
        # A convex margin stays above the lines through its middle and either end.
        floor = 2 * middle - before.margin.maximum(after.margin)
        if not len(rows := ((least > 0) & (floor < least / 2)).nonzero()[:, 0]):
            return least
        low, high = at(first[rows], 0.0), at(first[rows], 1.0)
        inner = high.lerp(low, _GOLDEN)
        value = along(inner, rows)
        for _ in range(_NARROWINGS):
            other = low + high - inner
            found = along(other, rows)
            worse = inner.where(found < value, other)
            inner, value = other.where(found < value, inner), found.minimum(value)
            low, high = worse.where(worse < inner, low), high.where(worse < inner, worse)
        return least.index_put((rows,), least[rows].minimum(value))
