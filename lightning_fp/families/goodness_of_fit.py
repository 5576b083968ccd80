"""Whether a model fits the data, from the transitions' normal scores.

Under the true model, each coordinate's place in its distribution given the earlier coordinates is
uniform and independent of all others. That is Rosenblatt's transform.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats

from lightning_fp.arrays import Array
from lightning_fp.families.series import Transitions
from lightning_fp.models.family_density import FamilyDensity, whitened
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.tensors import Matrix

LEVEL = 0.001  # How often a true model is to be rejected, by all tests together.
_LAGS = 5  # Of the tests for memory. What a Markov model misses mostly shows in the first few.
_LEAST_TAIL = 1e-300


@dataclass(frozen=True)
class GoodnessOfFit:
    """`p_value` is that of the worst test times their number, and `worst` names that test."""

    scores: Array
    p_value: float
    worst: str

    @property
    def fits(self) -> bool:
        return self.p_value >= LEVEL


@torch.no_grad()
def normal_scores(model: FamilyDensity, members: Matrix, data: Transitions) -> Array:
    """(N, n), standard normal and independent if the model is right."""
    frames, parts = model.in_frames(members, data.steps)
    ends = Logarithms(model.scope.positive).forward(data.ends)
    white = whitened(parts, model.encode(members, frames, ends[:, None]))[:, 0]
    log_slopes = parts.affine[:, :, 1:].diagonal(0, 1, 2).mT.log()
    each = log_slopes - white.square() / 2
    log_weights = parts.log_peaks - log_slopes.sum(1)
    shares = (log_weights[:, None] + each.cumsum(1) - each).softmax(2)
    # Only the nearer tail keeps its digits.
    below, above = ((shares * torch.special.erfc(s * white / 2**0.5)).sum(2) / 2 for s in (-1, 1))
    depth = -torch.special.ndtri(below.minimum(above).clamp_min(_LEAST_TAIL))
    return depth.copysign(below - above).numpy()


def _correlated(first: Array, second: Array) -> float:
    """A test statistic that is about χ² with one degree of freedom, whatever their shapes."""
    first, second = first - first.mean(), second - second.mean()
    return float((first @ second) ** 2 / max(np.square(first * second).sum(), _LEAST_TAIL))


def _memory(scores: Array, series: Array) -> float:
    """The p-value of a correlation with the last few scores of the same series."""
    total, lags = 0.0, 0
    for lag in range(1, _LAGS + 1):
        if (same := series[lag:] == series[:-lag]).sum() > 2:
            total += _correlated(scores[lag:][same], scores[:-lag][same])
            lags += 1
    return float(stats.chi2.sf(total, lags)) if lags else 1.0


def goodness_of_fit(scores: Array, data: Transitions, names: list[str]) -> GoodnessOfFit:
    tests: dict[str, float] = {}
    series, size = data.series.numpy(), len(scores)
    # By their ranks, so that a few far starts do not rule.
    causes = stats.norm.ppf(stats.rankdata(data.starts.numpy(), axis=0) / (size + 1))
    causes = np.column_stack([causes, stats.rankdata(data.steps.numpy().astype(np.float32))])
    for name, own in zip(names, scores.T, strict=True):
        far = int(np.abs(own).argmax())
        tests[f"the steps of {name} have another shape"] = stats.kstest(own, "norm").pvalue
        tests[f"the steps of {name} have another size"] = 2 * min(
            tail(own @ own, size) for tail in (stats.chi2.cdf, stats.chi2.sf)
        )
        outlier = f"the step of {name} after {data.where(far)} is {abs(own[far]):.1f}σ out"
        tests[outlier] = 2 * size * stats.norm.sf(abs(own[far]))
        tests[f"the steps of {name} depend on earlier ones"] = _memory(own, series)
        tests[f"large steps of {name} come together"] = _memory(np.abs(own), series)
        for what, values in (("mean", own), ("size", np.abs(own))):
            powers = [cause**k for cause in causes.T for k in (1, 2, 3) if np.ptp(cause) > 0]
            largest = max((_correlated(values, power) for power in powers), default=0.0)
            label = f"the {what} of the steps of {name} depends otherwise on their start or length"
            tests[label] = max(len(powers), 1) * stats.chi2.sf(largest, 1)
    for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
        label = f"the steps of {names[i]} and {names[j]} are correlated otherwise"
        tests[label] = stats.chi2.sf(_correlated(scores[:, i], scores[:, j]), 1)
    # A test that gave no number has not passed.
    tests = {name: float(np.nan_to_num(value)) for name, value in tests.items()}
    worst = min(tests, key=tests.__getitem__)
    return GoodnessOfFit(scores, min(len(tests) * tests[worst], 1.0), worst)
