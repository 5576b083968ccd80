"""Weighted paths that end in an event. The mean of their weights is its true probability.

A path from x at time t, run back to 0, gives an unbiased sample of p(x, t) by Feynman–Kac. p̂ only
proposes and steers, so a poor one costs time and no correctness.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.numerics.randomness import uniform
from lightning_fp.runtime.deadline import check_deadline
from lightning_fp.simulation.paths import advance_with_volume, flown, independent_shocks
from lightning_fp.simulation.stepping import Stepping
from lightning_fp.tails.feedback_control import FeedbackControl
from lightning_fp.tails.guides import LineGuide, MixtureGuide
from lightning_fp.tails.student_t import StudentTMixture, tempered
from lightning_fp.tails.target import Target
from lightning_fp.tails.thin_features import FeatureProbe, mean_missed
from lightning_fp.tensors import Matrix, Particles, ParticleValues, Vector, Vectors

# Noise that adds less than this share of the variance needs no control.
_WEAK_NOISE = 0.02
# Dimensions. Noisy reversed paths hold m² numbers each, and past this take gigabytes.
MOST_REVERSED = 16
# The share of the draws that go to proposals which never adapt, and so drop no part of the event.
_FIXED_SHARE = 0.1
_MODEL_ROUNDS, _MODEL_POINTS = 8, 2048  # Budgets for adapting to p̂ alone, which costs no paths.
_LEAST_SHARE = 0.15  # Neither kind of path is dropped, since each covers what the other misses.
# With more of a grid's nodes in the event, the first ends are drawn from those.
_FEWEST_NODES = 32

# Points y and their log weights → the log weights that adaptation is to follow.
Emphasis = Callable[[Tensor, Tensor], Tensor]


@dataclass
class Batch:
    """`draws` draws, of which these ended in the event. All others have the weight 0."""

    draws: int
    points: Particles
    # (grids, N): the weight on each grid of times, and the one that p̂ would give in place of p.
    log_weights: Matrix
    log_modelled: Matrix
    # What the steps of the first grid pass over, if it was probed.
    missed: float = 0.0


def _number(logs: Vectors) -> Vectors:
    """A path that leaves the region where the SDE is defined came from nowhere."""
    return logs.nan_to_num(-math.inf, -math.inf, -math.inf)


class Sampler(ABC):
    """It draws ends from `ends`, in the event's coordinates, and adapts that after each batch."""

    # That takes many more batches than moving a proposal does.
    learns_to_steer = False

    def __init__(
        self, stepping: Stepping, target: Target, inside: Particles, generator: torch.Generator
    ) -> None:
        self.problem = stepping.problem
        self.target = target
        self.generator = generator
        self.flow = stepping.problem.sde.make_flow()
        self.wide = StudentTMixture.heavy(target.mixture)
        self.ends = self.first_ends = StudentTMixture.about(inside, generator)
        self.emphasis: Emphasis = lambda _, log_weights: log_weights
        # Only batches that count need one.
        self.probe: FeatureProbe | None = None

    def _log_guess(self, z: Particles) -> ParticleValues:
        return self.target.mixture.log_prob(z)

    def adapt_to_model(self) -> None:
        """Adapts to a guess at p, which costs no paths and is often close."""
        for _ in range(_MODEL_ROUNDS):
            y = self.ends.draw(_MODEL_POINTS, self.generator)
            z = self.target.state(y := y[self.target.contains(y)])
            logs = self._log_guess(z) - self.target.log_jacobian(z)
            self.ends = self._refitted(self.ends, y, y, _number(logs - self.ends.log_prob(y)))

    def _refitted(
        self, old: StudentTMixture, x: Particles, y: Particles, log_weights: ParticleValues
    ) -> StudentTMixture:
        if (found := log_weights.isfinite() & x.isfinite().all(1)).sum() < 8:
            return old
        return old.refitted(x[found], self.emphasis(y[found], log_weights[found]))

    def _binomial(self, size: int, share: float) -> int:
        return int((uniform((size,), self.generator) < share).sum())

    def _draw_ends(self, size: int) -> tuple[Matrix, Matrix]:
        """Those states, and their points, that are in the event."""
        fixed = self._binomial(size, _FIXED_SHARE)
        wide = self._binomial(fixed, 0.5)
        adapted = self.ends.draw(size - fixed, self.generator)
        y = torch.cat([adapted, self.first_ends.draw(fixed - wide, self.generator)])
        z = self.wide.draw(wide, self.generator)
        y = y[self.target.contains(y)]
        z, y = torch.cat([self.target.state(y), z]), torch.cat([y, self.target.point(z)])
        kept = self.target.contains(y) & z.isfinite().all(1)
        return z[kept], y[kept]

    def _log_end_density(self, z: Particles, y: Particles) -> ParticleValues:
        """Of `_draw_ends`, as a density of the state."""
        shift = self.target.log_jacobian(z).where(self.target.is_on_nearest_turn(z, y), -math.inf)
        logs = [
            math.log(1 - _FIXED_SHARE) + self.ends.log_prob(y) + shift,
            math.log(_FIXED_SHARE / 2) + self.first_ends.log_prob(y) + shift,
            math.log(_FIXED_SHARE / 2) + self.wide.log_prob(z),
        ]
        return _number(torch.stack(logs)).logsumexp(0)

    @abstractmethod
    def batch(self, size: int, grids: Sequence[Tensor]) -> Batch:
        """The same draws on each grid of times from 0 to the event's. It adapts to the first."""


class _Walk(NamedTuple):
    """Where paths arrive, their log change of volume, and what a probe found on the way."""

    states: Particles
    log_growth: ParticleValues
    missed: ParticleValues


class _WeightedPaths(NamedTuple):
    """Paths on one grid of times, with their ends as `points` in the event's coordinates."""

    starts: Particles
    points: Particles
    log_weights: ParticleValues
    # The weight that p̂ would give in place of p.
    log_modelled: ParticleValues
    # The share of each path's proposal density that is from the start.
    forward_shares: ParticleValues
    missed: float


class TwoEndedSampler(Sampler):
    """With little noise: paths from a proposal at the start, and paths back from one at the end.

    A far tail is curved at the end and simple at the start. A small event is the reverse. Each path
    is weighted against both proposals, so the better one prevails.
    """

    def __init__(
        self, stepping: Stepping, target: Target, inside: Particles, generator: torch.Generator
    ) -> None:
        super().__init__(stepping, target, inside, generator)
        # It knows nothing of p̂, so it can find a part of the event that p̂ does not reach.
        self.wide_starts = StudentTMixture.heavy(self.problem.initial.as_mixture(), 1.8)
        self.starts: StudentTMixture | None = None
        self.forward_share = 0.5

    def _walked(self, x: Particles, times: Vector, probe: FeatureProbe | None) -> _Walk:
        """Follows paths from x through the times, which may rise or fall."""
        missed = x.new_zeros(len(x))
        shocks = independent_shocks(self.generator)

        def step(x: Particles, start: float, end: float) -> tuple[Particles, ParticleValues]:
            check_deadline()
            moved, gain = advance_with_volume(self.problem.sde, self.flow, x, start, end, shocks)
            if probe:
                missed.add_(probe.missed(x, moved, start, end))
            return moved, gain

        # Only the last states are kept, since a grid may have thousands of steps.
        ((last, log_growth),) = deque(flown(step, x, times if len(x) else times[:1]), maxlen=1)
        return _Walk(last, log_growth, missed)

    def _log_start_density(self, x: Particles) -> ParticleValues:
        wide = self.wide_starts.log_prob(x)
        if self.starts is None:
            return wide
        own = math.log(1 - _FIXED_SHARE) + self.starts.log_prob(x)
        return own.logaddexp(math.log(_FIXED_SHARE) + wide)

    def batch(self, size: int, grids: Sequence[Vector]) -> Batch:
        forward = self._binomial(size, self.forward_share)
        wide = self._binomial(forward, _FIXED_SHARE) if self.starts else forward
        first = self.wide_starts.draw(wide, self.generator)
        if self.starts is not None:
            first = torch.cat([first, self.starts.draw(forward - wide, self.generator)])
        last = self._draw_ends(size - forward)[0]
        main = self._weighed(first, last, grids[0], self.probe)
        on_each = [main, *(self._weighed(first, last, times, None) for times in grids[1:])]
        self._adapt(main)
        log_weights = torch.stack([paths.log_weights for paths in on_each])
        log_modelled = torch.stack([paths.log_modelled for paths in on_each])
        return Batch(size, main.points, log_weights, log_modelled, main.missed)

    def _weighed(
        self, first: Particles, last: Particles, times: Vector, probe: FeatureProbe | None
    ) -> _WeightedPaths:
        """Runs paths forward from the states `first` and back from `last`, on one grid of times."""
        onward = self._walked(first, times, probe)
        back = self._walked(last, times.flip(0), probe)
        starts = torch.cat([first, back.states])
        z = torch.cat([onward.states, last])
        y = self.target.point(z)
        log_growth = torch.cat([onward.log_growth, -back.log_growth])
        # Both proposals, as densities of the end. A path that cannot be run back has only one.
        by_start = math.log(self.forward_share) + self._log_start_density(starts) - log_growth
        by_end = math.log(1 - self.forward_share) + self._log_end_density(z, y)
        drawn = _number(by_start).logaddexp(by_end).where(self.target.contains(y), math.inf)
        true = _number(self.problem.initial.log_prob(starts) - log_growth - drawn)
        missed = torch.cat([onward.missed, back.missed])
        return _WeightedPaths(
            starts=starts,
            points=y,
            log_weights=true,
            log_modelled=_number(self.target.mixture.log_prob(z) - drawn),
            forward_shares=_number(by_start - drawn).exp(),
            missed=mean_missed(true.exp(), missed) if probe else 0.0,
        )

    def _adapt(self, paths: _WeightedPaths) -> None:
        """Moves both proposals toward the heavy paths, and favours the one that draws those."""
        if (found := paths.log_weights.isfinite()).sum() < 16:
            return
        starts = paths.starts[found]
        y = paths.points[found]
        logs = paths.log_weights[found]
        self.ends = self._refitted(self.ends, y, y, logs)
        if self.starts is None:
            (weights,) = tempered(
                self.emphasis(y, logs), torch.ones_like(logs)[None], len(logs) / 8
            )
            picks = torch.multinomial(weights, 1024, True, generator=self.generator)
            self.starts = StudentTMixture.about(starts[picks], self.generator)
            return
        self.starts = self._refitted(self.starts, starts, y, logs)
        share = float(self.emphasis(y, logs).softmax(0) @ paths.forward_shares[found])
        self.forward_share = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)


class ControlledSampler(Sampler):
    """With much noise: paths back from the end, steered by p̂ and by what their weights teach."""

    def __init__(
        self,
        stepping: Stepping,
        target: Target,
        inside: Particles,
        generator: torch.Generator,
        density: MixtureDensity,
    ) -> None:
        super().__init__(stepping, target, inside, generator)
        self.line = LineGuide.fitting(stepping, density, target.time, target.state(inside))
        self.learns_to_steer = self.line is None
        guide = self.line or MixtureGuide(density)
        if self.line and (within := target.contains(self.line.x[:, None])).sum() > _FEWEST_NODES:
            shares = (self.line.table[-1, within] / 2).softmax(0)
            picks = torch.multinomial(shares, len(inside), True, generator=generator)
            jitter = self.line.width * (uniform((len(picks),), generator) - 0.5)
            ends = self.line.x[within][picks] + jitter
            self.ends = StudentTMixture.about(ends[:, None], generator)
        self.control = FeedbackControl(stepping, density.frame, guide, target.time, generator)

    def _log_guess(self, z: Particles) -> ParticleValues:
        if self.line is None:
            return super()._log_guess(z)
        return self.line.read(self.line.table[-1], z[:, 0])

    def batch(self, size: int, grids: Sequence[Vector]) -> Batch:
        z, y = self._draw_ends(size)
        drawn = self._log_end_density(z, y)
        modelled = _number(self.target.mixture.log_prob(z) - drawn).expand(len(grids), -1)
        if not len(z):
            return Batch(size, y, modelled, modelled)
        if self.learns_to_steer and not self.control.blocks:
            self.control.choose_start(z[:256], grids[0])
        others = [self.control.run_back(z, times)[0] for times in grids[1:]]
        logs, trace = self.control.run_back(z, grids[0], True, self.probe)
        weights = _number(torch.stack([logs, *others]) - drawn)
        self.control.learn(trace, modelled[0] + drawn)
        self.ends = self._refitted(self.ends, y, y, weights[0])
        return Batch(size, y, weights, modelled, mean_missed(weights[0].exp(), trace.missed))


def needs_steering(stepping: Stepping) -> bool:
    return not (stepping.noise_strength < _WEAK_NOISE and stepping.noise_is_additive)


def sampler_for(
    stepping: Stepping, density: MixtureDensity, target: Target, generator: torch.Generator
) -> Sampler | None:
    """None if no point of the event is found."""
    if (inside := target.points_inside(generator)) is None:
        return None
    if not (target.time and needs_steering(stepping)):
        return TwoEndedSampler(stepping, target, inside, generator)
    return ControlledSampler(stepping, target, inside, generator, density)
