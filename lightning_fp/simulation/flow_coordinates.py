"""A problem in the coordinates z of its drift's flow, x = T(z, t), where only noise moves a state.

The solver takes T as exact, so the SDE in z has no drift. What T leaves out is not assumed away:
ε(t) counts it, and the witness follows the true SDE.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from lightning_fp.events.convex import Box
from lightning_fp.numerics.randomness import stream
from lightning_fp.numerics.whitening import log_spread, whiteners
from lightning_fp.plain import PlainDict
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.densities import Density, GaussianMixture
from lightning_fp.problems.dependence import reads_state
from lightning_fp.problems.extension import Extension
from lightning_fp.problems.flows import Field, Flow
from lightning_fp.problems.path_checks import check_along_paths
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.projection import Projection
from lightning_fp.problems.sde import SDE, Gap, Written
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.exact_stepping import BoundedStepping, ExactStepping, least_at_ends
from lightning_fp.simulation.flow_charts import FlowChart, IntegratedChart, PolynomialChart
from lightning_fp.simulation.flow_fit import Misfit
from lightning_fp.simulation.flow_noise import PolynomialNoise
from lightning_fp.simulation.forcing import Forcing
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.paths import carried, flown
from lightning_fp.simulation.step_size import STEPS_PER_CELL
from lightning_fp.simulation.stepping import AlongPaths, Stepping, subdivided
from lightning_fp.tensors import (
    Matrices,
    Particles,
    ParticleValues,
    SliceStates,
    States,
    Times,
    Values,
    Vector,
    Vectors,
)

if TYPE_CHECKING:
    from lightning_fp.solution.solution import Solution

_WEIGHT_TIMES = 12  # A budget: ε is found at these, and each costs an inversion of all paths.
_CHECKED_PATHS = 512  # Twice the most chords that the checks try at one time.
# In shortest steps of the integrator: a step of the witness, and of a search for crossings.
_WITNESS_STEP, _CROSSING_STEP = 1.5, 2
# The share of the variance that noise may add in a step of the second order, and a budget of steps.
_NOISE_PER_STEP, _MOST_STEPS = 0.08, 1024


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
    # What it costs to leave faint noise out, or to take `noise` for the true one.
    gap: Gap
    noise: PolynomialNoise | None = None

    @property
    def has_noise(self) -> bool:
        """Whether the true SDE has any, be it followed or left out as faint."""
        return self.noise is not None or self.gap.usual > 0

    @property
    def short_step(self) -> float:
        """Where the flow is fastest. A single step up to a stop may be shorter."""
        steps = self.flow.nodes.diff()
        shortest = float(steps.unfold(0, min(len(steps), 3), 1).amax(1).min())
        return min(shortest, float(self.flow.nodes[-1]) / _WEIGHT_TIMES)

    def export(self) -> PlainDict:
        """Tensors and plain values. With the SDE, `restored` makes the coordinates from them."""
        chart = self.chart
        return {
            "polynomial": _fields_of(chart) if isinstance(chart, PolynomialChart) else None,
            "integrator": _fields_of(self.flow),
            "misfit": vars(self.misfit),
            "breakpoints": self.breakpoints,
            "gap": vars(self.gap),
            "noise": self.noise and _fields_of(self.noise),
        }

    @classmethod
    def restored(cls, saved: PlainDict, problem: Problem, domain: Box) -> "FlowCoordinates":
        flow = IntegratedChart(problem.sde, **saved["integrator"])
        chart = PolynomialChart(**saved["polynomial"]) if saved["polynomial"] else flow
        gap = Gap(**saved["gap"]) if "gap" in saved else Gap(0, 0.0, 0.0)
        noise = PolynomialNoise(**saved["noise"]) if saved.get("noise") else None
        return cls(chart, flow, Misfit(**saved["misfit"]), domain, saved["breakpoints"], gap, noise)


def _fields_of(chart: IntegratedChart | PolynomialChart | PolynomialNoise) -> PlainDict:
    return {one.name: getattr(chart, one.name) for one in fields(chart) if one.name != "sde"}


def _with_sde(problem: Problem, sde: SDE, domain: Box | None, stops: list[float]) -> Problem:
    """Without the checks of a new problem, which the given one has passed."""
    changed = copy.copy(problem)
    changed.sde, changed.domain, changed.extension = sde, domain, sde.make_extension()
    changed.breakpoints = stops
    return changed


def in_flow_coordinates(problem: Problem, coordinates: FlowCoordinates) -> Problem:
    sde = (Diffusing if coordinates.noise else AtRest)(problem, coordinates)
    return _with_sde(problem, sde, None, coordinates.breakpoints)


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
        step = _WITNESS_STEP * self.coordinates.short_step
        return self.original.sde.as_written().behind(self.coordinates.chart, step)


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
        x = self.sde.coordinates.chart.inverse(z, at(z, times))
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
        looks = self._coordinates.flow.looks
        rows = torch.linspace(0, len(looks) - 1, _WEIGHT_TIMES).round().long()
        worst = looks.new_tensor([self._coordinates.misfit.worst_time])
        return torch.cat([looks[rows], worst]).unique()

    def flown(self, frame: Frame, x: Particles, times: Vector) -> SliceStates:
        return Stepping.flown(self, frame, x, times)

    def paths(self, size: int, times: Times, generator: torch.Generator) -> Iterator[Particles]:
        chart, first = self._coordinates.chart, self.problem.initial.draw(size, generator)
        true = carried(self._coordinates.flow.refined().carry, first, times)
        for time, x in zip(times.tolist(), true, strict=True):
            z = chart.forward_from(x, at(x, time), first)
            # The measures have no place for a path that is lost. ε(t) counts it in full.
            yield z.where(z.isfinite().all(1, keepdim=True), first)

    def least_weights(
        self,
        density: AlongPaths,
        size: int,
        generator: torch.Generator,
    ) -> Iterator[Vector]:
        """W = p̂/p in x, where Liouville's formula gives p. It is 0 where T has no inverse."""
        chart, times = self._coordinates.chart, self.weight_times
        first = self.problem.initial.draw(size, generator)
        log_start, true = self.problem.initial.log_prob(first), self._coordinates.flow.refined()

        def log_weight(time: Tensor, x: Particles, log_volume: ParticleValues) -> Vector:
            z = chart.forward(x, t := at(x, time))
            z = z.where((found := z.isfinite().all(1))[:, None], first)
            logs = density.log_density(time, z) - chart.log_jacobian(z, t) + log_volume - log_start
            return logs.where(found & ~logs.isnan(), -torch.inf)

        def log_weights() -> Iterator[Vector]:
            looks, sound = self._coordinates.flow.looks, torch.ones(size, dtype=torch.bool)
            stops = torch.cat([looks, times]).unique()
            paths = flown(true.carry_with_volume, first, stops)
            for time, (x, log_volume) in zip(stops, paths, strict=True):
                # A path that meets another divergence than the flow takes counts in full.
                sound &= true.has_its_divergence(x, at(x, time))
                if time in times:
                    yield log_weight(time, x, log_volume).where(sound, -torch.inf)

        return least_at_ends(log_weights())


class Diffusing(AtRest):
    """dz = G ∘ dW + a dt, in Itô's form."""

    @property
    def noise(self) -> PolynomialNoise:
        return cast(PolynomialNoise, self.coordinates.noise)

    def drift(self, x: States, t: Values) -> States:
        return self.noise.terms(x, t)[1]

    def drift_and_divergence(self, x: States, t: Values) -> tuple[States, Values]:
        return self.drift(x, t), at(x, 0.0)

    def diffusion(self, x: States, t: Values) -> Matrices:
        return self.noise.columns(x, t)[..., :-1]

    def make_flow(self) -> Flow:
        return _Diffusion(self)


class _Diffusion(_Rest):
    """Its drift is only what noise induces, so one evaluation serves a step."""

    sde: Diffusing

    def carry(self, x: Particles, start: float, end: float) -> Particles:
        return x + (end - start) * self.sde.drift(x, at(x, (start + end) / 2))

    def carry_with_volume(
        self, x: Particles, start: float, end: float
    ) -> tuple[Particles, ParticleValues]:
        velocity, _, decay = self.coefficients(x, at(x, (start + end) / 2))
        return x + (end - start) * velocity, (end - start) * decay

    def coefficients(self, x: States, t: Values) -> tuple[States, Matrices, Values]:
        noise, _, velocity, decay = self.sde.noise.terms(x, t)
        return velocity, noise, decay

    def noise_terms(self, x: States, t: Values) -> tuple[Vectors, States, Values]:
        """`Diffusing` gives the divergence of its drift as 0, so the last term holds all of c."""
        noise, drift, velocity, decay = self.sde.noise.terms(x, t)
        return noise, drift - velocity, -2 * decay

    def stepping(self, problem: Problem) -> Stepping:
        """The clock is shared evenly by the integrator's steps and the growth of the variance."""
        nodes, generator = subdivided(self.sde.coordinates.flow.nodes, 4), stream(0, "pilot")
        first = problem.initial.draw(_CHECKED_PATHS, generator)
        growth = 2 * log_spread(torch.stack([*self.sde.noise.paths(first, nodes, generator)]))
        growth = (growth - growth[0]).cummax(0).values
        z = problem.initial.draw(_CHECKED_PATHS, generator)
        held = z.expand(len(nodes) - 1, -1, -1)
        white = whiteners(z) @ self.sde.diffusion(held, at(held, (nodes[1:] + nodes[:-1]) / 2))
        # Sampling noise hides a growth of under a tenth, which the start's own spread gives.
        plain = float(white.square().sum((2, 3)).mean(1) @ nodes.diff())
        strength = plain if plain < 1 else max(float(growth[-1]), 1.0)
        shares = torch.linspace(0, 1, len(nodes)) + growth / max(float(growth[-1]), 1.0)
        clock = Clock.paced(nodes, shares, self.sde.coordinates.breakpoints)
        wanted = min(max(strength / _NOISE_PER_STEP, len(nodes) / 4), _MOST_STEPS)
        steps = max(2 ** math.ceil(math.log2(wanted)), STEPS_PER_CELL * clock.cells)
        return _DiffusingPaths(problem, Forcing(clock), steps, strength, self._check)


class _DiffusingPaths(Stepping):
    @property
    def jumps(self) -> Sequence[float]:
        return self.problem.breakpoints or ()

    def paths(self, size: int, times: Times, generator: torch.Generator) -> Iterator[Particles]:
        first = self.problem.initial.draw(size, generator)
        return cast(Diffusing, self.problem.sde).noise.paths(first, times, generator)


class _AtRestExtension(Extension):
    needs_mixture = True

    def __init__(self, sde: AtRest) -> None:
        self.sde, own = sde, sde.original.extension
        self.cartesian_chart, self.labels = own.cartesian_chart, own.labels

    def exact_density(self, initial: Density) -> Field | None:
        """Liouville's, along paths that take half the integrator's step. Not under any noise."""
        if self.sde.coordinates.has_noise:
            return None
        chart, true = self.sde.coordinates.chart, self.sde.coordinates.flow.refined()

        def density(z: States, t: Values) -> Values:
            first, shrinking = true.carry_with_checked_volume(chart.inverse(z, t), t, 0.0)
            logs = initial.log_prob(first) + shrinking + chart.log_jacobian(z, t)
            return logs.exp().nan_to_num(0.0, 0.0)

        return density

    def linearised_mixtures(self) -> Callable[[Times], list[GaussianMixture]]:
        start, noise = self.sde.original.initial.as_mixture(), self.sde.coordinates.noise
        if noise is None:
            return lambda times: [start] * len(times)
        return lambda times: noise.spread(start, times)

    def marginals(self, dimension: int, asked: list[list[int]] | None) -> list[Projection]:
        """Those of z are none of x."""
        return []

    def files(self) -> dict[str, Callable[["Solution"], str]]:
        return self.sde.original.extension.files()


@dataclass(eq=False)
class _Integrated(SDE):
    sde: SDE
    coordinates: FlowCoordinates

    def __post_init__(self) -> None:
        x = (
            torch.from_numpy(self.coordinates.domain.lower + self.coordinates.domain.upper)[None]
            / 2
        )
        t = at(x, 0.0)
        # Noise that is faint on usual paths may be strong on rare ones, unless it is additive.
        varies = self.sde.diffusion(x, t).shape[-1] and reads_state(self.sde.diffusion, x, t)
        self.keeps_noise = bool(self.coordinates.noise or varies)

    def drift(self, x: States, t: Values) -> States:
        return self.sde.drift(x, t)

    def diffusion(self, x: States, t: Values) -> Matrices:
        return self.sde.diffusion(x, t) if self.keeps_noise else super().diffusion(x, t)

    def make_flow(self) -> Flow:
        return _IntegratedFlow(self, self.coordinates)


class _IntegratedFlow(Flow):
    cost = 4

    def __init__(self, sde: SDE, coordinates: FlowCoordinates) -> None:
        super().__init__(sde)
        self._flow = coordinates.flow
        self.longest_step = 2 * _CROSSING_STEP * coordinates.short_step

    def carry(self, x: Particles, start: float, end: float) -> Particles:
        return self._flow.carry(x, start, end)

    def carry_with_volume(
        self, x: Particles, start: float, end: float
    ) -> tuple[Particles, ParticleValues]:
        return self._flow.carry_with_volume(x, start, end)

    def stepping(self, problem: Problem) -> Stepping:
        kind = BoundedStepping if cast(_Integrated, self.sde).keeps_noise else ExactStepping
        # The run has checked the drift along these paths.
        return kind.of(problem, lambda *_: None)
