"""A satellite's SDE over many revolutions, in offsets from its nominal orbit."""

import copy
import math
from functools import partial

import torch
from torch import Tensor

from lightning_fp.errors import InputError
from lightning_fp.moved import former_name
from lightning_fp.numerics.whitening import gap_in_deviations
from lightning_fp.problems.coefficients import at, noise_matrix
from lightning_fp.problems.flows import Flow
from lightning_fp.problems.path_checks import check_along_paths
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import Written
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.exact_stepping import BoundedStepping, ExactStepping
from lightning_fp.simulation.flow_map import FlowMap
from lightning_fp.simulation.forcing import first_unresolved
from lightning_fp.simulation.paths import CarryWithVolume
from lightning_fp.simulation.stepping import Stepping
from lightning_fp.space.forces.basic import J2, Force, Thrust, TwoBody
from lightning_fp.space.forces.drag import Drag
from lightning_fp.space.forces.real_force import RealForce
from lightning_fp.space.mechanics.orbit import Orbit
from lightning_fp.space.satellites.cartesian_sde import CartesianSDE
from lightning_fp.space.satellites.element_flow import ElementFlow
from lightning_fp.space.satellites.nominal_orbit import NominalOffsets
from lightning_fp.tensors import (
    Matrices,
    Matrix,
    Particles,
    ParticleValues,
    SliceStates,
    SliceValues,
    States,
    Times,
    Values,
    Vector,
)

# In standard deviations, over the whole horizon.
_SHORT_STEP_ERROR = 1e-3
# In pieces of the nominal orbit. It is a sixth of a radian at perigee, or less.
_CARTESIAN_STEP = 0.4
# More do not fit the processor's cache.
_PATHS_AT_ONCE, _POINTS_AT_ONCE = 2048, 4096
# Twice the most chords that the checks try at one time.
_CHECKED_PATHS = 512


def in_words(forces: list[str], noise: list[float]) -> str:
    return ", ".join(forces + [f"white noise of {noise} m/s^1.5 along R, T and N"] * any(noise))


def model_summary(forces: str) -> list[str]:
    return [
        f"Forces: {forces}. The bounds do not cover other forces, nor an error in these or in the "
        "initial covariance.",
        "Coordinates: generalised equinoctial elements, as offsets from the nominal orbit.",
    ]


def users_own(forces: list[Force]) -> list[Force]:
    """Those of which it is not known how they change in time."""
    known = (TwoBody, J2, Drag, Thrust)
    return [one for one in forces if type(one) not in known and not isinstance(one, RealForce)]


def check_resolved(
    forces: list[Force], clock: Clock, nodes: Vector, x: SliceStates, step: float
) -> None:
    """That such steps follow the forces, as the Cartesian states x at the `nodes` feel them."""
    if (time := first_unresolved(CartesianSDE(forces, []), clock, nodes, x, step)) is not None:
        raise InputError(
            f"a force switches or changes too fast near t = {time:.6g} for an OrbitProblem, "
            "whose steps would pass over it. End the horizon before that, give a manoeuvre as a "
            "Burn of a RealOrbitProblem, or write the problem as an Orbit in a Problem, which "
            "takes `breakpoints`"
        )


def check_forces(
    forces: list[Force], stepping: Stepping, nodes: Vector, times: Times, clouds: SliceStates
) -> None:
    """A user's own forces are checked alone, so that gravity does not hide their flaws."""
    if not (added := users_own(forces)):
        return
    problem, users_part, z = stepping.problem, CartesianSDE(added, []), clouds[:, :_CHECKED_PATHS]
    written = problem.sde.as_written()
    assert written.step is not None
    x = written.from_state(z, at(z, nodes))
    check_along_paths(users_part, times, x, problem.horizon)
    check_resolved(added, stepping.clock, nodes, x, written.step)


class Satellite(Orbit):
    """Motion under `forces`, and white accelerations of strengths `noise` along R, T and N.

    The noise enters the elements by Gauss's equations. Terms of second order in it are left out:
    they are smaller by the ratio of the velocity that it adds to the orbital speed.

    The integrator is set by trying it on the paths from `samples` up to `horizon`.
    """

    chart: NominalOffsets
    ripple_time = former_name("longest_step")

    def __init__(
        self,
        forces: list[Force],
        chart: NominalOffsets,
        noise: list[float],
        samples: Particles,
        horizon: float,
    ) -> None:
        super().__init__(forces, chart)
        # A step of `longest_step` resolves the oscillations of the noise.
        self.noise, self.longest_step = noise, 2 * chart.nominal_orbit.length
        self._driven = [axis for axis, strength in enumerate(noise) if strength]
        self._flow = SatelliteFlow(self, samples, horizon)

    def make_flow(self) -> "SatelliteFlow":
        return self._flow

    @property
    def is_deterministic(self) -> bool:
        return not self._driven

    def forces_in_words(self) -> str:
        return in_words([*map(repr, self.forces)], self.noise)

    def summary(self) -> list[str]:
        return model_summary(self.forces_in_words())

    def cartesian(self, z: Particles, t: ParticleValues) -> Particles:
        return self.chart.inverse(z, t)

    def as_written(self) -> Written:
        step = _CARTESIAN_STEP * self.chart.nominal_orbit.length
        cartesian = CartesianSDE(self.forces, self.noise)
        return Written(cartesian, self.chart.inverse, self.chart.forward_near, step)

    def diffusion(self, x: States, t: Values) -> Matrices:
        if not self._driven:
            return super().diffusion(x, t)
        return (self.chart.response(x, t) * x.new_tensor(self.noise))[..., self._driven]

    def _drift_and_divergence(
        self, z: Particles, t: ParticleValues
    ) -> tuple[Particles, ParticleValues]:
        """By Liouville: the Cartesian divergence, less the rates of both charts' log Jacobians."""
        chart = self.chart.elements
        rates_of = partial(chart.drift, t=t, forces=self.forces)
        x, rates, drift, growth = self.chart.nominal_orbit.carried(z, t, rates_of)
        cartesian = chart.cartesian_divergence(x, t, self.forces)
        return drift, cartesian - growth - chart.log_jacobian_rate(x, t, rates)

    @torch.no_grad()
    def drift_and_divergence(self, x: States, t: Values) -> tuple[States, Values]:
        chunks = x.reshape(-1, 6).split(_POINTS_AT_ONCE), t.reshape(-1).split(_POINTS_AT_ONCE)
        drifts, divergences = zip(*map(self._drift_and_divergence, *chunks), strict=True)
        return torch.cat(drifts).view(x.shape), torch.cat(divergences).view(t.shape)


class SatelliteFlow(Flow):
    """Accurate over any span, since steps that suit the density would alias the oscillations."""

    sde: Satellite
    cost = 4

    def __init__(self, sde: Satellite, samples: Particles, horizon: float) -> None:
        """The integrator is set by trying it on the paths from `samples` up to `horizon`."""
        super().__init__(sde)
        self.longest_step = sde.longest_step
        first = sde.chart.nominal_orbit.inverse(samples, at(samples, 0.0))
        self.of_elements = ElementFlow.suited_to(sde.chart, sde.forces, first, horizon)
        # Noise takes many short steps. Those up to this length take one evaluation of the drift.
        self._short_step = 0.0
        self._far: CarryWithVolume = self._integrated
        noisy = not sde.is_deterministic
        if noisy and self._error_of_short_steps(samples, horizon) < _SHORT_STEP_ERROR:
            self._short_step = sde.longest_step

    def _error_of_short_steps(self, z: Particles, horizon: float) -> float:
        steps, exact = math.ceil(horizon / self.sde.longest_step), self.carry(z, 0.0, horizon)
        for done in range(steps):
            z = z + horizon / steps * self.sde.drift(z, at(z, (done + 0.5) * horizon / steps))
        return gap_in_deviations(z, exact)

    def map_about(self, centre: Vector, root: Matrix, horizon: float) -> None:
        """From now on, states that started near this Gaussian may take a `FlowMap`."""
        self._far = FlowMap(self._integrated, centre, root, horizon)

    def plain(self) -> "SatelliteFlow":
        flow = copy.copy(self)
        flow._far = self._integrated
        return flow

    @torch.no_grad()
    def _integrated(
        self, x: Particles, start: float, end: float
    ) -> tuple[Particles, ParticleValues]:
        chart, parts = self.sde.chart, []
        for z in x.split(_PATHS_AT_ONCE):
            first, before = chart.nominal_orbit.linearised(z, at(z, start))
            last, log_growth = self.of_elements(first, start, end)
            log_growth += chart.log_volume(first, before, at(z, start))
            z = chart.nominal_orbit.forward(last, at(z, end))
            parts.append((z, log_growth - chart.log_jacobian(z, at(z, end))))
        states, changes = zip(*parts, strict=True)
        return torch.cat(states), torch.cat(changes)

    def carry(self, x: Particles, start: float, end: float) -> Particles:
        if abs(end - start) <= self._short_step:
            return x + (end - start) * self.sde.drift(x, at(x, (start + end) / 2))
        return self._far(x, start, end)[0]

    def carry_with_volume(
        self, x: Particles, start: float, end: float
    ) -> tuple[Particles, ParticleValues]:
        if abs(end - start) <= self._short_step:
            drift, expansion = self.sde.drift_and_divergence(x, at(x, (start + end) / 2))
            return x + (end - start) * drift, (end - start) * expansion
        return self._far(x, start, end)

    def noise_terms(
        self, x: SliceStates, t: SliceValues
    ) -> tuple[Matrices, Tensor | float, Tensor | float]:
        """The noise is taken as locally constant."""
        return noise_matrix(self.sde, x, t), 0.0, 0.0

    def stepping(self, problem: Problem) -> Stepping:
        kind = ExactStepping if self.sde.is_deterministic else BoundedStepping
        return kind.of(problem, self._check)

    def _check(self, stepping: Stepping, nodes: Vector, times: Times, clouds: SliceStates) -> None:
        check_forces(self.sde.forces, stepping, nodes, times, clouds)
        self.of_elements.check_settled()
