"""Orbits: forces, charts and the SDE that joins them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lightning_fp.orbits.coordinates import Cartesian, OrbitChart, RotatingSpherical
from lightning_fp.orbits.drag import Drag
from lightning_fp.orbits.elements import Equinoctial, ModifiedEquinoctial
from lightning_fp.orbits.forces import J2, Force, Thrust, TwoBody
from lightning_fp.orbits.generalised import GeneralisedEquinoctial
from lightning_fp.orbits.orbit import Orbit

if TYPE_CHECKING:
    from lightning_fp.environment.atmosphere import AtmosphericDrag
    from lightning_fp.environment.gravity import Geopotential, Moon, Relativity, SolidTides, Sun
    from lightning_fp.environment.sunlight import RadiationPressure
    from lightning_fp.satellites.orbit_problem import OrbitProblem
    from lightning_fp.satellites.real_problem import RealOrbitProblem
    from lightning_fp.satellites.tube import NominalOffsets, Tube

# Public here, though they are built on this package.
_ELSEWHERE = {
    "OrbitProblem": "satellites.orbit_problem",
    "RealOrbitProblem": "satellites.real_problem",
    **dict.fromkeys(["NominalOffsets", "Tube"], "satellites.tube"),
    **dict.fromkeys(
        ["Geopotential", "Sun", "Moon", "SolidTides", "Relativity"], "environment.gravity"
    ),
    "RadiationPressure": "environment.sunlight",
    "AtmosphericDrag": "environment.atmosphere",
}


def __getattr__(name: str) -> Any:
    if name not in _ELSEWHERE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"lightning_fp.{_ELSEWHERE[name]}"), name)


__all__ = [
    "J2",
    "AtmosphericDrag",
    "Cartesian",
    "Drag",
    "Equinoctial",
    "Force",
    "GeneralisedEquinoctial",
    "Geopotential",
    "ModifiedEquinoctial",
    "Moon",
    "NominalOffsets",
    "Orbit",
    "OrbitChart",
    "OrbitProblem",
    "RadiationPressure",
    "RealOrbitProblem",
    "Relativity",
    "RotatingSpherical",
    "SolidTides",
    "Sun",
    "Thrust",
    "Tube",
    "TwoBody",
]
