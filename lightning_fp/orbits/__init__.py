"""Orbits: forces, charts and the problems that join them. They are defined in `space`."""

from lightning_fp.space import contracts as _contracts  # noqa: F401 (it registers them)
from lightning_fp.space.forces.atmosphere import AtmosphericDrag
from lightning_fp.space.forces.basic import J2, Force, Thrust, TwoBody
from lightning_fp.space.forces.drag import Drag
from lightning_fp.space.forces.gravity import Geopotential, Moon, Relativity, SolidTides, Sun
from lightning_fp.space.forces.radiation_pressure import RadiationPressure
from lightning_fp.space.forces.real_force import RealForce
from lightning_fp.space.mechanics.coordinates import Cartesian, OrbitChart, RotatingSpherical
from lightning_fp.space.mechanics.elements import Equinoctial, ModifiedEquinoctial
from lightning_fp.space.mechanics.generalised import GeneralisedEquinoctial
from lightning_fp.space.mechanics.orbit import Orbit
from lightning_fp.space.mechanics.three_body import ThreeBody
from lightning_fp.space.satellites.nominal_orbit import NominalOffsets, NominalOrbit
from lightning_fp.space.satellites.nominal_orbit import NominalOrbit as Tube
from lightning_fp.space.satellites.orbit_problem import OrbitProblem
from lightning_fp.space.satellites.real_problem import RealOrbitProblem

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
    "NominalOrbit",
    "Orbit",
    "OrbitChart",
    "OrbitProblem",
    "RadiationPressure",
    "RealForce",
    "RealOrbitProblem",
    "Relativity",
    "RotatingSpherical",
    "SolidTides",
    "Sun",
    "ThreeBody",
    "Thrust",
    "Tube",
    "TwoBody",
]
