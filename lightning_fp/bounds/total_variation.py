"""ε(t), a bound on the total variation that needs no reference.

Along a path of the SDE let W = (p̂/p₀)(X₀) · exp ∫ρ. By Feynman–Kac E[W | Xₜ] = p̂/p, so by Jensen
TV(t) = E[(1 − p̂/p)₊] ≤ E[(1 − W)₊], with equality where there is no noise.
"""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from lightning_fp.bounds.confidence import upper_mean_bound
from lightning_fp.bounds.steps import StepFunction
from lightning_fp.models.density import DensityModel
from lightning_fp.problems.cloud import Survey
from lightning_fp.problems.paths import just_inside
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import RipplingSDE
from lightning_fp.problems.slices import slices_at
from lightning_fp.progress import track
from lightning_fp.randomness import stream

_INTERVALS, _EXACT_INTERVALS = 64, 24
_POINTS_AT_ONCE = 8192


@dataclass(frozen=True)
class TVBound(StepFunction):
    """ε(t). It holds at all times together, with probability `confidence`."""

    confidence: float
    paths: int


def _bound(log_weight: Tensor, risk: float) -> float:
    return upper_mean_bound((-log_weight.expm1()).clamp_min(0).nan_to_num(1.0), risk)


def _along_exact_paths(
    density: DensityModel, problem: Problem, paths: int, confidence: float, seed: int
) -> TVBound:
    """Without noise ρ = d log p̂/dt + ∇·f along a path, so ∫ρ needs no sum that ripples alias."""
    assert isinstance(problem.sde, RipplingSDE)
    times, risk = (
        density.frame.clock.grid(_EXACT_INTERVALS),
        (1 - confidence) / (_EXACT_INTERVALS + 1),
    )
    x = problem.initial.draw(paths, stream(seed, "total variation"))
    carried = -problem.initial.log_prob(x)
    before = density.log_density(times[:1], x[None])[0] + carried
    values = [_bound(before, risk)]
    for start, end in track(list(pairwise(times)), "Bound ε(t)"):
        x, expansion = problem.sde.flow_and_expansion(x, float(start), float(end))
        carried += expansion
        after = density.log_density(end[None], x[None])[0] + carried
        values.append(_bound(before.minimum(after), risk))
        before = after
    return TVBound(times.tolist(), values, confidence, paths)


@torch.no_grad()
def tv_bound(
    density: DensityModel, survey: Survey, paths: int, confidence: float, seed: int
) -> TVBound:
    problem, frame = survey.problem, density.frame
    if survey.resolution.exact:
        return _along_exact_paths(density, problem, paths, confidence, seed)
    times = survey.resolution.grid(
        _INTERVALS if survey.resolution.noise_is_faint else 2 * _INTERVALS
    )
    stride, risk = (len(times) - 1) // _INTERVALS, (1 - confidence) / (_INTERVALS + 1)
    taus = frame.clock.tau(times)

    def residual(time: Tensor, x: Tensor) -> Tensor:
        chunks = (
            slices_at(problem.sde, time[None], part[None]) for part in x.split(_POINTS_AT_ONCE)
        )
        return torch.cat(
            [
                density.residual(frame.encode_slices(chunk).to(torch.float32))[1][0]
                for chunk in chunks
            ]
        ).double()

    states = survey.paths(paths, times, stream(seed, "total variation"))
    first = next(states)
    log_weight = density.log_density(times[:1], first[None])[0] - problem.initial.log_prob(first)
    lowest, values, last = log_weight, [_bound(log_weight, risk)], first
    fresh_starts = {0.0, *survey.clock.breakpoints}
    for step, x in enumerate(track(states, "Bound ε(t)", len(times) - 1), 1):
        start, end = times[step - 1 : step + 1].tolist()
        early, late = times.new_tensor(just_inside(start, end))
        if start in fresh_starts:
            before = residual(early, last)
        after, duration, last = residual(late, x), taus[step] - taus[step - 1], x
        # The interval gets each path's least W, also that between steps where ρ changes sign.
        dip = before.clamp_max(0).square() / (after - before).abs().clamp_min(1e-300) / 2
        inside = log_weight - torch.where(after > 0, dip, 0.0) * duration
        log_weight, before = log_weight + (before + after) / 2 * duration, after
        lowest = lowest.minimum(inside).minimum(log_weight)
        if not step % stride:
            values.append(_bound(lowest, risk))
            lowest = log_weight
    return TVBound(times[::stride].tolist(), values, confidence, paths)
