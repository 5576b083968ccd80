"""The problem that a request describes."""

from dataclasses import asdict
from typing import Any

from lightning_fp.environment import gravity
from lightning_fp.environment.atmosphere import AtmosphericDrag
from lightning_fp.environment.real_force import RealForce
from lightning_fp.environment.sunlight import RadiationPressure
from lightning_fp.messages.request import Request
from lightning_fp.orbits.drag import Drag
from lightning_fp.orbits.forces import J2, Force, Thrust, TwoBody
from lightning_fp.satellites.orbit_problem import OrbitProblem
from lightning_fp.satellites.real_problem import RealOrbitProblem

_WITHOUT_A_VALUE: dict[str, Any] = {
    "sun": gravity.Sun,
    "moon": gravity.Moon,
    "tides": gravity.SolidTides,
    "relativity": gravity.Relativity,
}


def forces_of(request: Request) -> list[Force]:
    names, message = request.forces, request.message
    date = message.start.texts("UTC", [0.0])[0], message.frame
    forces: list[Force] = [TwoBody(), *[J2()] * request.oblate]
    if "geopotential" in names:
        degree: Any = {} if request.degree is None else {"degree": request.degree}
        forces = [TwoBody(gravity.FIELD_MU), gravity.Geopotential(*date, **degree)]
    forces += [kind(*date) for name, kind in _WITHOUT_A_VALUE.items() if name in names]
    if (radiation := request.radiation_coefficient) is not None:
        forces.append(RadiationPressure(*date, coefficient=radiation))
    if (drag := request.ballistic_coefficient) is not None:
        forces.append(
            AtmosphericDrag(*date, coefficient=drag, space_weather=request.space_weather)
            if "nrlmsise" in names
            else Drag(drag)
        )
    return forces + ([] if request.thrust is None else [Thrust(request.thrust)])


def problem_of(request: Request) -> OrbitProblem:
    forces, noise = forces_of(request), 0.0 if request.noise is None else request.noise
    start = request.message.state, request.covariance, request.horizon
    if request.burns or request.uncertain or any(isinstance(one, RealForce) for one in forces):
        return RealOrbitProblem(
            *start, forces, noise, asdict(request.ephemeris), request.burns, request.uncertain
        )
    return OrbitProblem(*start, forces, noise, asdict(request.ephemeris))
