"""The models on the way to an accuracy: the linearised Gaussian, and ever more components."""

import torch
from torch import Tensor

from lightning_fp.evaluation.baselines import linearised_mixtures
from lightning_fp.models.anchored import AnchoredMixture
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.satellites.linearised_orbit import linearised_orbit
from lightning_fp.satellites.orbit_problem import OrbitProblem
from lightning_fp.simulation.cloud import Cloud
from lightning_fp.simulation.survey import Survey
from lightning_fp.support.deadline import time_limit
from lightning_fp.support.errors import LightningFPError
from lightning_fp.support.randomness import stratified

_LINEARISING_SECONDS, _SLICES, _POINTS = 10.0, 24, 512


def linearised_model(survey: Survey, like: MixtureDensity) -> AnchoredMixture | None:
    """None where linearising fails, as it does if the mean's path is unstable or stiff."""
    try:
        with time_limit(_LINEARISING_SECONDS):
            model = AnchoredMixture.following(linearised_mixtures(survey), like)
    except (LightningFPError, ValueError, torch.linalg.LinAlgError):
        return None
    return model if model.anchors.isfinite().all() else None


@torch.no_grad()
def grown(
    model: MixtureDensity, survey: Survey, total: int, generator: torch.Generator
) -> AnchoredMixture:
    """With `total` components. Those with most of the residual are split, toward where it is."""
    time = survey.clock.time(stratified(1, _SLICES, generator)[0])
    x = Cloud.forward(survey, 4 * _POINTS, generator).draw(time, _POINTS, generator)
    slices = survey.training_slices(model.frame, time, x, anywhere=False).to(model.start.device)
    sizes = model.residual(slices)[1].abs().nan_to_num(0.0, 0.0)
    while True:
        loads = model.responsibilities(slices.time, slices.points)[0] * sizes[..., None]
        parents = loads.sum((0, 1)).topk(min(total - model.components, model.components)).indices
        directions = _directions(model, slices.time, slices.points, loads, parents)
        model = AnchoredMixture.split_from(model, parents.cpu(), directions.cpu())
        if model.components == total:
            return model
        model.to(sizes.device)


def _directions(
    model: MixtureDensity, tau: Tensor, z: Tensor, loads: Tensor, parents: Tensor
) -> Tensor:
    """For each parent, the whitened direction in which its residual lies furthest out."""
    _, means, whiten = (part[..., parents] for part in model.latent_parameters(tau))
    white = torch.einsum("mijk,mpjk->mpik", whiten, z[..., None] - means[:, None])
    spreads = torch.einsum("mpik,mpjk->kij", white * loads[:, :, None, parents], white)
    return torch.linalg.eigh(spreads).eigenvectors[..., -1]


@torch.no_grad()
def rival_error(survey: Survey, generator: torch.Generator) -> float:
    """About the TV of a satellite's Gaussian in its elements, which is no Gaussian in its offsets.

    It is 1 where `linearised_model` is that Gaussian already, and under noise.
    """
    problem = survey.problem
    if not (isinstance(problem, OrbitProblem) and problem.sde.is_deterministic):
        return 1.0
    first, times = problem.initial.draw(_POINTS, generator), survey.times[[0, -1]]
    last, swelling = problem.sde.make_flow().carry_with_volume(first, 0.0, float(times[1]))
    log_weights = linearised_orbit(problem, times).in_elements(times[1:], last[None])[0]
    log_weights += swelling - problem.initial.log_prob(first)
    return float((-log_weights.expm1()).clamp_min(0).nan_to_num(1.0).mean())
