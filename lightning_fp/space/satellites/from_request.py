"""The problem that a request describes."""

from dataclasses import asdict

from lightning_fp.plain import PlainDict
from lightning_fp.space.forces import gravity
from lightning_fp.space.forces.atmosphere import AtmosphericDrag
from lightning_fp.space.forces.basic import J2, Force, Thrust, TwoBody
from lightning_fp.space.forces.drag import Drag
from lightning_fp.space.forces.radiation_pressure import RadiationPressure
from lightning_fp.space.forces.real_force import RealForce
from lightning_fp.space.messages.request import Request
from lightning_fp.space.satellites.orbit_problem import OrbitProblem
from lightning_fp.space.satellites.real_problem import RealOrbitProblem

_WITHOUT_A_VALUE: PlainDict = {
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
        degree: PlainDict = {} if request.degree is None else {"degree": request.degree}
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
