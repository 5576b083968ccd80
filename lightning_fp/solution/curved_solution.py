"""A solution whose encoder is the drift's flow."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_fp.bounds.cells import Cells
from lightning_fp.bounds.linear_program import LinearProgram, linear_program, solve_cells
from lightning_fp.bounds.mass import RISK
from lightning_fp.errors import InputError
from lightning_fp.events.convex import ConvexEvent, outline_of
from lightning_fp.events.event import Event
from lightning_fp.inputs.arguments import count
from lightning_fp.models.curved import CurvedDensity, CurvedQueries
from lightning_fp.numerics.confidence import clopper_pearson, upper_mean_bound
from lightning_fp.numerics.randomness import stream
from lightning_fp.numerics.whitening import whitening_factor
from lightning_fp.plain import PlainDict
from lightning_fp.problems.chart import Chart
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.densities import Gaussian, GaussianMixture, gaussian_of
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import Gap
from lightning_fp.simulation.flow_charts import FlowChart, PolynomialChart
from lightning_fp.simulation.flow_choice import Choice
from lightning_fp.simulation.flow_coordinates import FlowCoordinates, on_integrator
from lightning_fp.simulation.flow_fit import integrator_gap
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.solution.corrections import Gaps
from lightning_fp.solution.solution import Solution
from lightning_fp.tails.target import Target
from lightning_fp.tensors import States, Values, Vectors

# Budgets: samples that bound the split mixture's error, and that are counted in a program's cells.
_MIXTURE_SAMPLES, _CELL_SAMPLES = 16_384, 2**16
# An integrated point costs about ten times what a polynomial's does.
_FEWER_INTEGRATED = 4
_CELLS_AT_ONCE = 64  # A limit on memory.


class CurvedSolution(CurvedQueries, Solution):
    """The mixture and its bounds are those of z, and every answer is in x = T(z, t)."""

    @property
    def _saved(self) -> PlainDict:
        assert self.metadata.flow is not None
        return self.metadata.flow

    @cached_property
    def _polynomial(self) -> PolynomialChart | None:
        return self._saved["polynomial"] and PolynomialChart(**self._saved["polynomial"])

    def _coordinates(self, problem: Problem | None = None) -> FlowCoordinates:
        found = self.dynamics.pilot(self.density, self.metadata, problem).coordinates
        assert found is not None
        return found

    @property
    def flow(self) -> FlowChart:
        """T, as the `inverse` of a chart, in the solver's time."""
        return self._polynomial or self._coordinates().flow

    def _curved(self, time: float) -> CurvedDensity:
        return CurvedDensity(self._mixture_at(time), self.flow, time)

    def _snapshot(self, t: float) -> CurvedDensity:
        return self._density(t)

    def mixture(self, t: float) -> GaussianMixture:
        """Gaussians in x that follow the bend. Their own, larger bound on the TV is `.tv_bound`."""
        curved, generator = self._density(t), stream(0, "split mixture")
        found, z = curved.as_mixture(), curved.latent.draw(_MIXTURE_SAMPLES, generator)
        own = curved.latent.log_prob(z) - curved.chart.log_jacobian(z, at(z, curved.time))
        shortfalls = (own.neg() + found.log_prob(curved.pushed(z))).expm1().neg().clamp_min(0)
        split = upper_mean_bound(shortfalls.nan_to_num(1.0), RISK)
        found.tv_bound = min(split + self.tv_bound(self.checked_time(t)), 1.0)
        return found

    def _solved_error_bound(self, time: float) -> float:
        return super()._solved_error_bound(time) * self._density(time).inverse_volume()

    def probability(
        self,
        event: Event,
        t: ArrayLike,
        *,
        samples: int = 400_000,
        problem: Problem | None = None,
        **options: Any,
    ) -> Any:
        if problem is not None:
            self._coordinates(problem)
        if np.size(t) == 1 and not self._polynomial:
            samples = -(-count(samples, "samples") // _FEWER_INTEGRATED)
        return super().probability(event, t, samples=samples, **options)

    def _target(self, event: Event, time: float, chart: Chart | None) -> Target:
        """A polynomial does not reach the far tails, so rare events always take the integrator."""
        flow = self._coordinates().flow
        return Target(event, time, self._mixture_at(time), _After(chart, flow) if chart else flow)

    def _gaps(self, event: Event, time: float, from_true_start: bool = False) -> Gaps:
        coordinates, start = self._coordinates(), self._mixture_at(0.0)
        misfit = self.reduction.inherited if from_true_start else self.reduction.misfit
        own = integrator_gap(coordinates.flow, start, self._solvers_time(time))
        noise = coordinates.gap
        # First passage takes the true noise, unless it is faint.
        if not (from_true_start and coordinates.noise):
            own = Gap(own.paths, own.usual + noise.usual, own.far + noise.far)
        return Gaps(own, misfit or 0.0, "the flow is no more accurate there")

    def _passage(
        self, event: Event, time: float, chart: Chart | None, problem: Problem | None
    ) -> tuple[PilotRun, Target]:
        """In x, where a path goes on from its last step."""
        coordinates = self._coordinates(problem)
        pilot = PilotRun(
            self.dynamics.problem(self.metadata),
            lambda form: Choice(on_integrator(form.solved, coordinates)),
        )
        curved = self._curved(time)
        outline = gaussian_of(curved.mean, whitening_factor(torch.from_numpy(curved.points)))
        return pilot, Target(event, time, outline, chart)

    def linear_program(self, event: ConvexEvent, t: float, **options: Any) -> LinearProgram:
        """The paper's program, with each cell's mean density counted from samples of p̂."""
        if not isinstance(event, ConvexEvent):
            raise InputError("the linear program needs a box, ball, ellipsoid or polytope")
        curved, bound = self._density(t), self.error_bound(self.checked_time(t))
        spread = Gaussian(curved.mean, curved.covariance.diagonal())
        shape = linear_program(spread, bound, self.domain, event, **options)
        lower, upper = map(torch.from_numpy, (shape.cell_lower, shape.cell_upper))
        x = curved.draw(_CELL_SAMPLES, stream(0, "cells"))
        chunks = (side[:, None].split(_CELLS_AT_ONCE) for side in (lower, upper))
        sides = zip(*chunks, strict=True)
        hits = torch.cat([((x >= low) & (x < high)).all(2).sum(1) for low, high in sides])
        # The cells' intervals share the risk.
        masses = [clopper_pearson(int(one), len(x), RISK / (2 * len(hits))) for one in hits]
        cells = Cells(lower, upper, *(lower.new_tensor(masses).T / (upper - lower).prod(1)))
        inside, touching = map(torch.from_numpy, (shape.inside, shape.touching))
        contained = self.domain.encloses(outline_of(event, self.dimension))
        return self._with_misfit(solve_cells(cells, bound, inside, touching, contained))


class _After(Chart):
    """From Cartesian coordinates through the state's own to z."""

    is_costly = True

    def __init__(self, first: Chart, flow: FlowChart) -> None:
        self.first, self.flow = first, flow

    def forward(self, x: States, t: Values) -> States:
        return self.flow.forward(self.first.forward(x, t), t)

    def forward_near(self, x: States, t: Values, centre: Vectors) -> States:
        middle = self.flow.inverse(centre[None], t[:1])[0]
        return self.flow.forward(self.first.forward_near(x, t, middle), t)

    def inverse(self, z: States, t: Values) -> States:
        return self.first.inverse(self.flow.inverse(z, t), t)

    def log_jacobian(self, z: States, t: Values) -> Values:
        return self.flow.log_jacobian(z, t) + self.first.log_jacobian(self.flow.inverse(z, t), t)
