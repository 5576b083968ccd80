"""Forward paths with a shifted start and shifted noise, fitted by the cross-entropy method.

They answer quickly where one route leads into the event. Elsewhere they are a second opinion on the
feedback control, which can overlook a lesser route: they know nothing of p̂ or of slopes.
"""

import contextlib
import math
from dataclasses import replace
from itertools import pairwise

import torch

from lightning_fp.numerics.whitening import whiteners, whitening_factor
from lightning_fp.runtime.deadline import OutOfTime, check_deadline, time_limit
from lightning_fp.simulation.paths import advance
from lightning_fp.simulation.stepping import Stepping
from lightning_fp.tails.target import Target
from lightning_fp.tails.weight_statistics import Estimate, estimate
from lightning_fp.tensors import Mask, Matrices, Matrix, Particles, Vector

# Paths of a level, spans of constant control, and the elite share that the method usually takes.
_PATHS, _BLOCKS, _ELITE = 8192, 24, 0.1
_MOST_LEVELS, _MOST_BATCHES = 20, 40  # Budgets. Twenty levels of a tenth reach 1e-20.
# An elite with this much more variance has parted. The best shift toward one point at 6σ leaves
# weights that are worth an eighth of the draws, and far fewer show a shift that does not fit.
_PARTED, _EVEN = 1.3, 0.03


class _CrossEntropySampler:
    def __init__(self, stepping: Stepping, target: Target, generator: torch.Generator) -> None:
        self.stepping, self.target, self.generator = stepping, target, generator
        self.start = torch.zeros(stepping.problem.dimension, dtype=torch.float64)
        # A drift of the Brownian motion in each block of time.
        self.controls = self.start.new_zeros(_BLOCKS, stepping.noise_columns)
        self.has_one_route = len(stepping.problem.initial.as_mixture().weights) == 1

    def flown(self, grid: Vector) -> tuple[Matrix, Vector, Matrix, Matrices]:
        """The ends' points, the log weights, the starts, and the push that each block felt."""
        problem, clock = self.stepping.problem, self.stepping.clock
        plain = problem.initial.draw(_PATHS, self.generator)
        x = first = plain + self.start
        logs = problem.initial.log_prob(first) - problem.initial.log_prob(plain)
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
                moved = drawn + root * self.controls[block]
                logs.add_((drawn.square() - moved.square()).sum(1) / 2)
                felt[block] += root * moved
                lengths[block] += root**2
                return moved

            x = advance(problem.sde, x, start, end, shocks)
        felt /= lengths.clamp_min(1e-300)
        return self.target.point(x), logs.nan_to_num(-math.inf), first, felt

    def reaches_the_event(self, grid: Vector) -> bool:
        """Moves the shift towards the event, one level of its margin after another."""
        centre, spread = torch.from_numpy(self.stepping.problem.initial.as_mixture().mean), None
        for _ in range(_MOST_LEVELS):
            y, logs, first, felt = self.flown(grid)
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
    batches, found = [], None
    with contextlib.suppress(OutOfTime), time_limit(seconds):
        if not (stepping.noise_is_additive and sampler.reaches_the_event(grids[0])):
            return None, False
        for done in range(1, _MOST_BATCHES + 1):
            ends = (sampler.flown(grid)[:2] for grid in grids)
            batches.append(torch.stack([logs.exp() * target.contains(y) for y, logs in ends]))
            found = estimate(weights := torch.cat(batches, 1), weights.shape[1])
            hopeless = done > 3 and done * (found.relative_error / wanted) ** 2 > 4 * _MOST_BATCHES
            if found.relative_error <= wanted or hopeless:
                break
    if found is None:
        return None, False
    even = found.effective_size > _EVEN * _PATHS * len(batches)
    return found, sampler.has_one_route and even and found.relative_error <= wanted


def reconciled(own: Estimate, other: Estimate | None, wanted: float) -> Estimate:
    """A sampler that overlooks a route errs downward only, so the higher of two is the safer."""
    if other is None:
        return own
    if other.lower > own.upper and other.relative_error > wanted:
        return replace(own, value=other.value, lower=other.lower, upper=math.inf)
    if other.relative_error > wanted or own.upper == math.inf:
        return own
    higher = max(own, other, key=lambda one: one.value)
    return replace(higher, upper=max(own.upper, other.upper))
