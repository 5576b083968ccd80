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
    from lightning_fp.satellites.orbit_problem import OrbitProblem
    from lightning_fp.satellites.tube import NominalOffsets, Tube

# Public here, though they are built on this package.
_IN_SATELLITES = {"OrbitProblem": "orbit_problem", "NominalOffsets": "tube", "Tube": "tube"}


def __getattr__(name: str) -> Any:
    if name not in _IN_SATELLITES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"lightning_fp.satellites.{_IN_SATELLITES[name]}"), name)


__all__ = [
    "J2",
    "Cartesian",
    "Drag",
    "Equinoctial",
    "Force",
    "GeneralisedEquinoctial",
    "ModifiedEquinoctial",
    "NominalOffsets",
    "Orbit",
    "OrbitChart",
    "OrbitProblem",
    "RotatingSpherical",
    "Thrust",
    "Tube",
    "TwoBody",
]
