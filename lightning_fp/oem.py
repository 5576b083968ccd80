"""A solution's mean and covariance over time, as a CCSDS ephemeris."""

from pathlib import Path

import numpy as np

from lightning_fp.files import write_text
from lightning_fp.messages.ephemeris import Ephemeris
from lightning_fp.orbits.moments import cartesian_moments
from lightning_fp.progress import track
from lightning_fp.solution import Solution

OEM_FILE = "ephemeris.oem"
_TIMES_AT_ONCE = 16
_CAVEAT = (
    "States are the mean of the propagated density, and covariances its second moments. Where it "
    "is long and curved, the mean lies inside the orbit and a Gaussian describes it poorly."
)


def write_oem(solution: Solution, folder: Path) -> None:
    assert solution.setting.ephemeris is not None
    ephemeris, chart = Ephemeris(**solution.setting.ephemeris), solution.cartesian.chart
    times = ephemeris.times(solution.horizon)
    moments = [
        cartesian_moments([solution.mixture(time) for time in part], chart, part)
        for part in track(np.array_split(times, 1 + len(times) // _TIMES_AT_ONCE), "Ephemeris")
    ]
    means, covariances = map(np.concatenate, zip(*moments, strict=True))
    comments = [_CAVEAT, *solution.setting.model]
    write_text(folder / OEM_FILE, ephemeris.text(times, means, covariances, comments))
