"""Radiation pressure on a sphere, with the Earth's shadow."""

import erfa
import numpy as np

from lightning_fp.arrays import StackedArray, VectorArray
from lightning_fp.inputs.arguments import positive
from lightning_fp.space.earth import EARTH_RADIUS, inner
from lightning_fp.space.forces.real_force import RealForce

# In N/m² at one astronomical unit, and in m.
_PRESSURE, _SUN_RADIUS = 4.56e-6, 6.957e8


class RadiationPressure(RealForce):
    """`coefficient` is Cr · area / mass, in m²/kg. The shadow is a cone, with its penumbra.

    In full sunlight, |a| = `coefficient` · 4.56e-6 N/m² · (1 au / distance)², away from the Sun.

    >>> force = lfp.orbits.RadiationPressure("2024-01-01T00:00:00", coefficient=0.013)
    """

    def __init__(self, epoch: str, frame: str = "EME2000", *, coefficient: float) -> None:
        super().__init__(epoch, frame)
        self.coefficient = positive(coefficient, "radiation_coefficient")

    def __repr__(self) -> str:
        return f"RadiationPressure(coefficient={self.coefficient:.10g})"

    def _discs(
        self, position: StackedArray, t: VectorArray
    ) -> tuple[StackedArray, StackedArray, StackedArray]:
        """The apparent radii of the Sun and the Earth, and the angle between them."""
        toward = self.sky.at(t).sun[:, None] - position
        far, r = np.sqrt(inner(toward, toward)), np.sqrt(inner(position, position))
        apart = np.arccos((-inner(position, toward) / (r * far)).clip(-1, 1))
        return np.arcsin(_SUN_RADIUS / far), np.arcsin(np.minimum(EARTH_RADIUS / r, 1)), apart

    def margins(self, position: StackedArray, t: VectorArray) -> StackedArray:
        """(M, N, 2) angles, which change sign at the penumbra's two edges."""
        sun, earth, apart = self._discs(position, t)
        return np.concatenate([apart - earth - sun, apart - np.abs(earth - sun)], -1)

    def lit(self, position: StackedArray, t: VectorArray) -> StackedArray:
        """The share (M, N, 1) of the Sun's disc that is in sight."""
        sun, earth, apart = self._discs(position, t)
        share = np.where(apart >= earth + sun, 1.0, np.maximum(1 - (earth / sun) ** 2, 0.0))
        partly = (apart < earth + sun) & (apart > np.abs(earth - sun))
        a, b, c = sun[partly], earth[partly], apart[partly]
        x = ((c - b) * (c + b) + a * a) / (2 * c)
        y = np.sqrt(np.maximum(a * a - x * x, 0))
        hidden = a * a * np.arctan2(y, x) + b * b * np.arctan2(y, c - x) - c * y
        share[partly] = 1 - hidden / (np.pi * a * a)
        return share

    def unshaded(self, position: StackedArray, t: VectorArray) -> StackedArray:
        away = position - self.sky.at(t).sun[:, None]
        return away * (_PRESSURE * erfa.DAU**2 * self.coefficient / inner(away, away) ** 1.5)

    def values(
        self, position: StackedArray, velocity: StackedArray, t: VectorArray
    ) -> StackedArray:
        return self.unshaded(position, t) * self.lit(position, t)
