"""Gravity beyond the point mass."""

from functools import cache
from typing import Any, ClassVar

import erfa
import numpy as np

from lightning_fp.arrays import StackedArray, VectorArray
from lightning_fp.inputs.arguments import count
from lightning_fp.space.earth import EARTH_MU, EARTH_RADIUS, inner
from lightning_fp.space.forces.real_force import RealForce, library

# In m³/s². The Earth's is that of EGM2008, and the others are from JPL's DE430.
FIELD_MU, SUN_MU, MOON_MU = 3.986004415e14, 1.32712440042e20, 4.902800066e12
# A limit on time, and the Earth's Love number k₂ from the IERS Conventions.
_HIGHEST_DEGREE, _LOVE_NUMBER = 120, 0.30


@cache
def _field() -> Any:
    brahe = library("the geopotential")
    return brahe.GravityModel.from_model_type(brahe.GravityModelType.EGM2008_120)


def _pull(offset: StackedArray) -> StackedArray:
    squared = inner(offset, offset)
    return offset / (squared * np.sqrt(squared))


class Geopotential(RealForce):
    """EGM2008 up to `degree` and order, about the true pole. It holds J2, but no point mass.

    See Pavlis et al., "The development and evaluation of the Earth Gravitational Model 2008".

    >>> field = lfp.orbits.Geopotential("2024-01-01T00:00:00", degree=8)
    >>> field.acceleration(torch.tensor([7e6, 0, 0]).double(), torch.zeros(3), torch.zeros(()))[0]
    tensor(-0.01..., dtype=torch.float64)
    """

    def __init__(self, epoch: str, frame: str = "EME2000", degree: int = 36) -> None:
        super().__init__(epoch, frame)
        self.degree = count(degree, "degree", 2, _HIGHEST_DEGREE)
        _field()

    def __repr__(self) -> str:
        return f"Geopotential(EGM2008, {self.degree} x {self.degree})"

    def cautions(self, horizon: float) -> list[str]:
        self.sky.require_orientation(horizon)
        return []

    def values(
        self, position: StackedArray, velocity: StackedArray, t: VectorArray
    ) -> StackedArray:
        turn = self.sky.at(t).to_earth
        harmonics = _field().compute_spherical_harmonics
        n = self.degree
        found = np.array([harmonics(r, n, n) for r in (position @ turn.mT).reshape(-1, 3)])
        return found.reshape(position.shape) @ turn + FIELD_MU * _pull(position)


class _ThirdBody(RealForce):
    mu: ClassVar[float]
    body: ClassVar[str]

    def values(
        self, position: StackedArray, velocity: StackedArray, t: VectorArray
    ) -> StackedArray:
        body = getattr(self.sky.at(t), self.body)[:, None]
        return self.mu * (_pull(body - position) - _pull(body))


class Sun(_ThirdBody):
    """The Sun's pull on the object, less its pull on the Earth.

    a = μ ((s − r)/|s − r|³ − s/|s|³), where s is its position.

    >>> forces = [lfp.orbits.TwoBody(), lfp.orbits.Sun("2024-01-01T00:00:00")]
    """

    mu, body = SUN_MU, "sun"


class Moon(_ThirdBody):
    """The Moon's pull on the object, less its pull on the Earth.

    a = μ ((s − r)/|s − r|³ − s/|s|³), where s is its position.

    >>> forces = [lfp.orbits.TwoBody(), lfp.orbits.Moon("2024-01-01T00:00:00", frame="GCRF")]
    """

    mu, body = MOON_MU, "moon"


class SolidTides(RealForce):
    """The bulge that the Sun and Moon raise, with one Love number. Its permanent part is in it.

    See Montenbruck and Gill, "Satellite Orbits", §3.7.2.

    >>> forces = [lfp.orbits.TwoBody(), lfp.orbits.SolidTides("2024-01-01T00:00:00")]
    """

    def values(
        self, position: StackedArray, velocity: StackedArray, t: VectorArray
    ) -> StackedArray:
        scene, squared, total = self.sky.at(t), inner(position, position), np.zeros_like(position)
        for mu, body in (SUN_MU, scene.sun[:, None]), (MOON_MU, scene.moon[:, None]):
            distance = np.sqrt(inner(body, body))
            height = inner(position, axis := body / distance)
            shape = (3 - 15 * height**2 / squared) * position + 6 * height * axis
            total += mu / distance**3 * shape
        return total * (_LOVE_NUMBER / 2 * EARTH_RADIUS**5 / squared**2.5)


class Relativity(RealForce):
    """The Schwarzschild term of the IERS Conventions.

    a = μ/(c² |r|³) · ((4μ/|r| − |v|²) r + 4 (r·v) v).

    >>> forces = [lfp.orbits.TwoBody(), lfp.orbits.Relativity("2024-01-01T00:00:00")]
    """

    def values(
        self, position: StackedArray, velocity: StackedArray, t: VectorArray
    ) -> StackedArray:
        r = np.sqrt(inner(position, position))
        outward = (4 * EARTH_MU / r - inner(velocity, velocity)) * position
        onward = 4 * inner(position, velocity) * velocity
        return (outward + onward) * (EARTH_MU / erfa.CMPS**2 / r**3)
