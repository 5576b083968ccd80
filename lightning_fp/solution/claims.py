"""A run's bounds in the form in which the witness tries them."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_fp.bounds.marginal import MarginalBound
from lightning_fp.checks.witness import Claim
from lightning_fp.problems.projection import Projection
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.solution.findings import Findings
from lightning_fp.tensors import Particles


def claims_of(findings: Findings, pilot: PilotRun) -> list[Claim]:
    """The bounds that intervals would use. That a rejected B(t) is wrong is no news."""

    def in_domain(x: Particles, _: float) -> Particles:
        return x.where(pilot.domain.contains(x)[:, None], torch.nan)

    def on(bound: MarginalBound) -> Callable[[Tensor, float], Tensor]:
        chart = pilot.problem.extension.marginal_chart if bound.cartesian else None
        return lambda x, time: Projection([], chart).point(x, time)[:, bound.coordinates]

    claims = [Claim("ε(t)", findings.tv_bound or (lambda _: 1.0))]
    if pilot.reduction.misfit:
        # The witness leaves from the true start, and B(t) is about the mixture in its place.
        return claims
    if findings.error_bound is not None and findings.error_bound_held:
        claims.append(Claim("B(t)", findings.error_bound, in_domain))
    return claims + [Claim("a marginal's B(t)", one, on(one)) for one in findings.held_marginals]
