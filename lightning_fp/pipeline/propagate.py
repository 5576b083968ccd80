"""From an operator's message to a run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning_fp.messages.request import read_request
from lightning_fp.pipeline.run import solve
from lightning_fp.satellites.requested import problem_of
from lightning_fp.solution.solution import Solution
from lightning_fp.support.durations import Span


def propagate(
    message: str | Path,
    duration: Span,
    out: str | Path | None = None,
    *,
    object: int = 1,
    forces: str | Sequence[str] | None = None,
    ballistic_coefficient: float | None = None,
    thrust: float | None = None,
    noise: float | Sequence[float] | None = None,
    repair_covariance: bool = False,
    step: Span | None = None,
    oem_moments: bool = False,
    **settings: Any,
) -> Solution:
    """Solves for the object of a CCSDS message. t is in seconds from the message's epoch.

    Args:
        message: An OPM, a CDM or an OEM with a covariance, in KVN or XML.
        duration: Seconds, or a text such as "90min", "24h" or "3d".
        out: The run folder, which also gets `ephemeris.oem`.
        object: Which of a CDM's or an OEM's objects.
        forces: Of "two-body", "j2", "drag", "thrust" and "noise". The point mass always acts. By
            default J2, and those for which a value is given.
        ballistic_coefficient: Cd · area / mass, in m²/kg, if not the message's.
        thrust: Along the velocity, in m/s², if not the message's.
        noise: White acceleration in m/s^1.5: one strength, or one each for R, T and N.
        repair_covariance: Accepts a covariance that is indefinite by more than rounding.
        step: The time between the OEM's records. A minute by default.
        oem_moments: Writes the density's Cartesian mean and covariance into the OEM, in place of
            an orbit that other tools can fly on.
        settings: As for `solve`.
    """
    strengths = ballistic_coefficient, thrust, noise
    request = read_request(
        message, duration, object, forces, *strengths, repair_covariance, step, oem_moments
    )
    return solve(problem_of(request), out, **settings)
