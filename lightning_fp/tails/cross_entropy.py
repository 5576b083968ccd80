"""Forward paths with a shifted start and shifted noise, fitted by the cross-entropy method.

They answer quickly where one route leads into the event. Elsewhere they are a second opinion on the
feedback control, which can overlook a lesser route: they know nothing of p̂ or of slopes.
"""

import contextlib
import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch

from lightning_fp.events.faces import faces_of
from lightning_fp.numerics.whitening import whiteners, whitening_factor
from lightning_fp.runtime.deadline import OutOfTime, check_deadline, time_limit
from lightning_fp.simulation.paths import advance
from lightning_fp.simulation.stepping import Stepping
from lightning_fp.tails.routes import boldness_for
from lightning_fp.tails.target import Target
from lightning_fp.tails.thin_features import FeatureProbe, allowing_for, mean_missed
from lightning_fp.tails.weight_statistics import Estimate, estimate
from lightning_fp.tensors import Mask, Matrices, Matrix, Particles, Vector

# Paths of a level, spans of constant control, and the elite share that the method usually takes.
_PATHS, _BLOCKS, _ELITE = 8192, 24, 0.1
_MOST_LEVELS, _MOST_BATCHES = 20, 40  # Budgets. Twenty levels of a tenth reach 1e-20.
# An elite with this much more variance has parted. The best shift toward one point at 6σ leaves
# weights that are worth an eighth of the draws, and far fewer show a shift that does not fit.
_PARTED, _EVEN = 1.3, 0.03
# The share of the magnified paths in the event that may have gone another way than the shift's.
_ASTRAY = 0.02


class _Flight(NamedTuple):
    # The ends, in the event's coordinates.
    points: Particles
    log_weights: Vector
    starts: Particles
    # The push that each block felt.
    felt: Matrices
    # What a probe found on the way.
    missed: Vector


class _CrossEntropySampler:
    def __init__(self, stepping: Stepping, target: Target, generator: torch.Generator) -> None:
        self.stepping, self.target, self.generator = stepping, target, generator
        self.start = torch.zeros(stepping.problem.dimension, dtype=torch.float64)
        # A drift of the Brownian motion in each block of time.
        self.controls = self.start.new_zeros(_BLOCKS, stepping.noise_columns)
        self.mixture = stepping.problem.initial.as_mixture()
        self.has_one_route = len(self.mixture.weights) == 1 and len(faces_of(target.event)) < 2

    def flown(
        self, grid: Vector, probe: FeatureProbe | None = None, boldness: float | None = None
    ) -> _Flight:
        """With a `boldness`, the random numbers are magnified by that in place of the shift."""
        problem, clock = self.stepping.problem, self.stepping.clock
        plain = problem.initial.draw(_PATHS, self.generator)
        centre = torch.from_numpy(self.mixture.mean)
        x = first = centre.lerp(plain, boldness) if boldness else plain + self.start
        logs = problem.initial.log_prob(first) - problem.initial.log_prob(plain)
        missed = torch.zeros_like(logs)
        felt = x.new_zeros(_BLOCKS, _PATHS, self.controls.shape[1])
        lengths = x.new_zeros(_BLOCKS, 1, 1)
        for start, end in pairwise(grid.tolist()):
            check_deadline()
            block = int(_BLOCKS * clock.tau_of((start + end) / 2) / clock.tau_of(self.target.time))
            root = math.sqrt((end - start) / 2)

            def shocks(
                x: Particles, columns: int, block: int = block, root: float = root
            ) -> Matrix:
                drawn = torch.randn(len(x), columns, generator=self.generator).to(x)
                moved = boldness * drawn if boldness else drawn + root * self.controls[block]
                logs.add_((drawn.square() - moved.square()).sum(1) / 2)
                felt[block] += root * moved
                lengths[block] += root**2
                return moved

            before, x = x, advance(problem.sde, x, start, end, shocks)
            if probe:
                missed += probe.missed(before, x, start, end)
        felt /= lengths.clamp_min(1e-300)
        return _Flight(self.target.point(x), logs.nan_to_num(-math.inf), first, felt, missed)

    def takes_every_route(self, grid: Vector, probability: float) -> bool:
        """Whether paths that enter under magnified noise, which no margin leads, go its way too."""
        bold = self.flown(grid, boldness=boldness_for(probability))
        if not (inside := self.target.contains(bold.points)).any():
            return True
        starts = bold.starts - torch.from_numpy(self.mixture.mean)
        draws = torch.cat([starts, bold.felt.movedim(1, 0).flatten(1)], 1)
        used = draws.std(0) > 0
        whiten = whiteners(draws[:, used])
        shift = whiten @ torch.cat([self.start, self.controls.flatten()])[used]
        progress = draws[inside][:, used] @ whiten.T @ shift / shift.square().sum()
        return float((progress < 0.5).double().mean()) < _ASTRAY

    def reaches_the_event(self, grid: Vector) -> bool:
        """Moves the shift towards the event, one level of its margin after another."""
        centre, spread = torch.from_numpy(self.mixture.mean), None
        for _ in range(_MOST_LEVELS):
            y, logs, first, felt, _ = self.flown(grid)
            spread = self.target.spread_of(y) if spread is None else spread
            if (margins := self.target.margins(y, spread)) is None:
                return False
            level = max(float(margins.kthvalue(int(_ELITE * _PATHS)).values), 0.0)
            weights = logs.where(margins <= level, -math.inf).softmax(0)
            self.has_one_route &= _keep_together(first, felt, margins <= level)
            self.start, self.controls = weights @ first - centre, weights @ felt
            if not (level and weights.isfinite().all()):
                return not level
        return False


def _keep_together(first: Particles, felt: Matrices, elite: Mask) -> bool:
    """Paths that make for one likeliest point spread no more than all do. Two routes part them."""
    draws = torch.cat([first, felt.movedim(1, 0).flatten(1)], 1)
    draws = draws[:, draws.std(0) > 0]
    white = (draws @ whiteners(draws).T)[elite]
    # The largest eigenvalue that sampling alone gives, by Marchenko and Pastur's law.
    by_chance = (1 + math.sqrt(white.shape[1] / len(white))) ** 2
    return float(torch.linalg.matrix_norm(whitening_factor(white), 2)) ** 2 < _PARTED * by_chance


def shifted_forward(
    stepping: Stepping, target: Target, wanted: float, seconds: float, generator: torch.Generator
) -> tuple[Estimate | None, bool]:
    """None where it does not apply, and whether it can stand alone.

    Its upper end counts only if it is as narrow as `wanted`.
    """
    sampler = _CrossEntropySampler(stepping, target, generator)
    grids = stepping.nested_grids(target.time, 1)
    probe = FeatureProbe(stepping.problem.sde, target.spread, generator)
    batches, found = [], None
    missed = 0.0
    with contextlib.suppress(OutOfTime), time_limit(seconds):
        if not (stepping.noise_is_additive and sampler.reaches_the_event(grids[0])):
            return None, False
        for done in range(1, _MOST_BATCHES + 1):
            flights = sampler.flown(grids[0], probe), sampler.flown(grids[1])
            weights = [one.log_weights.exp() * target.contains(one.points) for one in flights]
            batches.append(torch.stack(weights))
            missed += mean_missed(weights[0], flights[0].missed)
            found = allowing_for(estimate(torch.cat(batches, 1), done * _PATHS), missed / done)
            hopeless = done > 3 and done * (found.relative_error / wanted) ** 2 > 4 * _MOST_BATCHES
            if found.relative_error <= wanted or hopeless:
                break
        even = found is not None and found.effective_size > _EVEN * _PATHS * len(batches)
        if found and even and sampler.has_one_route and found.relative_error <= wanted:
            return found, sampler.takes_every_route(grids[0], found.value)
    return found, False


def reconciled(own: Estimate, other: Estimate | None, wanted: float) -> Estimate:
    """A sampler that overlooks a route errs downward only, so the higher of two is the safer."""
    if other is None or own.missed > 1:
        return own
    if other.lower > own.upper and other.relative_error > wanted:
        return replace(own, value=other.value, lower=other.lower, upper=math.inf)
    if other.relative_error > wanted or own.upper == math.inf:
        return own
    higher = max(own, other, key=lambda one: one.value)
    return replace(higher, upper=max(own.upper, other.upper))
