"""A run of an ephemeris' records with no gap and no declared burn."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline, make_interp_spline

from lightning_fp.arrays import IndexArray, MatrixArray, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.space.messages.interpolation import Steps, feels_oblateness

# In m. Where the typical step errs by more, the listed velocities may be the cause.
_COARSE = 0.05
_SPLINE_DEGREE = 7  # For velocities from positions. It is the degree that most files name.

Interval = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Arc:
    """Records that may be interpolated together, from `start` to `stop`."""

    times: VectorArray
    records: MatrixArray
    start: float
    stop: float
    # The place of its segment in the file.
    segment: int
    is_oblate: bool
    # In m, for each step between records: an estimate of the most by which `states` errs.
    errors: VectorArray
    largest_acceleration: float
    # In m, the most by which `rough_positions` leave `states`.
    roughness: float

    @classmethod
    def through(
        cls, times: VectorArray, records: MatrixArray, ends: Interval, segment: int, rounding: float
    ) -> "Arc":
        """With the listed velocities, unless those of the positions fit gravity far better."""

        def fitted(states: MatrixArray) -> "Arc":
            is_oblate = feels_oblateness(states)
            steps = Steps.after(np.arange(len(times) - 1), times, states, is_oblate)
            errors = steps.errors() + rounding
            limits = steps.largest_acceleration, steps.largest_bend
            return cls(times, states, *ends, segment, is_oblate, errors, *limits)

        arc = fitted(records)
        if len(times) > _SPLINE_DEGREE and np.median(arc.errors) > _COARSE + rounding:
            spline = make_interp_spline(times - times[0], records[:, :3], _SPLINE_DEGREE)
            other = fitted(np.hstack([records[:, :3], spline(times - times[0], 1)]))
            arc = other if 2 * other.errors.mean() < arc.errors.mean() else arc
        if not np.isfinite(arc.errors).all():
            raise InputError(f"the records of segment {segment + 1} lie on no orbit")
        return arc

    def _steps_at(self, times: VectorArray) -> IndexArray:
        return np.searchsorted(self.times[1:-1], times, "right")

    def states(self, times: VectorArray) -> MatrixArray:
        rows, places = np.unique(self._steps_at(times), return_inverse=True)
        steps = Steps.after(rows, self.times, self.records, self.is_oblate)
        return steps.states(places, times - self.times[rows][places])

    def rough_positions(self, times: VectorArray) -> MatrixArray:
        """By cubics, which are quicker for a whole file."""
        return CubicHermiteSpline(self.times, self.records[:, :3], self.records[:, 3:])(times)

    def error(self, start: float, end: float) -> float:
        first, last = self._steps_at(np.array([max(start, self.start), min(end, self.stop)]))
        return float(self.errors[min(first, last) : last + 1].max())
