"""Adapts a sampler, then draws until the interval is as narrow as was asked or the time is up."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch

from lightning_fp.events.event import Complement
from lightning_fp.models.mass import replicates
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.numerics.randomness import stream
from lightning_fp.runtime.deadline import OutOfTime, check_deadline, time_limit
from lightning_fp.runtime.progress import long_work
from lightning_fp.simulation.stepping import Stepping
from lightning_fp.tails.estimator import OUT_OF_TIME, Correction
from lightning_fp.tails.samplers import Batch, Sampler, sampler_for
from lightning_fp.tails.student_t import effective_size
from lightning_fp.tails.target import Target
from lightning_fp.tails.thin_features import PASSED_OVER, FeatureProbe, allowing_for
from lightning_fp.tails.weight_statistics import STEPS_TOO_LONG, Estimate, estimate
from lightning_fp.tensors import Vector

_BATCH, _LARGEST_BATCH = 4096, 2**15  # Paths in a first batch, and a limit on memory.
# Adapting ends with this effective share of the draws, or after this share of `max_time`.
_FEWEST_ROUNDS, _MOST_ROUNDS, _GOOD_SHARE, _ADAPTING_TIME = 2, 25, 0.25, 0.5
# A budget for halving the steps, and a limit on memory of 512 MB.
_MOST_REFINEMENTS, _MOST_KEPT = 6, 2**26
# The coarse grid's variance over the fine one's.
_COARSE_NOISE = 2.5
# P̂ of a complement is 1 less a sum of points, and few of those show a remainder below this.
_LEAST_REMAINDER = 1e-3
_NOT_FOUND = (
    "no state in the event was found, which does not show that there is none. A Predicate may "
    "need a margin"
)


def _share(batch: Batch, sampler: Sampler) -> float:
    """The effective share of a batch's draws."""
    if not (found := batch.log_weights[0].isfinite()).any():
        return 0.0
    logs = sampler.emphasis(batch.points[found], batch.log_weights[0, found])
    return float(effective_size(logs.softmax(0))) / batch.draws


def _adapt(
    sampler: Sampler, grid: Vector, size: int, seconds: float, show: Callable[[float], None]
) -> None:
    """Until the weights are even, or have stopped getting more so."""
    start, shares = time.monotonic(), [0.0]
    sampler.adapt_to_model()
    for done in range(1, _MOST_ROUNDS + 1):
        shares.append(_share(sampler.batch(size, [grid]), sampler))
        show(0.0)
        settled = shares[-1] > _GOOD_SHARE or (shares[-1] > 0.05 and shares[-1] < 1.1 * shares[-2])
        if (done >= _FEWEST_ROUNDS and settled) or time.monotonic() - start > seconds:
            return


def batch_size(stepping: Stepping) -> int:
    return _BATCH // stepping.problem.sde.make_flow().cost


def pooled(batches: list[Batch]) -> Batch:
    points = torch.cat([one.points for one in batches])
    log_weights = torch.cat([one.log_weights for one in batches], 1)
    log_modelled = torch.cat([one.log_modelled for one in batches], 1)
    draws = sum(one.draws for one in batches)
    missed = sum(one.missed * one.draws for one in batches) / draws
    return Batch(draws, points, log_weights, log_modelled, missed)


class _ModelMass:
    """P̂ with its standard error. Where p̂ is close to p, only their difference needs paths."""

    def __init__(self, target: Target, seed: int) -> None:
        self.target, self.seed, self.values = target, seed, torch.zeros(0).double()

    def refine(self) -> None:
        target, seed = self.target, self.seed + len(self.values)
        point = target.point if target.chart else None
        more = replicates(target.mixture, target.event, seed, point)
        self.values = torch.cat([self.values, more])

    def within(self, error: float, until: float) -> tuple[float, float] | None:
        """None if that standard error is out of reach."""
        if self.target.chart and self.target.chart.is_costly:
            return None
        if not len(self.values):
            self.refine()
        if isinstance(self.target.event, Complement) and self.values.mean() < _LEAST_REMAINDER:
            return None
        while len(self.values) > 1:
            own = float(self.values.std()) / math.sqrt(len(self.values))
            if not self.values.all() or own > 30 * error:
                return None
            # Fewer replicates would not give the standard error well enough.
            known = (own <= error and len(self.values) >= 32) or own < error / 4
            if known or time.monotonic() > until:
                return float(self.values.mean()), own
            self.refine()
        return float(self.values[0]), 0.0


def _narrowest(
    batch: Batch, wanted: float, mass: _ModelMass, until: float, bias: float
) -> Estimate:
    weights, modelled = batch.log_weights.exp(), batch.log_modelled.exp()
    found = estimate(weights, batch.draws, least_bias=bias)
    helps = (weights - modelled).square().sum() < weights.square().sum() / 16
    known = helps and found.relative_error > wanted and mass.within(wanted * found.value / 6, until)
    if not known:
        return found
    with_model = estimate(weights, batch.draws, modelled, known, bias)
    return min(found, with_model, key=lambda one: one.relative_error)


def _estimates(
    sampler: Sampler, stepping: Stepping, wanted: float, mass: _ModelMass, until: float
) -> Iterator[Estimate]:
    """One after each batch. The sampler goes on adapting, and each batch is unbiased by itself."""
    refinement, draws, settled_bias = 0, (size := batch_size(stepping)), 0.0
    batches: list[Batch] = []
    while True:
        began, grids = time.monotonic(), stepping.nested_grids(sampler.target.time, refinement)
        latest = sampler.batch(draws, grids[bool(settled_bias) :])
        latest.log_weights = latest.log_weights.expand(2, -1)
        latest.log_modelled = latest.log_modelled.expand(2, -1)
        pace, whole = (time.monotonic() - began) / draws, pooled(batches := [*batches, latest])
        # Early batches are dropped once the latest alone is worth more than all together.
        sizes = [float(effective_size(one.log_weights[1].softmax(0))) for one in (latest, whole)]
        if sizes[0] > 1.5 * sizes[1]:
            batches, whole = [latest], latest
        found = allowing_for(_narrowest(whole, wanted, mass, until, settled_bias), whole.missed)
        yield found
        if whole.points.numel() > _MOST_KEPT:
            return
        allowed, most_bias = wanted * found.value, found.bias + 4 * found.bias_error
        if found.upper < math.inf and most_bias < allowed / 100:
            # The coarse grid has shown all that it can.
            settled_bias = settled_bias or most_bias + 1e-300
        needed = whole.draws * (min(found.relative_error / wanted, 2) ** 2 * 1.2 - 1)
        draws = int(min(max(needed, size), _LARGEST_BATCH))
        biased = found.bias - 2 * found.bias_error > allowed / 3
        # Where the coarse grid makes most of the noise, shorter steps gain more than more paths.
        noisy = found.relative_error > 3 * wanted and found.coarse_noise > _COARSE_NOISE
        coarse = ((biased or noisy) and not settled_bias) or found.missed > wanted / 2
        if (coarse or not found.settled) and refinement < _MOST_REFINEMENTS:
            refinement, batches, pace, draws = refinement + 1, [], 2 * pace, size
        draws = max(min(draws, int(0.8 * (until - time.monotonic()) / pace)), size // 4)


@dataclass(frozen=True)
class ReversedPaths:
    """An `Estimator`. Its paths run back from states in the event."""

    stepping: Stepping
    density: MixtureDensity
    target: Target
    seed: int

    @torch.no_grad()
    def estimate(self, wanted: float, seconds: float) -> Correction:
        stepping, target, seed = self.stepping, self.target, self.seed
        until, best = time.monotonic() + seconds, None
        try:
            with time_limit(seconds), long_work("Correcting the estimate") as show:
                sampler = sampler_for(stepping, self.density, target, stream(seed, "tails"))
                if sampler is None:
                    return Correction(None, False, _NOT_FOUND)
                grid = stepping.nested_grids(target.time, 0)[0]
                _adapt(sampler, grid, batch_size(stepping), _ADAPTING_TIME * seconds, show)
                sde = stepping.problem.sde
                sampler.probe = FeatureProbe(sde, target.spread, stream(seed, "probe"))
                for best in _estimates(sampler, stepping, wanted, _ModelMass(target, seed), until):
                    show(min(wanted / best.relative_error, 1) ** 2)
                    if best.relative_error <= wanted:
                        return Correction(best, True)
                    check_deadline()
            stop = "it stopped at the most samples that it keeps"
        except OutOfTime:
            stop = OUT_OF_TIME
        if best and best.missed > wanted / 2:
            stop = f"{PASSED_OVER}, and {stop}"
        elif best and not best.settled:
            stop = f"{STEPS_TOO_LONG}, and {stop}"
        return Correction(best, False, stop)
