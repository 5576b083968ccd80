"""A satellite's orbit and covariance over time, as a CCSDS ephemeris."""

from functools import partial

import numpy as np

from lightning_fp.arrays import MatrixArray, StackedArray, VectorArray
from lightning_fp.runtime.progress import track
from lightning_fp.solution.solution import Solution
from lightning_fp.space.mechanics.moments import cartesian_moments
from lightning_fp.space.messages.ephemeris import MOMENTS_MARK, Ephemeris, interpolation_error
from lightning_fp.space.satellites.first_order import (
    SatelliteProblem,
    linear_covariances,
    nominal_states,
)

OEM_FILE = "ephemeris.oem"
_TIMES_AT_ONCE = 16  # A limit on memory.
_ABOUT_ORBIT = (
    "States lie on the orbit through the initial state, and covariances follow it to first order. "
    "Where one is long, read it as a Gaussian in orbital elements and not in these coordinates."
)
_ABOUT_MOMENTS = (
    f"{MOMENTS_MARK}, and covariances its second moments. Where it is long and curved, the mean "
    "lies inside the orbit. These states must not be propagated."
)


def _moments(solution: Solution, times: VectorArray) -> tuple[MatrixArray, StackedArray]:
    moments = [
        cartesian_moments(
            [solution.solved_mixture(time) for time in part], solution.cartesian.chart, part
        )
        for part in track(np.array_split(times, 1 + len(times) // _TIMES_AT_ONCE), "Ephemeris")
    ]
    means, covariances = map(np.concatenate, zip(*moments, strict=True))
    return means, covariances


def oem_text(problem: SatelliteProblem, solution: Solution) -> str:
    assert problem.ephemeris is not None
    ephemeris, void = Ephemeris(**problem.ephemeris), solution.findings.void
    orbit, segments = partial(nominal_states, problem), []
    burning = [burn.span for burn in getattr(problem, "burns", [])]
    for times in ephemeris.arcs(solution.horizon, burning):
        if ephemeris.moments:
            states, covariances = _moments(solution, times)
        else:
            states, covariances = orbit(times), linear_covariances(problem, times)
        segments.append((times, states, covariances, interpolation_error(times, orbit)))
    about = _ABOUT_MOMENTS if ephemeris.moments else _ABOUT_ORBIT
    comments = [*[f"{void}."] * bool(void), about, *solution.metadata.model]
    return ephemeris.text(segments, comments)
