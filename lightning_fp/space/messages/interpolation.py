"""An ephemeris' states between its records, and how wrong they can be.

Between two records the path is the one that meets both in position and in velocity, and whose
acceleration is gravity plus a straight line in time. No other record enters, so uneven steps and
burns nearby do no harm. The line is what gravity does not explain, and it gives the error.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from lightning_fp.arrays import Array, IndexArray, MatrixArray, VectorArray
from lightning_fp.space.earth import EARTH_MU, J2_STRENGTH, energies, gravity_at

# Terms of gravity's Legendre series. They resolve a step to a mm: up to that many rad, and up to 1.
_FEW_TERMS, _SHORT_ANGLE, _MANY_TERMS = 4, 0.08, 8
# A budget of Picard's iterations, and the error in m at which they stop.
_ITERATIONS, _CONVERGED = 12, 2e-4


@dataclass(frozen=True)
class _Basis:
    """Matrices between Legendre series and their values at Gauss's nodes."""

    to_series: MatrixArray
    at_nodes: MatrixArray
    # From the third term on, the double integral and its slope vanish at both ends of the step.
    twice_integrated: MatrixArray
    differentiated: MatrixArray


@cache
def _basis(terms: int) -> _Basis:
    nodes, weights = legendre.leggauss(terms)
    return _Basis(
        (legendre.legvander(nodes, terms - 1) * np.outer(weights, np.arange(0.5, terms))).T,
        legendre.legvander(nodes, terms + 1),
        legendre.legint(np.eye(terms), 2, lbnd=-1)[:, 2:],
        legendre.legder(np.eye(terms + 2)),
    )


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def _combined(matrix: MatrixArray, terms: Array) -> Array:
    return (matrix @ terms.reshape(len(terms), -1)).reshape(len(matrix), -1, 3)


def feels_oblateness(records: MatrixArray) -> bool:
    """Whether the energy is steadier with J2 than without."""
    without, with_it = np.median(np.abs(np.diff(energies(records), axis=0)), 0)
    return bool(with_it <= without)


@dataclass(frozen=True)
class Steps:
    """The paths over N steps between records. All is in m and s."""

    durations: VectorArray
    # (terms, N, 3): the position as a Legendre series, with each step mapped to [-1, 1].
    series: Array
    # (2, N, 3): the acceleration that gravity does not explain, at the start and at the end.
    unexplained: Array
    largest_gravity: float
    # The most by which a path leaves the cubic through its two records.
    largest_bend: float
    # What the iteration and the series' length leave open.
    unresolved: VectorArray

    @classmethod
    def after(
        cls, rows: IndexArray, times: VectorArray, records: MatrixArray, is_oblate: bool
    ) -> "Steps":
        """From each of the records `rows` to the next."""
        first, last = records[rows], records[rows + 1]
        half = (times[rows + 1] - times[rows])[:, None] / 2
        chord = (last[:, :3] - first[:, :3]) / 2
        angles = 2 * half[:, 0] * np.sqrt(EARTH_MU / _lengths(first[:, :3]) ** 3)
        basis = _basis(terms := _FEW_TERMS if angles.max() < _SHORT_ANGLE else _MANY_TERMS)
        cubic = np.zeros((terms + 2, len(rows), 3))
        cubic[2] = half * (last[:, 3:] - first[:, 3:]) / 6
        cubic[3] = (half * (last[:, 3:] + first[:, 3:]) / 2 - chord) / 5
        cubic[1] = chord - cubic[3]
        cubic[0] = first[:, :3] + chord - cubic[2]
        bend = np.zeros_like(cubic)
        for _ in range(_ITERATIONS):
            positions = _combined(basis.at_nodes, cubic + bend)
            pulls = gravity_at(positions, EARTH_MU, J2_STRENGTH * is_oblate)
            gravity = _combined(basis.to_series, pulls)
            previous, bend = bend, half**2 * _combined(basis.twice_integrated, gravity[2:])
            # Gravity's gradient is 2μ/r³ at most, and a steady pull bends a path by half²/2 of it.
            lowest = _lengths(positions).min(0)
            left = _lengths(bend - previous).sum(0) * half[:, 0] ** 2 * EARTH_MU / lowest**3
            if left.max() < _CONVERGED:
                break
        mean = 3 * cubic[2] / half**2 - gravity[0]
        tilt = 15 * cubic[3] / half**2 - gravity[1]
        return cls(
            2 * half[:, 0],
            cubic + bend,
            np.stack([mean - tilt, mean + tilt]),
            float(_lengths(pulls).max()),
            float(_lengths(bend).sum(0).max()),
            np.maximum(left, _CONVERGED) + _lengths(bend[-1]),
        )

    def states(self, steps: IndexArray, delays: VectorArray) -> MatrixArray:
        """At those delays after the starts of those steps."""
        half = self.durations[steps] / 2
        terms = legendre.legvander(delays / half - 1, len(self.series) - 1)
        slopes = terms[:, :-1] @ _basis(len(self.series) - 2).differentiated / half[:, None]
        series = self.series[:, steps]
        return np.hstack([np.einsum("nk,kni->ni", one, series) for one in (terms, slopes)])

    @property
    def largest_acceleration(self) -> float:
        return self.largest_gravity + float(_lengths(self.unexplained).max())

    def errors(self) -> VectorArray:
        """For consecutive steps, an estimate of the most by which each path errs.

        A push in one direction with the mean a moves the path by at most a h²/8, however it is
        spread over the step h. Where the unexplained acceleration runs on through both neighbours
        it is a smooth force, and only its jumps at the records and its curvature count.
        """
        (early, late), h = self.unexplained, self.durations
        pushes = _lengths(self.unexplained).max(0)
        jumps = _lengths(early[1:] - late[:-1])
        curvatures = 2 * _lengths(np.diff((late - early) / h[:, None], axis=0)) / (h[1:] + h[:-1])
        # A parabola leaves its best line by a twelfth of its curvature times h².
        missed = np.maximum(curvatures[1:], curvatures[:-1]) * h[1:-1] ** 2 / 12
        pushes[1:-1] = np.minimum(pushes[1:-1], np.maximum(jumps[1:], jumps[:-1]) + missed)
        return pushes * h**2 / 8 + self.unresolved


def rounding_of(positions: MatrixArray) -> float:
    """In m, the most by which rounding to the last printed decimal moves a position."""
    for unit in 10.0 ** np.arange(3, -4, -1):
        # The first rows rule out most units quickly.
        parts = (one / unit for one in (positions[:4], positions))
        if all(np.abs(one - one.round()).max() < 1e-4 for one in parts):
            return float(unit * 3**0.5 / 2)
    return 0.0


def lagrange(times: VectorArray, values: MatrixArray, wanted: VectorArray, size: int) -> Array:
    """The polynomial through the `size` nearest records, as other programs read an ephemeris."""
    size = min(size, len(times))
    first = np.clip(np.searchsorted(times, wanted, "right") - (size + 1) // 2, 0, len(times) - size)
    rows = first + np.arange(size)[:, None]
    nodes, table = times[rows] - wanted, values.T[:, rows]
    value, product = table[:, 0], 1.0
    for order in range(1, size):
        table = np.diff(table, axis=1) / (nodes[order:] - nodes[:-order])
        product = -nodes[order - 1] * product
        value = value + table[:, 0] * product
    return value.T
