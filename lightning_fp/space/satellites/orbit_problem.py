"""An Earth satellite's state and covariance, as a problem that can run for days."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.errors import InputError, brief
from lightning_fp.inputs.arguments import as_array, positive
from lightning_fp.numerics.randomness import stream
from lightning_fp.plain import PlainDict
from lightning_fp.problems.change_of_variables import MappedDensity
from lightning_fp.problems.chart import linearised
from lightning_fp.problems.coefficients import at, at_time
from lightning_fp.problems.densities import Gaussian, GaussianMixture, tensors_of
from lightning_fp.problems.problem import Problem
from lightning_fp.simulation.clock import Clock
from lightning_fp.space.forces.basic import J2, Force, TwoBody
from lightning_fp.space.forces.drag import LOWEST_ALTITUDE, altitude
from lightning_fp.space.mechanics.generalised import GeneralisedEquinoctial
from lightning_fp.space.messages.ephemeris import Ephemeris
from lightning_fp.space.messages.request import checked_horizon
from lightning_fp.space.satellites.default_settings import nonlinearity
from lightning_fp.space.satellites.extension import NAMES, UNITS, SatelliteExtension
from lightning_fp.space.satellites.nominal_integration import (
    DEVIATIONS,
    largest_lead,
    nominal_orbit_of,
)
from lightning_fp.space.satellites.nominal_orbit import NominalOffsets
from lightning_fp.space.satellites.satellite import Satellite, check_resolved, users_own
from lightning_fp.tensors import Vector

# The velocity that noise may add, as a share of the orbital speed. See `Satellite`.
MAX_NOISE = 1e-4
# The elements are singular at an inclination of 180°, so past 150° the orbit is turned over.
_RETROGRADE_COSINE = math.cos(math.radians(150))
_TRIAL_PATHS = 32  # A budget: the paths that try the integrator.
_TRIAL_TIMES = 17  # A budget: the places along the orbit at which a force is watched in time.


class OrbitProblem(Problem):
    """The covariance is mapped linearly into generalised equinoctial elements, and Gaussian there.

    >>> covariance = np.diag([100, 100, 100, 0.01, 0.01, 0.01])
    >>> lfp.orbits.OrbitProblem([7e6, 0, 0, 0, 7546, 0], covariance, horizon=600).dimension
    6

    Args:
        state: Position and velocity in an inertial frame, in m and m/s.
        covariance: Their (6, 6) covariance.
        horizon: In seconds.
        forces: All the forces, the point mass included. By default that and J2.
        noise: The strength of a white acceleration along R, T and N, in m/s^1.5.
        ephemeris: The arguments of an `Ephemeris`. With them, a run writes an OEM.
    """

    sde: Satellite

    def __init__(
        self,
        state: Any,
        covariance: Any,
        horizon: float,
        forces: list[Force] | None = None,
        noise: Any = 0.0,
        ephemeris: PlainDict | None = None,
    ) -> None:
        horizon = self._take(state, covariance, horizon, forces, noise, ephemeris)
        # p₀, in the elements themselves.
        elements, self.gaussian = gaussian_in_elements(self.state, self.covariance, self.forces)
        mean = torch.from_numpy(self.gaussian.mean)
        lead = largest_lead(elements.mu, self.gaussian, horizon, max(self.noise))
        nominal_orbit = nominal_orbit_of(elements, self.forces, mean, horizon, lead, horizon)
        initial = MappedDensity(self.gaussian, nominal_orbit)
        samples = initial.draw(_TRIAL_PATHS, stream(0, "integrator"))
        offsets = NominalOffsets(elements, nominal_orbit)
        sde = Satellite(self.forces, offsets, self.noise, samples, horizon)
        if sde.is_deterministic:
            _, (centre,), (root,) = tensors_of(initial.as_mixture())
            sde.make_flow().map_about(centre, root, horizon)
        super().__init__(sde, initial, horizon, None, NAMES, UNITS, "s")
        self.extension = SatelliteExtension(self)

    def _take(
        self,
        state: ArrayLike,
        covariance: ArrayLike,
        horizon: float,
        forces: list[Force] | None,
        noise: ArrayLike,
        ephemeris: PlainDict | None,
    ) -> float:
        """Checks and keeps the arguments, and returns the horizon."""
        given = definite_gaussian(state, covariance)
        if given.dimension != 6:
            raise InputError(f"state must have six numbers, not {given.dimension}")
        horizon = checked_horizon(positive(horizon, "horizon"))
        self.state, self.covariance = given.means[0], given.covariances[0]
        self.forces: list[Force] = [TwoBody(), J2()] if forces is None else list(forces)
        self.ephemeris: PlainDict | None = ephemeris
        if ephemeris is not None:
            Ephemeris(**ephemeris).times(horizon)
        elements, gaussian = gaussian_in_elements(self.state, self.covariance, self.forces)
        self.noise = _checked_noise(noise, horizon, (elements.mu * gaussian.mean[0]) ** (1 / 3))
        # Lines for the summary, from whoever made the problem.
        self.remarks: list[str] = []
        return horizon

    def check_own_forces(self) -> None:
        """Refuses a user's force with a pulse or a switch that the steps would pass over."""
        if not (forces := users_own(self.forces)):
            return
        nodes = torch.linspace(0, self.horizon, _TRIAL_TIMES, dtype=torch.float64)
        z = self.initial.draw(_TRIAL_PATHS, stream(0, "integrator"))
        x = torch.stack([self.sde.cartesian(z, at(z, time)) for time in nodes.tolist()])
        check_resolved(forces, Clock(self.horizon), nodes, x, self.sde.longest_step / 2)

    def nonlinearity(self) -> float:
        """How far p₀ is from a Gaussian, in log density, or the flow from linear, in deviations."""
        return nonlinearity(self)

    def summary(self) -> list[str]:
        labels = [] if self.ephemeris is None else Ephemeris(**self.ephemeris).summary()
        return [*labels, *super().summary(), *self.remarks]


def definite_gaussian(state: ArrayLike, covariance: ArrayLike) -> GaussianMixture:
    """An orbit's covariance may be as thin as rounding allows, but not flat."""
    given = Gaussian(state, covariance)
    return GaussianMixture(given.weights, given.means, given.covariances)


def gaussian_in_elements(
    state: VectorArray, covariance: MatrixArray, forces: list[Force]
) -> tuple[GeneralisedEquinoctial, GaussianMixture]:
    """The elements that suit the orbit, and the covariance mapped linearly into them."""
    elements = _elements_for(state, forces)
    gaussian = linearised(definite_gaussian(state, covariance), at_time(elements.forward, 0.0))
    _check_closed(torch.from_numpy(gaussian.mean), gaussian.covariance.diagonal() ** 0.5)
    return elements, gaussian


def _elements_for(state: VectorArray, forces: list[Force]) -> GeneralisedEquinoctial:
    masses = [force for force in forces if isinstance(force, TwoBody)]
    if len(masses) != 1 or not all(isinstance(force, Force) for force in forces):
        raise InputError(f"forces must be Force objects with one TwoBody, not {brief(forces)}")
    mu, position, velocity = masses[0].mu, state[:3], state[3:]
    if not (height := float(altitude(torch.from_numpy(position)))) >= LOWEST_ALTITUDE:
        raise InputError(f"the object has re-entered: its altitude is {height / 1e3:.4g} km")
    speed, escape = np.linalg.norm(velocity), math.sqrt(2 * mu / np.linalg.norm(position))
    if speed >= escape:
        raise InputError(
            f"the object escapes: its speed is {speed:.6g} m/s, and {escape:.6g} is enough"
        )
    normal = np.cross(position, velocity)
    if np.linalg.norm(normal) < 1e-3 * escape * np.linalg.norm(position):
        raise InputError("the object re-enters: it moves straight up or down")
    retrograde = bool(normal[2] < _RETROGRADE_COSINE * np.linalg.norm(normal))
    oblate = next((force for force in forces if type(force) is J2), J2(j2=0.0))
    return GeneralisedEquinoctial(mu, oblate.radius, oblate.j2 * oblate.mu / mu, retrograde)


def _check_closed(mean: Vector, spread: VectorArray) -> None:
    eccentricity = mean[1:3].norm() + DEVIATIONS * max(spread[1:3])
    if not (mean[0] > DEVIATIONS * spread[0] and eccentricity < 1):
        raise InputError(
            f"the covariance is too wide: within {DEVIATIONS} standard deviations the object "
            "escapes or re-enters"
        )


def _checked_noise(noise: ArrayLike, horizon: float, speed: float) -> list[float]:
    strengths = as_array(noise, "noise").ravel()
    if strengths.size not in (1, 3) or strengths.min() < 0:
        raise InputError(
            f"noise must be one or three numbers that are not negative, not {brief(noise)}"
        )
    if strengths.max() > (most := MAX_NOISE * speed / horizon**0.5):
        raise InputError(f"noise must be at most {most:.2g} m/s^1.5 for this orbit and duration")
    return np.broadcast_to(strengths, 3).tolist()
