"""A problem without noise in the coordinates z of its own flow, x = T(z, t), where nothing moves.

The solver takes T as exact, so the SDE in z has no drift. What T leaves out is not assumed away:
ε(t), the reference and the witness all follow the true drift.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, cast

import torch

from lightning_fp.events.convex import Box
from lightning_fp.plain import PlainDict
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.densities import Density, GaussianMixture
from lightning_fp.problems.extension import Extension
from lightning_fp.problems.flows import Field, Flow
from lightning_fp.problems.path_checks import check_along_paths
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.projection import Projection
from lightning_fp.problems.sde import SDE, Written
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.exact_stepping import ExactStepping
from lightning_fp.simulation.flow_charts import FlowChart, IntegratedChart, PolynomialChart
from lightning_fp.simulation.flow_fit import Misfit, carried, flown
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.stepping import Along, Stepping
from lightning_fp.tensors import (
    Particles,
    ParticleValues,
    SliceStates,
    States,
    Times,
    Values,
    Vector,
)

if TYPE_CHECKING:
    from lightning_fp.solution.solution import Solution

_WEIGHT_TIMES = 12  # A budget: ε is found at these, and each costs an inversion of all paths.
_CHECKED_PATHS = 512  # Twice the most chords that the checks try at one time.
# In shortest steps of the integrator: a step of the witness, and of a search for crossings.
_WITNESS_STEP, _CROSSING_STEP = 1.5, 2


@dataclass(frozen=True)
class FlowCoordinates:
    """The chart that a density is learned in, and the integrator that it stands for."""

    chart: FlowChart
    flow: IntegratedChart
    misfit: Misfit
    # In x.
    domain: Box
    # Those that were given, and those that the scan of the drift found.
    breakpoints: list[float]

    @property
    def short_step(self) -> float:
        """Where the flow is fastest. A single step up to a stop may be shorter."""
        steps = self.flow.nodes.diff()
        return float(steps.unfold(0, min(len(steps), 3), 1).amax(1).min())

    def export(self) -> PlainDict:
        """Tensors and plain values. With the SDE, `restored` makes the coordinates from them."""
        return {
            "polynomial": _fields_of(self.chart)
            if isinstance(self.chart, PolynomialChart)
            else None,
            "integrator": _fields_of(self.flow),
            "misfit": vars(self.misfit),
            "breakpoints": self.breakpoints,
        }

    @classmethod
    def restored(cls, saved: PlainDict, problem: Problem, domain: Box) -> "FlowCoordinates":
        flow = IntegratedChart(problem.sde, **saved["integrator"])
        chart = PolynomialChart(**saved["polynomial"]) if saved["polynomial"] else flow
        return cls(chart, flow, Misfit(**saved["misfit"]), domain, saved["breakpoints"])


def _fields_of(chart: IntegratedChart | PolynomialChart) -> PlainDict:
    return {one.name: getattr(chart, one.name) for one in fields(chart) if one.name != "sde"}


def _with_sde(problem: Problem, sde: SDE, domain: Box | None, stops: list[float]) -> Problem:
    """Without the checks of a new problem, which the given one has passed."""
    changed = copy.copy(problem)
    changed.sde, changed.domain, changed.extension = sde, domain, sde.make_extension()
    changed.breakpoints = stops
    return changed


def in_flow_coordinates(problem: Problem, coordinates: FlowCoordinates) -> Problem:
    return _with_sde(problem, AtRest(problem, coordinates), None, coordinates.breakpoints)


def on_integrator(problem: Problem, coordinates: FlowCoordinates) -> Problem:
    """Still in x, with paths that take the integrator's steps. First passage needs those."""
    sde = _Integrated(problem.sde, coordinates)
    return _with_sde(problem, sde, problem.domain, coordinates.breakpoints)


@dataclass(eq=False)
class AtRest(SDE):
    """dz = 0, for the `original` problem in x."""

    original: Problem
    coordinates: FlowCoordinates

    def drift(self, x: States, t: Values) -> States:
        return 0 * x

    def drift_and_divergence(self, x: States, t: Values) -> tuple[States, Values]:
        return 0 * x, at(x, 0.0)

    def make_flow(self) -> Flow:
        return _Rest(self)

    def make_extension(self) -> Extension:
        return _AtRestExtension(self)

    def as_written(self) -> Written:
        inner, chart = self.original.sde.as_written(), self.coordinates.chart
        return Written(
            inner.sde,
            lambda z, t: inner.from_state(chart.inverse(z, t), t),
            lambda x, t, near: chart.forward(inner.to_state(x, t, chart.inverse(near, t)), t),
            _WITNESS_STEP * self.coordinates.short_step,
        )


class _Rest(Flow):
    sde: AtRest
    cost = 4

    def carry(self, x: Particles, start: float, end: float) -> Particles:
        return x

    def carry_with_volume(
        self, x: Particles, start: float, end: float
    ) -> tuple[Particles, ParticleValues]:
        return x, at(x, 0.0)

    def stepping(self, problem: Problem) -> Stepping:
        return _TruePaths.of(problem, self._check)

    def _check(self, _: Stepping, nodes: Times, times: Times, clouds: SliceStates) -> None:
        original, z = self.sde.original, clouds[:, :_CHECKED_PATHS]
        x = self.sde.coordinates.chart.inverse(z, times[:, None].expand(z.shape[:-1]))
        check_along_paths(original.sde, times, x, original.horizon)


class _TruePaths(ExactStepping):
    """Training's clouds are at rest. The paths of ε(t) and of the measures are the true ones."""

    @property
    def _coordinates(self) -> FlowCoordinates:
        return cast(AtRest, self.problem.sde).coordinates

    @property
    def oscillation(self) -> float:
        """B(t) gets twice the error that the chart has along true paths, as it gets twice ê."""
        return 2 * self._coordinates.misfit.pointwise

    @property
    def weight_times(self) -> Vector:
        """Evenly among the integrator's steps, which crowd where the flow bends, and the worst."""
        nodes, worst = self._coordinates.flow.nodes, self._coordinates.misfit.worst_time
        rows = torch.linspace(0, len(nodes) - 1, _WEIGHT_TIMES).round().long()
        return torch.cat([nodes[rows], nodes.new_tensor([worst])]).unique()

    def flown(self, frame: Frame, x: Particles, times: Vector) -> SliceStates:
        return Stepping.flown(self, frame, x, times)

    def paths(self, size: int, times: Times, generator: torch.Generator) -> Iterator[Particles]:
        chart, first = self._coordinates.chart, self.problem.initial.draw(size, generator)
        true = carried(self._coordinates.flow.refined(), first, times)
        for time, x in zip(times.tolist(), true, strict=True):
            z = chart.forward_from(x, at(x, time), first)
            # The measures have no place for a path that is lost. ε(t) counts it in full.
            yield z.where(z.isfinite().all(1, keepdim=True), first)

    def least_weights(
        self,
        log_density: Along,
        residual: Along,
        clock: Clock,
        size: int,
        generator: torch.Generator,
    ) -> Iterator[Vector]:
        """W = p̂/p in x, where Liouville's formula gives p. It is 0 where T has no inverse."""
        chart, times = self._coordinates.chart, self.weight_times
        first, before = self.problem.initial.draw(size, generator), None
        log_start, true = self.problem.initial.log_prob(first), self._coordinates.flow.refined()
        for time, (x, log_volume) in zip(times, flown(true, first, times), strict=True):
            z = chart.forward(x, t := at(x, float(time)))
            z = z.where((found := z.isfinite().all(1))[:, None], first)
            after = log_density(time, z) - chart.log_jacobian(z, t) + log_volume - log_start
            after = after.where(found & ~after.isnan(), -torch.inf)
            yield after if before is None else after.minimum(before)
            before = after


class _AtRestExtension(Extension):
    needs_mixture = True

    def __init__(self, sde: AtRest) -> None:
        self.sde, own = sde, sde.original.extension
        self.cartesian_chart, self.labels = own.cartesian_chart, own.labels

    def exact_density(self, initial: Density) -> Field:
        """Liouville's, along paths that take half the integrator's step."""
        chart, true = self.sde.coordinates.chart, self.sde.coordinates.flow.refined()

        def density(z: States, t: Values) -> Values:
            first, shrinking = true.carry_with_volume(chart.inverse(z, t), t, 0.0)
            logs = initial.log_prob(first) + shrinking + chart.log_jacobian(z, t)
            return logs.exp().nan_to_num(0.0, 0.0)

        return density

    def linearised_mixtures(self) -> Callable[[Times], list[GaussianMixture]]:
        start = self.sde.original.initial.as_mixture()
        return lambda times: [start] * len(times)

    def marginals(self, dimension: int, asked: list[list[int]] | None) -> list[Projection]:
        """Those of z are none of x."""
        return []

    def files(self) -> dict[str, Callable[["Solution"], str]]:
        return self.sde.original.extension.files()


@dataclass(eq=False)
class _Integrated(SDE):
    sde: SDE
    coordinates: FlowCoordinates

    def drift(self, x: States, t: Values) -> States:
        return self.sde.drift(x, t)

    def make_flow(self) -> Flow:
        return _IntegratedFlow(self, self.coordinates)


class _IntegratedFlow(Flow):
    cost = 4

    def __init__(self, sde: SDE, coordinates: FlowCoordinates) -> None:
        super().__init__(sde)
        self._flow, self.longest_step = (
            coordinates.flow,
            2 * _CROSSING_STEP * coordinates.short_step,
        )

    def carry(self, x: Particles, start: float, end: float) -> Particles:
        return self._flow.carry(x, start, end)

    def carry_with_volume(
        self, x: Particles, start: float, end: float
    ) -> tuple[Particles, ParticleValues]:
        return self._flow.carry_with_volume(x, start, end)

    def stepping(self, problem: Problem) -> Stepping:
        # The run has checked the drift along these paths.
        return ExactStepping.of(problem, lambda *_: None)
