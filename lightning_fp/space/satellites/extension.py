"""All that a satellite tells the solver, beyond its SDE and its flow."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from torch import Tensor

from lightning_fp.errors import InputError
from lightning_fp.plain import PlainDict
from lightning_fp.problems.densities import GaussianMixture, gaussian_of
from lightning_fp.problems.extension import Extension
from lightning_fp.problems.flows import LogDensity
from lightning_fp.problems.outputs import Outputs
from lightning_fp.problems.projection import Projection
from lightning_fp.solution.solution import Solution
from lightning_fp.space.satellites.default_settings import orbit_defaults
from lightning_fp.space.satellites.first_order import SatelliteProblem, linear_roots
from lightning_fp.space.satellites.linearised_orbit import linearised_orbit
from lightning_fp.space.satellites.oem_output import OEM_FILE, oem_text
from lightning_fp.space.satellites.real_satellite import RealSatellite
from lightning_fp.tensors import Times

# Of the offsets from the nominal orbit.
NAMES, UNITS = ["δν", "δp1", "δp2", "δq1", "δq2", "lead"], ["rad/s", "", "", "", "", "s"]


class SatelliteExtension(Extension):
    needs_mixture = True

    def __init__(self, problem: SatelliteProblem) -> None:
        self.problem, self.labels, sde = problem, problem.ephemeris, problem.sde
        if isinstance(sde, RealSatellite):
            self.cartesian_chart = sde.offsets
            self.outputs = Outputs(sde.output_chart, NAMES, UNITS)
        else:
            self.cartesian_chart = sde.chart

    def default_settings(self) -> PlainDict:
        return orbit_defaults(self.problem)

    def linearised_mixtures(self) -> Callable[[Tensor], list[GaussianMixture]]:
        return lambda times: [
            gaussian_of(np.zeros(len(root)), root)
            for root in linear_roots(self.problem, times.numpy())
        ]

    def baselines(self, times: Times) -> dict[str, Callable[[], LogDensity]]:
        orbit = cache(lambda: linearised_orbit(self.problem, times))
        return {"GA": lambda: orbit().in_elements, "Cartesian GA": lambda: orbit().in_cartesian}

    def marginals(self, dimension: int, asked: list[list[int]] | None) -> list[Projection]:
        """None on position, whose density swings within each revolution as no table can."""
        if self.outputs is None:
            return super().marginals(dimension, asked)
        if asked:
            raise InputError("error_bound.marginals cannot be had with real forces or burns")
        # That of the offsets without the parameters.
        return [Projection(list(range(6)), self.marginal_chart)] * (dimension > 6)

    def files(self) -> dict[str, Callable[[Solution], str]]:
        return {OEM_FILE: partial(oem_text, self.problem)} if self.labels else {}
