"""ε(t), a bound on the total variation that needs no reference.

Along a path of the SDE let W = (p̂/p₀)(X₀) · exp ∫ρ. By Feynman–Kac E[W | Xₜ] = p̂/p, so by Jensen
TV(t) = E[(1 − p̂/p)₊] ≤ E[(1 − W)₊], with equality where there is no noise.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_fp.bounds.confidence import upper_mean_bound
from lightning_fp.bounds.steps import StepFunction
from lightning_fp.models.density_model import DensityModel
from lightning_fp.simulation.slices import slices_at
from lightning_fp.simulation.survey import Survey
from lightning_fp.support.progress import track
from lightning_fp.support.randomness import stream

_POINTS_AT_ONCE = 8192


@dataclass(frozen=True)
class TVBound(StepFunction):
    """ε(t). It holds at all times together, with probability `confidence`."""

    confidence: float
    paths: int


def _bound(log_weight: Tensor, risk: float) -> float:
    return upper_mean_bound((-log_weight.expm1()).clamp_min(0).nan_to_num(1.0), risk)


@torch.no_grad()
def tv_bound(
    density: DensityModel, survey: Survey, paths: int, confidence: float, seed: int
) -> TVBound:
    sde, frame, times = survey.problem.sde, density.frame, survey.stepping.weight_times

    def log_density(time: Tensor, x: Tensor) -> Tensor:
        return density.log_density(time[None], x[None])[0]

    def residual(time: Tensor, x: Tensor) -> Tensor:
        chunks = (slices_at(sde, time[None], part[None]) for part in x.split(_POINTS_AT_ONCE))
        latent = (frame.encode_slices(chunk).to(torch.float32) for chunk in chunks)
        return torch.cat([density.residual(chunk)[1][0] for chunk in latent]).double()

    generator, risk = stream(seed, "total variation"), (1 - confidence) / len(times)
    weights = survey.stepping.least_weights(log_density, residual, frame.clock, paths, generator)
    values = [_bound(lowest, risk) for lowest in track(weights, "Bound ε(t)", len(times))]
    return TVBound(times.tolist(), values, confidence, paths)
