"""The problem that a request describes."""

from dataclasses import asdict

from lightning_fp.messages.request import Request
from lightning_fp.orbits.drag import Drag
from lightning_fp.orbits.forces import J2, Force, Thrust, TwoBody
from lightning_fp.satellites.orbit_problem import OrbitProblem


def problem_of(request: Request) -> OrbitProblem:
    forces: list[Force] = [TwoBody(), *[J2()] * request.oblate]
    if request.ballistic_coefficient is not None:
        forces.append(Drag(request.ballistic_coefficient))
    if request.thrust is not None:
        forces.append(Thrust(request.thrust))
    message, noise = request.message, 0.0 if request.noise is None else request.noise
    return OrbitProblem(
        message.state, message.covariance, request.horizon, forces, noise, asdict(request.ephemeris)
    )
