"""Joins a corrected estimate to the intervals that the run's bounds give."""

import math
import warnings
from dataclasses import replace

from lightning_fp.bounds.probability import CORRECTED, Probability
from lightning_fp.problems.sde import Gap
from lightning_fp.support.errors import BoundWarning
from lightning_fp.tails.correction import Correction

UNCORRECTED = (
    "the interval is wider than the estimate, which may be off by orders of magnitude: "
    "relative_error=0.05 (--relative-error 0.05) corrects it"
)


def with_gap(correction: Correction, gap: Gap, wanted: float) -> Correction:
    if (found := correction.estimate) is None:
        return correction
    factor = gap.factor(found.value)
    found = replace(found, lower=found.lower / factor, upper=found.upper * factor)
    trouble = correction.trouble or "the expansion of the real forces is no more accurate there"
    return Correction(found, found.relative_error <= wanted, trouble)


def with_correction(plain: Probability, correction: Correction, wanted: float) -> Probability:
    found, missed = correction.estimate, f"the relative error of {wanted:g} was NOT reached"
    if found is None:
        note = f"{missed}, and the estimate is not corrected: {correction.trouble}"
        return replace(plain, notes=[note, *plain.notes], uncorrected=plain.estimate, reached=False)
    lower, upper = min(found.lower, 1.0), min(found.upper, 1.0)
    intervals, notes = {**plain.intervals, CORRECTED: (lower, upper)}, []
    if found.upper == math.inf:
        notes.append(
            f"{missed}: {correction.trouble}. The weights' tail cannot be trusted (they are worth "
            f"{found.effective_size:.0f} samples, with the Pareto shape {found.pareto_shape:.2g}), "
            "so they claim no upper end, and the estimate may be far too low"
        )
    elif not correction.reached:
        notes.append(f"{missed}: {correction.trouble}, at {found.relative_error:.2g}")
    clashes = [
        name for name, (low, high) in plain.intervals.items() if low > found.upper or high < lower
    ]
    clashes = [name for name in clashes if name != "trivial"]
    # Of two intervals that contradict each other, nothing tells which is the wrong one.
    sound = {name: intervals[name] for name in [CORRECTED, *(clashes or intervals)]}
    lowest, highest = (min, max) if clashes else (max, min)
    by_lower, by_upper = (
        lowest(sound, key=lambda n: sound[n][0]),
        highest(sound, key=lambda n: sound[n][1]),
    )
    if clashes:
        notes.insert(
            0,
            f"CONTRADICTION: the {CORRECTED} interval [{lower:.6g}, {upper:.6g}] excludes the "
            f"{' and the '.join(clashes)} interval. One is wrong, so the result spans them all",
        )
        warnings.warn(notes[0], BoundWarning, 3)
    lower, upper = sound[by_lower][0], sound[by_upper][1]
    return replace(
        plain,
        # Paths that all failed give 0, which is no estimate.
        estimate=min(max(found.value or plain.estimate, lower), upper),
        lower=lower,
        upper=upper,
        lower_bound_by=by_lower,
        upper_bound_by=by_upper,
        intervals=intervals,
        numerical_error=min(found.relative_error * found.value, 1.0) if found.value > 0 else 1.0,
        notes=[*notes, *plain.notes],
        uncorrected=plain.estimate,
        reached=correction.reached and not clashes,
    )
