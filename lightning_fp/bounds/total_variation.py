"""ε(t), a bound on the total variation that needs no reference.

Along a path of the SDE let W = (p̂/p₀)(X₀) · exp ∫ρ. By Feynman–Kac E[W | Xₜ] = p̂/p, so by Jensen
TV(t) = E[(1 − p̂/p)₊] ≤ E[(1 − W)₊], with equality where there is no noise.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_fp.bounds.confidence import upper_mean_bound
from lightning_fp.bounds.steps import StepFunction
from lightning_fp.models.density import DensityModel
from lightning_fp.problems.cloud import Survey
from lightning_fp.problems.slices import slices_at
from lightning_fp.progress import track
from lightning_fp.randomness import stream

_INTERVALS = 64
_POINTS_AT_ONCE = 8192


@dataclass(frozen=True)
class TVBound(StepFunction):
    """ε(t). It holds at all times together, with probability `confidence`."""

    confidence: float
    paths: int


@torch.no_grad()
def tv_bound(
    density: DensityModel, survey: Survey, paths: int, confidence: float, seed: int
) -> TVBound:
    problem, frame = survey.problem, density.frame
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

    def bound(log_weight: Tensor) -> float:
        shortfall = (-log_weight.expm1()).clamp_min(0).nan_to_num(1.0)
        return upper_mean_bound(shortfall, risk)

    states = survey.paths(paths, times, stream(seed, "total variation"))
    first = next(states)
    log_weight = density.log_density(times[:1], first[None])[0] - problem.initial.log_prob(first)
    before, lowest, values = residual(times[0], first), log_weight, [bound(log_weight)]
    for step, x in enumerate(track(states, "Bound ε(t)", len(times) - 1), 1):
        after, duration = residual(times[step], x), taus[step] - taus[step - 1]
        # The interval gets each path's least W, also that between steps where ρ changes sign.
        dip = before.clamp_max(0).square() / (after - before).abs().clamp_min(1e-300) / 2
        inside = log_weight - torch.where(after > 0, dip, 0.0) * duration
        log_weight, before = log_weight + (before + after) / 2 * duration, after
        lowest = lowest.minimum(inside).minimum(log_weight)
        if not step % stride:
            values.append(bound(lowest))
            lowest = log_weight
    return TVBound(times[::stride].tolist(), values, confidence, paths)
