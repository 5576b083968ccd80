"""The steps of an expansion's paths.

Its bends oscillate as the Earth turns beneath an object that is ahead or behind. No network follows
that, and a grid of times would pass over its peaks. So training leaves it out, and bounds count it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import SDE
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.exact_stepping import BoundedStepping, ExactStepping
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.stepping import AlongPaths, subdivided
from lightning_fp.space.satellites.expansion import ExpandedStart, Expansion
from lightning_fp.tensors import Matrices, Particles, Scalar, States, Times, Values, Vector

# In τ: half the distance between two times of a batch of the error.
_SMOOTHING = 1 / 32
# In σ: an oscillation that is far under the margin of ε.
_FAINT = 1e-5
# Budgets of the search for the times at which the density bends most.
_LOOKS_PER_PIECE, _PATHS, _PEAKS = 8, 2048, 3


def _windows(clock: Clock, t: Times) -> tuple[Vector, Vector]:
    """Times before and after each, on the same side of any burn's start or end."""
    tau, marks = clock.tau(t), t.new_tensor([0.0, *clock.marks, 1.0])
    span = torch.bucketize(tau, marks[1:-1], right=True)
    early = (tau - _SMOOTHING).maximum(marks[span])
    late = (tau + _SMOOTHING).minimum(marks[span + 1])
    return clock.time(early), clock.time(late)


def _oscillations(expansion: Expansion, clock: Clock) -> tuple[Vector, Vector]:
    """Many times, and how far paths then are from the chord across its window, in σ."""
    n, times = expansion.dimension, subdivided(expansion.bends.edges, _LOOKS_PER_PIECE)
    terms = expansion.higher_terms(normal((_PATHS, n), stream(0, "ripples")))
    root, sizes = torch.linalg.qr(terms, mode="r").R / _PATHS**0.5, []
    for t in times.split(1024):
        early, late = _windows(clock, t)
        share = ((t - early) / (late - early))[:, None, None]
        chord = expansion.bends(early).lerp(expansion.bends(late), share)
        sizes.append((root @ (expansion.bends(t) - chord)).flatten(1).norm(dim=1))
    return times, torch.cat(sizes)


@dataclass(frozen=True)
class _Smoothed(SDE):
    """Its drift is averaged over each time's window."""

    expansion: Expansion
    clock: Clock

    def _bending(self, t: Times) -> Matrices:
        (early, late), bends = _windows(self.clock, t), self.expansion.bends
        return (bends(late) - bends(early)) / (late - early)[:, None, None]

    def drift(self, x: States, t: Values) -> States:
        return self.drift_and_divergence(x, t)[0]

    def drift_and_divergence(self, x: States, t: Values) -> tuple[States, Values]:
        return self.expansion.drift_and_divergence(x, t, self._bending)


def _expansion_of(problem: Problem) -> Expansion:
    assert isinstance(problem.initial, ExpandedStart)
    return problem.initial.expansion


class NoisyExpandedStepping(BoundedStepping):
    @cached_property
    def oscillation(self) -> float:
        return float(_oscillations(_expansion_of(self.problem), self.clock)[1].max())

    def least_weights(self, *arguments: Any) -> Iterator[Tensor]:  # type: ignore[override]
        return (weights - self.oscillation for weights in super().least_weights(*arguments))


class ExpandedStepping(ExactStepping):
    """Without noise."""

    @cached_property
    def _oscillations(self) -> tuple[Vector, Vector]:
        return _oscillations(_expansion_of(self.problem), self.clock)

    @property
    def oscillation(self) -> float:
        return float(self._oscillations[1].max())

    @property
    def training_sde(self) -> SDE:
        return _Smoothed(_expansion_of(self.problem), self.clock)

    def flown(self, frame: Frame, x: Particles, times: Vector) -> Matrices:
        expansion = _expansion_of(self.problem)
        w = expansion.start_of(x, float(times[0]))[0]
        bent = expansion.higher_terms(w).contiguous()
        states = (torch.addmm(w, bent, expansion.bends(t[None])[0]) for t in times)
        return self._snapshots(frame, times, states)

    def least_weights(
        self,
        density: AlongPaths,
        size: int,
        generator: torch.Generator,
    ) -> Iterator[Vector]:
        """At both ends of each interval, and where the oscillations peak in it."""
        expansion, (looks, sizes) = _expansion_of(self.problem), self._oscillations
        w = normal((size, expansion.dimension), generator)
        log_start = self.problem.initial.as_mixture().log_prob(w)
        peaks = sizes * (sizes >= sizes.roll(1).maximum(sizes.roll(-1)))

        def weights(time: Scalar) -> Vector:
            u, volume = expansion.state_of(w, float(time))
            return density.log_density(time, u) + volume - log_start

        yield (before := weights(self.weight_times[0]))
        for start, end in pairwise(self.weight_times):
            highest = (peaks * ((looks > start) & (looks < end))).topk(_PEAKS)
            inside = map(weights, looks[highest.indices[highest.values > _FAINT]])
            yield torch.stack([before, *inside, before := weights(end)]).amin(0)
