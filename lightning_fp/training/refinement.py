"""The models on the way to an accuracy: the linearised Gaussian, and ever more components."""

import torch

from lightning_fp.checks.baselines import linearised_mixtures
from lightning_fp.errors import LightningFPError
from lightning_fp.models.anchored import AnchoredMixture
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.numerics.polynomial_flow import PolynomialFlow, monomials
from lightning_fp.numerics.randomness import normal, stratified, stream
from lightning_fp.problems.coefficients import at
from lightning_fp.runtime.deadline import time_limit
from lightning_fp.simulation.cloud import Cloud
from lightning_fp.simulation.paths import flown
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.tensors import Indices, Matrices, Matrix, SliceStates, Times

# Budgets for comparing two starts: seconds, times, and points at each.
_LINEARISING_SECONDS, _SLICES, _POINTS = 10.0, 24, 512
_NEARLY_LINEAR = 0.1  # In σ over the horizon, for states that are twice as far out as usual.


def linearised_model(pilot: PilotRun, like: MixtureDensity) -> AnchoredMixture | None:
    """None where linearising fails, as it does if the mean's path is unstable or stiff."""
    try:
        with time_limit(_LINEARISING_SECONDS):
            model = AnchoredMixture.following(linearised_mixtures(pilot), like)
    except (LightningFPError, ValueError, torch.linalg.LinAlgError):
        return None
    return model if model.anchors.isfinite().all() else None


@torch.no_grad()
def is_linear(pilot: PilotRun) -> bool:
    """Whether the drift is affine where the paths go. In the flow's coordinates it is nearly 0."""
    if pilot.coordinates:
        return True
    generator = stream(0, "linearity")
    time = pilot.clock.time(stratified(1, _SLICES, generator)[0])
    z = 2 * normal((_SLICES, _POINTS // 8, pilot.problem.dimension), generator)
    drift = pilot.problem.sde.drift(pilot.frame.decode(time, z), at(z, time))
    left = drift - PolynomialFlow.fitted(monomials(z.shape[-1], 1), z, drift)(z)
    white = torch.linalg.solve(pilot.frame.at(time)[1], left.mT)
    return bool(white.norm(dim=1).mean() * pilot.problem.horizon < _NEARLY_LINEAR)


@torch.no_grad()
def grown(
    model: MixtureDensity, pilot: PilotRun, total: int, generator: torch.Generator
) -> AnchoredMixture:
    """With `total` components. Those with most of the residual are split, toward where it is."""
    time = pilot.clock.time(stratified(1, _SLICES, generator)[0])
    x = Cloud.forward(pilot, 4 * _POINTS, generator).draw(time, _POINTS, generator)
    slices = pilot.training_slices(model.frame, time, x, anywhere=False).to(model.start.device)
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
    model: MixtureDensity, tau: Times, z: SliceStates, loads: Matrices, parents: Indices
) -> Matrix:
    """For each parent, the whitened direction in which its residual lies furthest out."""
    _, means, whiten = (part[..., parents] for part in model.latent_parameters(tau))
    white = torch.einsum("mijk,mpjk->mpik", whiten, z[..., None] - means[:, None])
    spreads = torch.einsum("mpik,mpjk->kij", white * loads[:, :, None, parents], white)
    return torch.linalg.eigh(spreads).eigenvectors[..., -1]


@torch.no_grad()
def baseline_error(pilot: PilotRun, generator: torch.Generator) -> float:
    """About the TV of a problem's own best baseline, which a run is to beat.

    It is 1 where `linearised_model` is that baseline already, and under noise.
    """
    problem, times = pilot.problem, pilot.times[[0, -1]]
    if pilot.stepping.noise_columns or not (baselines := problem.extension.baselines(times)):
        return 1.0
    first, flow = problem.initial.draw(_POINTS, generator), problem.sde.make_flow()
    *_, (x, log_growth) = flown(flow.carry_with_volume, first, pilot.stepping.through(times))
    log_weights = next(iter(baselines.values()))()(times[1:], x[None])[0]
    log_weights += log_growth - problem.initial.log_prob(first)
    return float((-log_weights.expm1()).clamp_min(0).nan_to_num(1.0).mean())
