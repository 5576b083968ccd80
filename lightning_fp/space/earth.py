"""The Earth's constants, and its gravity up to J2 in NumPy, in SI units."""

import numpy as np

from lightning_fp.arrays import Array

EARTH_MU = 3.986004418e14  # In m³/s², from WGS 84.
EARTH_RADIUS = 6378137.0  # At the equator, in m, from WGS 84.
EARTH_J2 = 1.08262668e-3  # From EGM96.
EARTH_ROTATION = 7.292115146707e-5  # In rad/s: the rate of the IERS's Earth rotation angle.


J2_STRENGTH = EARTH_MU * EARTH_J2 * EARTH_RADIUS**2 / 2  # In m⁵/s².


def inner(first: Array, second: Array) -> Array:
    """(..., 3) → (..., 1)."""
    return np.einsum("...i,...i->...", first, second)[..., None]


def gravity_at(position: Array, mu: float, strength: float) -> Array:
    """The acceleration from a point mass, and from an oblateness whose `strength` is μ J₂ R²/2."""
    squared = inner(position, position)
    scale = -3 * strength / (squared * squared * np.sqrt(squared))
    push = position * (scale * (1 - 5 * position[..., 2:] ** 2 / squared))
    push[..., 2:] += 2 * scale * position[..., 2:]
    return push - position * (mu / (squared * np.sqrt(squared)))


def energies(states: Array) -> Array:
    """(..., 6) → (..., 2): the energy of a unit mass without J2, and with it."""
    r = np.linalg.norm(states[..., :3], axis=-1, keepdims=True)
    bulge = J2_STRENGTH / r**3 * (3 * (states[..., 2:3] / r) ** 2 - 1)
    return inner(states[..., 3:], states[..., 3:]) / 2 - EARTH_MU / r + bulge * [0, 1]
