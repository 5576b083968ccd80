"""The largest probability over scalings of the covariance."""

import math
import time
from dataclasses import replace

import numpy as np

from lightning_fp.space.conjunctions.encounter_plane import Plane
from lightning_fp.space.conjunctions.encounters import Meetings, closest_approaches
from lightning_fp.space.conjunctions.integral import rough_probability
from lightning_fp.space.conjunctions.pair import Pair

# A step in the log of the scale, a budget, and the share within which the plane's integral will do.
_LOG_STEP, _MOST_TRIALS, _AGREEMENT = 0.25, 10, 0.04


def worst_case(pair: Pair, peak: Meetings, max_time: float) -> tuple[float, float] | None:
    """That probability, to a few percent, and the factor on the standard deviations that gives it.

    None if no maximum is found among the scalings that can be solved.
    """
    if closest_approaches(pair)[1].min() <= pair.radius:
        return 1.0, 0.0
    slopes, deadline = peak.slopes[0, :3].numpy(), time.monotonic() + max_time
    plane = Plane.of(np.append(peak.centres[0], peak.states[0, 3:]), slopes @ slopes.T)
    start = (plane and plane.worst_scale(pair.radius)) or max(float(peak.z.norm()) / 2, 1e-3)
    logs: dict[int, float] = {}
    best = 0
    while len(logs) < _MOST_TRIALS and time.monotonic() < deadline:
        if not (missing := [i for i in (best, best - 1, best + 1) if i not in logs]):
            below, top, above = (logs[best + i] for i in (-1, 0, 1))
            shift = (above - below) / (2 * max(2 * top - above - below, 1e-12))
            value = math.exp(top + shift * (above - below) / 4)
            return min(value, 1.0), start * math.exp(_LOG_STEP * (best + shift))
        scaled = replace(pair, scale=start * math.exp(_LOG_STEP * missing[0]))
        if (value_there := rough_probability(scaled, deadline - time.monotonic())) is None:
            return None
        flat = plane.probability(pair.radius, start) if plane and not logs else math.inf
        if abs(flat - value_there) < _AGREEMENT * value_there:
            # The 2D formula holds about the meeting, so its best scale does too.
            return value_there, start
        logs[missing[0]] = math.log(max(value_there, 1e-300))
        best = max(logs, key=logs.__getitem__)
    return None
