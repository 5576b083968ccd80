"""A solution's mean and covariance over time, as a CCSDS ephemeris."""

from pathlib import Path

import numpy as np

from lightning_fp.files import write_text
from lightning_fp.messages.ephemeris import Ephemeris
from lightning_fp.orbits.moments import cartesian_moments
from lightning_fp.progress import track
from lightning_fp.solution import Solution

OEM_FILE = "ephemeris.oem"
_CAVEAT = (
    "States are the mean of the propagated density, and covariances its second moments. Where it "
    "is long and curved, the mean lies inside the orbit and a Gaussian describes it poorly."
)


def write_oem(solution: Solution, folder: Path) -> None:
    assert solution.setting.ephemeris is not None
    ephemeris, chart = Ephemeris(**solution.setting.ephemeris), solution.cartesian.chart
    times = ephemeris.times(solution.horizon)
    moments = [
        cartesian_moments(solution.mixture(time), chart, time)
        for time in track(times.tolist(), "Ephemeris")
    ]
    means, covariances = map(np.stack, zip(*moments, strict=True))
    comments = [_CAVEAT, *solution.setting.model]
    write_text(folder / OEM_FILE, ephemeris.text(times, means, covariances, comments))
