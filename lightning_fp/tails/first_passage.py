"""The probability of ever entering an event, from forward paths that are pushed toward it.

Each path is flown on a coarse grid and on a finer one under the same noise, which shows the bias.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch

from lightning_fp.errors import InputError
from lightning_fp.numerics.integrators import just_inside
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.problems.coefficients import at
from lightning_fp.runtime.deadline import OutOfTime, check_deadline, time_limit
from lightning_fp.runtime.progress import long_work
from lightning_fp.simulation.paths import advance
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.stepping import subdivided
from lightning_fp.tails.crossings import CrossingDetector, Node
from lightning_fp.tails.importance_sampling import Correction
from lightning_fp.tails.open_loop_control import BLOCKS, Controls
from lightning_fp.tails.target import Target
from lightning_fp.tails.weight_statistics import Estimate, estimate
from lightning_fp.tensors import Matrices, Matrix, Particles, ParticleValues, Vector

# Paths in a first batch, and limits on memory for a batch and for all.
_PATHS, _MOST_AT_ONCE, _MOST_KEPT = 4096, 2**14, 2**24
# Steps of the coarse grid, the parts into which the fine one cuts them, and a budget.
_FEWEST_STEPS, _FINER, _MOST_REFINEMENTS = 32, 4, 6
# The share of paths that the next proposal is fitted to, and the most levels on the way.
_ELITE, _MOST_LEVELS = 0.12, 30
# A probability that no one acts on, and the effective paths that a bound on it needs.
_NEGLIGIBLE, _FEWEST_NEAR = 1e-20, 60
# Without noise, a step is passed over if its margins are this many of their deviations from 0.
_OUT_OF_REACH, _SCOUTS = 12.0, 64


class _Lost(Exception):
    """A path that had not entered became NaN or infinite."""


@dataclass(frozen=True)
class _Batch:
    # The chance of having entered, times the likelihood ratio: (grids, N).
    weights: Matrix
    # On the first grid: the least margin, and up to where it is, the log ratio, W's moves in each
    # block and their durations.
    least: ParticleValues
    log_ratios: ParticleValues
    starts: Particles
    moves: Matrices
    times: Matrix


class _PathSampler:
    def __init__(self, pilot: PilotRun, target: Target, opens: float, seed: int) -> None:
        self.pilot, self.sde, self.opens = pilot, pilot.problem.sde, opens
        self.generator, self.columns = stream(seed, "passage"), pilot.stepping.noise_columns
        last = pilot.frame.at(torch.tensor([target.time], dtype=torch.float64))
        z = last[0] + normal((512, pilot.problem.dimension), self.generator) @ last[1][0].T
        self.detector = CrossingDetector(self.sde, target, target.spread_of(target.point(z)))
        self.detector.margin(z, at(z, target.time))
        # Where noise moves the margin, the drift's bend within a step is lost in it.
        rough = self.detector.node(z, target.time, target.time, pilot.problem.horizon).depth < 1e3
        self.smooth = not rough.all() or self.sde.make_flow().cost > 1
        self.plan(0)

    def plan(self, refinement: int) -> None:
        """Sets the coarse grid's steps, and whether each is watched."""
        self.refinement, stepping, end = refinement, self.pilot.stepping, self.detector.target.time
        own = stepping.steps // (8 if self.columns else 2) if self.sde.make_flow().cost == 1 else 0
        steps = max(own, 2 * stepping.forcing.pieces, stepping.clock.cells, _FEWEST_STEPS)
        first, nodes = self.pilot.standard_form.first_time, stepping.clock.grid(steps)
        # An exact flow takes any span, but its margin may oscillate.
        longest = min((end - self.opens) / 16, self.sde.make_flow().longest_step / 2)
        nodes = torch.cat([nodes[nodes < end], nodes.new_tensor([first, self.opens, end])]).unique()
        sizes = (nodes.diff() / longest).ceil().where(nodes[:-1] >= self.opens, 1).tolist()
        parts = [subdivided(nodes[i : i + 2], int(size)) for i, size in enumerate(sizes)]
        nodes = subdivided(torch.cat(parts).unique(), 2**refinement)
        self.steps = [(a, b, a >= self.opens) for a, b in pairwise(nodes.tolist())]
        if stepping.fewest_steps == 2:
            self._skip_far_steps()

    def _first(self, z: Particles) -> Particles:
        return self.pilot.standard_form.first_states(z, self.generator)

    def _skip_far_steps(self) -> None:
        """An exact flow passes in one go over the time in which no path is anywhere near."""
        z = normal((_SCOUTS, self.pilot.problem.dimension), self.generator)
        track, reach = _Track(self, self._first(z)), []
        for start, end, watched in self.steps:
            check_deadline()
            least = track.step(start, end, watched, z.new_zeros(2, len(z), 0))[1]
            reach.append(float(least.mean() / least.std()) if watched else math.inf)
        limit = max(min(reach), 0.0) + _OUT_OF_REACH
        steps: list[tuple[float, float, bool]] = []
        for (start, end, _), distance in zip(self.steps, reach, strict=True):
            if distance > limit and steps and not steps[-1][2]:
                start = steps.pop()[0]
            steps.append((start, end, not distance > limit))
        self.steps = steps if steps[-1][2] else steps[:-1]

    def fly(self, controls: Controls, size: int, both: bool) -> _Batch:
        labels, z, log_parts = controls.drawn(size, self.generator)
        first, parts = self._first(z), _FINER if both else 1
        tracks = [_Track(self, first) for _ in range(1 + both)]
        weights, least = z.new_zeros(len(tracks), size), at(z, math.inf)
        moves, times = z.new_zeros(size, BLOCKS, self.columns), z.new_zeros(BLOCKS)
        kept = [at(z, 0.0), moves.clone(), times.repeat(size, 1)]
        origin, duration = self.steps[0][0], self.steps[-1][1] - self.steps[0][0]
        for start, end, watched in self.steps:
            check_deadline()
            block, length = int(BLOCKS * ((start + end) / 2 - origin) / duration), end - start
            drifts, half = controls.drifts[:, block], length / (2 * parts)
            shocks = torch.randn(2 * parts, size, self.columns, generator=self.generator).double()
            shocks += drifts[labels] * math.sqrt(half)
            move = shocks.sum(0) * math.sqrt(half)
            log_parts += drifts @ move.T - length / 2 * drifts.square().sum(1, keepdim=True)
            log_ratios = -log_parts.logsumexp(0)
            joined = shocks.unflatten(0, (2, parts)).sum(1) / math.sqrt(parts)
            entered, margins = tracks[0].step(start, end, watched, joined)
            weights[0] += entered * log_ratios.exp()
            inner = torch.linspace(start, end, parts + 1, dtype=torch.float64).tolist()
            for i in range(parts * both):
                entered = tracks[1].step(inner[i], inner[i + 1], watched, shocks[2 * i :])[0]
                weights[1] += entered * log_ratios.exp()
            if not both:
                moves[:, block] += move
                times[block] += length
                rows = (margins < least) & (least > 0)
                least[rows], kept[0][rows] = margins[rows], log_ratios[rows]
                kept[1][rows], kept[2][rows] = moves[rows], times
        return _Batch(weights, least, kept[0], z, kept[1], kept[2])


class _Track:
    """Paths on one grid, with each one's chance of not having entered yet."""

    def __init__(self, sampler: _PathSampler, first: Particles) -> None:
        self.sampler, self.states, self.outside = sampler, first, at(first, 1.0)
        self.node: Node | None = None

    def step(
        self, start: float, end: float, watched: bool, shocks: Matrices
    ) -> tuple[Vector, Vector]:
        """The chance of entering first in this step, and the least margin in it."""
        sampler, before, draws = self.sampler, self.states, iter(shocks)
        after = advance(sampler.sde, before, start, end, lambda *_: next(draws))
        if not (whole := after.isfinite().all(1)).all():
            if (self.outside[~whole] > 0).any():
                raise _Lost
            after = after.where(whole[:, None], before)
        self.states, node, self.node = after, self.node, None
        if not watched:
            return 0 * self.outside, at(after, math.inf)
        early, late = just_inside(start, end)
        if node is None or start in sampler.pilot.clock.breakpoints:
            node = sampler.detector.node(before, start, early, end - start)
        self.node = sampler.detector.node(after, end, late, end - start)
        chance, least = sampler.detector.between(node, self.node, sampler.smooth)
        entered, self.outside = self.outside * chance, self.outside * (1 - chance)
        return entered, least


def _estimated(weights: Matrix, **options: Any) -> Estimate:
    found = estimate(weights, weights.shape[1], **options)
    # Paths that all agree show no spread, while one in so many may still differ.
    slack = found.value * 8 / weights.shape[1]
    return replace(found, lower=max(found.lower - slack, 0.0))


def _adapted(
    sampler: _PathSampler, size: int, keep: Callable[[Correction], None]
) -> Controls | None:
    """By the cross-entropy method, through levels of the margin. None if it never gets to 0."""
    controls, arrived = Controls.none(sampler.pilot.problem.dimension, sampler.columns), 0
    for _ in range(_MOST_LEVELS):
        batch = sampler.fly(controls, size, False)
        level = max(float(batch.least.kthvalue(int(_ELITE * size)).values), 0.0)
        elite = batch.least <= level
        if not level and len(controls.drifts) == 1:
            return controls
        if level:
            # Coming this near is likelier than entering.
            near = batch.log_ratios.exp().where(elite, 0.0).maximum(batch.weights[0])
            found = _estimated(near.expand(2, -1), fewest=_FEWEST_NEAR)
            found = replace(found, value=0.0, lower=0.0)
            keep(Correction(found, False, "too few paths entered, so only its upper end is known"))
            if found.upper < _NEGLIGIBLE:
                return None
        z, moves, times = batch.starts[elite], batch.moves[elite], batch.times[elite]
        controls = Controls.toward(z, moves, times, batch.log_ratios[elite], sampler.generator)
        if (arrived := arrived + (not level)) == 2:
            return controls
    return None


def _sample(
    sampler: _PathSampler,
    wanted: float,
    keep: Callable[[Correction], None],
    controls: Controls,
    size: int,
) -> bool:
    """Whether it is done. If not, the steps are too long."""
    weights = sampler.fly(controls, size, True).weights
    while True:
        found = _estimated(weights)
        keep(Correction(found, found.relative_error <= wanted, "it stopped at the most samples"))
        if found.relative_error <= wanted or weights.shape[1] >= _MOST_KEPT:
            return True
        if found.bias - 2 * found.bias_error > wanted * found.value / 2:
            return False
        needed = weights.shape[1] * (1.2 * min(found.relative_error / wanted, 10) ** 2 - 1)
        more = int(min(max(needed, size), _MOST_AT_ONCE * size / _PATHS))
        weights = torch.cat([weights, sampler.fly(controls, more, True).weights], 1)


@torch.no_grad()
def passage(
    pilot: PilotRun, target: Target, opens: float, wanted: float, max_time: float, seed: int
) -> Correction:
    """Between the solver's times `opens` and the target's."""
    results = [Correction(None, False, "no path came near it")]
    size, controls = _PATHS // min(pilot.problem.sde.make_flow().cost, 2), None
    with long_work("First passage") as show:

        def keep(result: Correction) -> None:
            found, last = result.estimate, results[-1].estimate
            if found and (found.value or not last or found.upper < last.upper):
                results.append(result)
                show(min(wanted / found.relative_error, 1) ** 2)

        try:
            with time_limit(max_time):
                sampler = _PathSampler(pilot, target, opens, seed)
                for refinement in range(1, _MOST_REFINEMENTS + 2):
                    try:
                        controls = controls or _adapted(sampler, size, keep)
                        if controls is None or _sample(sampler, wanted, keep, controls, size):
                            return results[-1]
                    except _Lost:
                        if refinement > _MOST_REFINEMENTS:
                            raise InputError(
                                "paths toward the event become NaN or infinite: the drift or "
                                "diffusion is undefined on the way there"
                            ) from None
                    sampler.plan(refinement)
        except OutOfTime:
            return replace(results[-1], trouble=f"it stopped at its time limit of {max_time:g} s")
    return replace(results[-1], trouble="shorter steps still change it")
