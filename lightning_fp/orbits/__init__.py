"""Orbits: forces, charts and the SDE that joins them."""

from lightning_fp.orbits.charts import Cartesian, OrbitChart, RotatingSpherical
from lightning_fp.orbits.drag import Drag
from lightning_fp.orbits.elements import Equinoctial, ModifiedEquinoctial
from lightning_fp.orbits.forces import J2, Force, Thrust, TwoBody
from lightning_fp.orbits.generalised import GeneralisedEquinoctial
from lightning_fp.orbits.orbit import Orbit
from lightning_fp.orbits.problem import OrbitProblem

__all__ = [
    "J2",
    "Cartesian",
    "Drag",
    "Equinoctial",
    "Force",
    "GeneralisedEquinoctial",
    "ModifiedEquinoctial",
    "Orbit",
    "OrbitChart",
    "OrbitProblem",
    "RotatingSpherical",
    "Thrust",
    "TwoBody",
]
