"""The exact density of an unperturbed orbit."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_fp.evaluation.reference import Reference
from lightning_fp.orbits.elements import Equinoctial, is_keplerian
from lightning_fp.orbits.orbit import Orbit
from lightning_fp.problems.problem import Problem


@dataclass(frozen=True)
class KeplerReference(Reference):
    """The push-forward of p₀, in any chart: only the mean longitude moves, at a constant rate."""

    problem: Problem
    name = "analytical"

    @staticmethod
    def applies_to(problem: Problem) -> bool:
        sde = problem.sde
        plain = type(sde) is Orbit and is_keplerian(sde.forces) and sde.is_deterministic
        return plain and problem.dimension == 6

    def refined(self) -> "KeplerReference":
        return self

    @torch.no_grad()
    def pdf(
        self, time: Tensor, x: Tensor, generator: torch.Generator, effort: int = 1
    ) -> tuple[Tensor, Tensor]:
        orbit: Any = self.problem.sde
        chart, kepler = orbit.chart, Equinoctial(orbit.forces[0].mu)
        now = time[:, None].expand(x.shape[:-1])
        start = torch.zeros_like(now)
        elements = kepler.forward(chart.inverse(x, now), now)
        elements = elements - now[..., None] * kepler.drift(elements, now, orbit.forces)
        centre = torch.from_numpy(self.problem.initial.as_mixture().mean)
        first = chart.forward_near(kepler.inverse(elements, start), start, centre)
        # The flow keeps Cartesian volumes, so only the chart changes them.
        volume = chart.log_jacobian(x, now) - chart.log_jacobian(first, start)
        values = (self.problem.initial.log_prob(first) + volume).exp().nan_to_num(0.0)
        return values, torch.zeros_like(values)
