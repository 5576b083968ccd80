"""Joins the paths' estimate of a first passage to the run's probabilities at fixed times."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from lightning_fp.bounds.probability import PASSAGE, Probability
from lightning_fp.errors import BoundWarning, InputError, brief
from lightning_fp.inputs.arguments import as_array
from lightning_fp.solution.corrections import UNCORRECTED, Gaps
from lightning_fp.tails.estimator import SHIFTED, Correction
from lightning_fp.tails.first_passage import Passage
from lightning_fp.tails.weight_statistics import Estimate

# Times of the distribution unless they are given, and the most: each ends a step of every path.
_TIMES, _MOST_TIMES = 16, 256
_MOMENTS = 7  # A budget. Any number of times gives a valid lower bound.
# The relative error of the rare-event check, and the seconds that it gets at least. A missed route
# errs by factors.
_ROUGH, _CHECKING_SECONDS = 0.3, 3.0


def times_in(start: float, end: float, times: ArrayLike | None) -> list[float]:
    """Those of the distribution, in rising order and with the span's end."""
    if times is None:
        return np.linspace(start, end, _TIMES + 1)[1:].tolist()
    given = as_array(times, "times").ravel()
    if len(given) > _MOST_TIMES or not ((start < given) & (given <= end)).all():
        raise InputError(
            f"times must be at most {_MOST_TIMES} times after {start:g} and up to {end:g}, "
            f"not {brief(times)}"
        )
    return np.unique([*given, end]).tolist()


def fixed_time_checks(
    probability: Callable[..., Probability], span: list[float], spent: float, left: float
) -> list[Probability]:
    """The event's `probability` at some times of the span. Being inside is a way of having entered.

    The density's bounds say nothing of a rare event, so its likeliest time is then corrected with
    paths of its own. `spent` and `left` are the query's seconds.
    """
    effort = {"cells": 16, "samples": 20_000, "simulate": False}
    moments = [probability(time, **effort) for time in np.linspace(span[0], span[1], _MOMENTS)]
    likeliest = max(reversed(moments), key=lambda one: one.estimate)
    if likeliest.informative or left <= 0:
        return moments
    seconds = min(max(spent / 2, _CHECKING_SECONDS), left)
    try:
        rare = probability(likeliest.time, relative_error=_ROUGH, max_time=seconds, **effort)
    except InputError as error:
        note = f"it was not checked against paths at a fixed time: {error}"
        return [*moments[:-1], replace(moments[-1], notes=[*moments[-1].notes, note])]
    return [rare, *moments]


def _whole(correction: Correction, moments: list[Probability], wanted: float) -> Probability:
    floor, found = max(moments, key=lambda one: one.lower), correction.estimate
    ends = (0.0, 0.0, 1.0) if found is None else (found.value, found.lower, found.upper)
    value, lower, upper = (min(one, 1.0) for one in ends)
    notes = [note for note in moments[-1].notes if note != UNCORRECTED]
    intervals = {"trivial": (0.0, 1.0), PASSAGE: (lower, upper)}
    intervals[by_lower := floor.lower_bound_by] = floor.lower, 1.0
    by_upper, reached = PASSAGE if upper < 1 else "trivial", correction.reached
    if not reached:
        notes.insert(0, f"the relative error of {wanted:g} was NOT reached: {correction.trouble}")
    if floor.lower > upper:
        notes.insert(
            0,
            f"CONTRADICTION: the {PASSAGE} give at most {upper:.6g}, and at t = {floor.time:.6g} "
            f"alone the run gives at least {floor.lower:.6g}. One is wrong",
        )
        warnings.warn(notes[0], BoundWarning, 4)
        by_lower, upper, by_upper, reached = PASSAGE, 1.0, "trivial", False
        value = floor.estimate
    elif lower >= floor.lower:
        by_lower = PASSAGE if lower else "trivial"
    else:
        lower = floor.lower
    if floor.void:
        lower, upper, by_lower, by_upper, reached = 0.0, 1.0, "trivial", "trivial", False
    value, time = max(value, lower), moments[-1].time
    error = max(upper - value, value - lower)
    result = Probability(value, lower, upper, time, by_lower, by_upper, intervals, error, notes)
    return replace(result, void=floor.void, reached=reached, estimator=SHIFTED)


def _part(
    whole: Probability, value: float, lower: float, upper: float, time: float, wanted: float
) -> Probability:
    """A part of the whole. Where the paths give that no upper end, they give none to a part."""
    upper = min(upper, whole.upper) if whole.upper < 1 or whole.reached else 1.0
    lower = 0.0 if whole.void else min(lower, upper)
    value = min(max(value, lower), upper)
    error = max(upper - value, value - lower)
    names = PASSAGE if lower else "trivial", PASSAGE if upper < 1 else "trivial"
    part = Probability(value, lower, upper, time, *names, {PASSAGE: (lower, upper)}, error, [])
    reached = error <= wanted * value
    part = replace(part, also_assumed=whole.also_assumed)
    return replace(part, void=whole.void, reached=reached, estimator=SHIFTED)


def of_passage(
    found: Passage,
    gaps: Gaps,
    moments: list[Probability],
    bounds: list[str],
    times: list[float],
    wanted: float,
) -> Probability:
    """`moments` are the fixed-time checks. `bounds` and `times` name the parts of `found`."""
    whole = _whole(gaps.widened(found.whole, wanted), moments, wanted)
    whole = replace(whole, also_assumed=gaps.assumptions + found.assumptions)

    def ends(parts: list[Estimate], size: int) -> list[tuple[float, float, float]]:
        wide = map(gaps.around, parts)
        return [(one.value, one.lower, one.upper) for one in wide] or [(0.0, 0.0, 1.0)] * size

    faces = zip(bounds, ends(found.by_face, len(bounds)), strict=False)
    by_bound = {name: _part(whole, *face, whole.time, wanted) for name, face in faces}
    steps = [*ends(found.by_time, len(times))[:-1], (whole.estimate, whole.lower, whole.upper)]
    values, lowers, uppers = zip(*steps, strict=True)
    # A distribution never falls, so each time also bounds its neighbours.
    falling = [*accumulate(reversed(uppers), min)]
    rows = zip(accumulate(values, max), accumulate(lowers, max), falling[::-1], times, strict=True)
    return replace(whole, by_bound=by_bound, by_time=[_part(whole, *row, wanted) for row in rows])
