"""One member of a solved family, as a solution with its own bound."""

from typing import NamedTuple

import torch

from lightning_fp.bounds.total_variation import tv_bound
from lightning_fp.checks.witness import FEWEST_PATHS
from lightning_fp.models.anchored import AnchoredMixture
from lightning_fp.models.family_density import FamilyDensity, latent_gaussians
from lightning_fp.problems.densities import GaussianMixture, mixture_of, tensors_of
from lightning_fp.problems.family import Family
from lightning_fp.problems.member_dynamics import Members
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.starts import Point
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.step_size import long_stepping
from lightning_fp.solution import bounding
from lightning_fp.solution.findings import Findings
from lightning_fp.solution.loading import solution_of_parts
from lightning_fp.solution.metadata import Metadata
from lightning_fp.solution.solution import Solution
from lightning_fp.tensors import Times, Vector

_CONFIDENCE = 0.999  # As for any run.
_WITNESS_PATHS = 16 * FEWEST_PATHS  # A budget. They see an error of some points.
# The values of the residual along a path, evenly spaced in the network's own time.
_FEWEST_NODES, _NODES_PER_FRAME_STEP = 48, 12


class Member(NamedTuple):
    solution: Solution
    # A bound on the total variation, at the horizon, between that and the family's own density.
    gap: float


@torch.no_grad()
def mixtures_of(model: FamilyDensity, member: Vector, t: Times) -> list[GaussianMixture]:
    """At each time, in logarithms where a coordinate is positive."""
    members = member.expand(len(t), -1)
    frames, parts = model.in_frames(members, t)
    weights, means, roots = latent_gaussians(parts)
    means, roots = model.decode(members, frames, means), frames.root[:, None] @ roots
    return [*map(mixture_of, weights, means, roots)]


def _distance(first: GaussianMixture, second: GaussianMixture) -> float:
    """A bound on the total variation of two mixtures with matching components, by Pinsker."""
    one, other = (
        torch.distributions.MultivariateNormal(means, scale_tril=factors, validate_args=False)
        for _, means, factors in map(tensors_of, (first, second))
    )
    each = (torch.distributions.kl_divergence(one, other).clamp_min(0) / 2).sqrt().numpy()
    return float(abs(first.weights - second.weights).sum() / 2 + first.weights @ each)


@torch.no_grad()
def bounded_member(
    model: FamilyDensity, family: Family | None, member: Vector, t: float, paths: int, seed: int
) -> Member:
    """Up to the time t. With the `family`, its paths are those of the user's own class."""
    scope = model.scope
    start, values = member[: scope.dimension], member[scope.dimension :]
    sde: SDE
    if family is None:
        sde = Members(model.linearisation.dynamics, values[None])
    else:
        sde = family.sde_with(values.tolist())
    problem = Problem(sde, Point(start), t, names=scope.names, positive=scope.positive or None)
    pilot = PilotRun(problem, find_steps=long_stepping)
    like = AnchoredMixture(1)
    like.frame = pilot.frame
    offset = pilot.reduction.offset
    with torch.random.fork_rng(devices=[]):
        density = AnchoredMixture.following(lambda s: mixtures_of(model, member, s + offset), like)
    density.requires_grad_(False).eval()
    nodes = max(_FEWEST_NODES, _NODES_PER_FRAME_STEP * model.linearisation.steps)
    density.residual_times = (t - offset) * torch.linspace(0, 1, nodes + 1).double().square()
    fitted = bounding.Fitted(pilot, density, seed)
    findings = Findings(no_error_bound_because="no network learns the error of a family")
    findings.tv_bound = tv_bound(density, pilot, paths, _CONFIDENCE, seed)
    bounding.finish_bounds(
        findings, fitted, lambda: bounding.witness_states(fitted, _WITNESS_PATHS, 0)
    )
    (own,) = mixtures_of(model, member, member.new_tensor([t]))
    gap = _distance(own, density.mixture(t - offset))
    return Member(solution_of_parts(density, Metadata.of(pilot), findings, pilot), gap)
