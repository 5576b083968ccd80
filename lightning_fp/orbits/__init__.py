"""Orbits: forces, charts and the SDE that joins them."""

from lightning_fp.orbits.charts import Cartesian, OrbitChart, RotatingSpherical
from lightning_fp.orbits.elements import Equinoctial, ModifiedEquinoctial
from lightning_fp.orbits.forces import J2, Force, Thrust, TwoBody
from lightning_fp.orbits.orbit import Orbit

__all__ = [
    "J2",
    "Cartesian",
    "Equinoctial",
    "Force",
    "ModifiedEquinoctial",
    "Orbit",
    "OrbitChart",
    "RotatingSpherical",
    "Thrust",
    "TwoBody",
]
