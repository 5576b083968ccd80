"""Maximum-likelihood estimates, with every reason that we know of not to trust them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from lightning_fp.arrays import Array, MatrixArray, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.families.goodness_of_fit import GoodnessOfFit, goodness_of_fit, normal_scores
from lightning_fp.families.likelihood import Likelihood, Maximum, OwnError
from lightning_fp.families.series import Transitions
from lightning_fp.inputs.arguments import fraction
from lightning_fp.models.family_density import FamilyDensity
from lightning_fp.plain import PlainDict

_EDGE = 1e-6  # Of a unit parameter, as near to a bound as the search stops on it.
# A value anywhere in the range has this deviation. Data that leave more have said next to nothing.
_FLAT = 12**-0.5
# Information in a direction is our own error's doing if that error has this share of it.
_SPURIOUS = 0.25
# Two maxima are rivals within so many nats, which is the 99 % level of a likelihood ratio.
_RIVAL, _APART = 3.3, 4.0
# In nats over a range: three deviations of the slope that chance gives in a flat direction.
_STEEP = 3 / _FLAT
# In standard errors: a gradient that is left, or a shift by our own error, that matters.
_UNSETTLED, _LARGE_SHIFT = 0.1, 0.5
_TRANSITIONS_EACH = 10  # For a parameter. With fewer, an estimate is far from Gaussian.


@dataclass(frozen=True)
class Estimate:
    """What `FamilySolution.estimate` finds. A number that cannot be trusted is NaN.

    >>> solution = lfp.load("runs/family")
    >>> rates = [0.8, 0.9, 0.7, 1.1, 1.0]
    >>> with warnings.catch_warnings(action="ignore"):
    ...     solution.estimate(rates, times=0.25).is_reliable  # These data are too few.
    False

    Attributes:
        parameters: The values at which the likelihood is largest, by their names.
        standard_errors: From the likelihood's curvature.
        covariance: Of the estimates, in the order of `parameters`.
        solver_errors: How far the solution's own error may have moved each estimate. It is found
            from paths through the data's own transitions, and is an estimate and no bound.
        log_likelihood: Of the transitions, given each series' first state.
        log_likelihood_error: The estimated true log-likelihood less that one.
        goodness: Whether the model `.fits` the data, with the `.p_value` and the normal `.scores`.
        doubts: A sentence for each reason not to rely on the estimate.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    covariance: MatrixArray
    solver_errors: dict[str, float]
    log_likelihood: float
    log_likelihood_error: float
    transitions: int
    goodness: GoodnessOfFit
    doubts: list[str]

    @property
    def is_reliable(self) -> bool:
        return not self.doubts

    def intervals(self, confidence: float = 0.95) -> dict[str, tuple[float, float]]:
        """For each parameter, from its standard error, and widened by the solver's error."""
        factor = stats.norm.ppf((1 + fraction(confidence, "confidence")) / 2)
        found = {}
        for name, value in self.parameters.items():
            half = float(factor * self.standard_errors[name] + self.solver_errors[name])
            found[name] = value - half, value + half
        return found

    def summary(self) -> list[str]:
        """Sentences on the fit as a whole."""
        fits = f"No test rejects the model (p = {self.goodness.p_value:.2g})."
        return [
            f"The log-likelihood of {self.transitions:,} transitions is {self.log_likelihood:.2f}, "
            f"and the solver's error in it is about {abs(self.log_likelihood_error):.2g}.",
            *[fits] * self.goodness.fits,
            *self.doubts,
        ]

    def rows(self) -> list[list[str]]:
        """A table with its header."""

        def text(value: float, digits: int) -> str:
            return f"{value:.{digits}g}" if math.isfinite(value) else "unknown"

        rows = [["parameter", "estimate", "standard error", "solver's error", "95 % interval"]]
        for name, (low, high) in self.intervals().items():
            errors = text(self.standard_errors[name], 3), text(self.solver_errors[name], 2)
            span = f"{low:.5g} to {high:.5g}" if math.isfinite(low) else "unknown"
            rows.append([name, text(self.parameters[name], 5), *errors, span])
        return rows

    def __str__(self) -> str:
        rows = self.rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([*lines, *self.summary()])

    def as_dict(self) -> PlainDict:
        """Plain values for JSON, with None for NaN."""

        def plain(value: object) -> object:
            if isinstance(value, dict):
                return {key: plain(one) for key, one in value.items()}
            if isinstance(value, list | tuple | np.ndarray):
                return [*map(plain, value)]
            return None if isinstance(value, float) and not math.isfinite(value) else value

        own = {name: value for name, value in vars(self).items() if name != "goodness"}
        fit = {"fits": self.goodness.fits, "p_value": self.goodness.p_value}
        whole = own | fit | {"intervals": self.intervals(), "is_reliable": self.is_reliable}
        return {name: plain(value) for name, value in whole.items()}


class _Spread(NamedTuple):
    """In unit parameters: the covariance, and which of them the data do not determine."""

    covariance: MatrixArray
    is_open: Array


def _spread(information: MatrixArray, error: OwnError, maxima: list[Maximum]) -> _Spread:
    values, directions = np.linalg.eigh(information)
    from_error = np.nan_to_num(((error.information @ directions) * directions).sum(0))
    is_flat = (values < _FLAT**-2) | (from_error > _SPURIOUS * values)
    known = (directions / np.where(is_flat, np.inf, values)) @ directions.T
    # Along a flat direction the estimate may be anywhere, and drags the parameters that it mixes.
    dragged = _FLAT**2 * directions[:, is_flat] @ directions[:, is_flat].T
    is_open = dragged.diagonal() > known.diagonal()
    for other in maxima[1:]:
        if maxima[0].value - other.value < _RIVAL:
            is_open |= (
                np.abs(other.unit - maxima[0].unit) > _APART * (known + dragged).diagonal() ** 0.5
            )
    return _Spread(known + dragged, is_open)


def _listed(names: list[str], chosen: Array) -> str:
    return " and ".join(name for name, one in zip(names, chosen, strict=True) if one)


def _slopes(likelihood: Likelihood, unit: VectorArray) -> VectorArray:
    """Of each parameter in its unit form."""
    return torch.func.jacrev(likelihood.parameters)(torch.tensor(unit)).diagonal().numpy()


def estimate(model: FamilyDensity, data: Transitions, seed: int) -> Estimate:
    likelihood, names = Likelihood(model, data), model.scope.parameters
    maxima = likelihood.maxima()
    unit, value, converged = maxima[0]
    information = likelihood.information(unit)
    if not (math.isfinite(value) and np.isfinite(information).all()):
        row = int(likelihood.each(unit).nan_to_num(-math.inf).argmin())
        raise InputError(f"the family has no density for the step after {data.where(row)}")
    scores = normal_scores(model, likelihood.members(torch.tensor(unit), data), data)
    goodness = goodness_of_fit(scores, data, model.scope.names)
    error = likelihood.own_error(unit, scores, seed)
    covariance, is_open = _spread(information, error, maxima)
    deviations = covariance.diagonal() ** 0.5
    # A Newton step on the true likelihood, with twice the sampling error of that.
    shifts = np.abs(covariance @ error.gradient)
    shifts += 2 * (covariance @ error.covariance @ covariance).diagonal().clip(0) ** 0.5

    # Each of these spoils every standard error.
    doubts = []
    gradient = likelihood.with_gradient(unit)[1]
    # An open parameter may rest on an edge by chance, but not with a steep slope beyond it.
    is_held = ~is_open | (np.abs(gradient) > _STEEP)
    if (on_edge := ((unit < _EDGE) | (unit > 1 - _EDGE)) & is_held).any():
        doubts.append(
            f"The likelihood is largest on the edge of the range of {_listed(names, on_edge)}, so "
            "its true maximum is probably beyond. Solve a family with a wider range."
        )
    elif not is_open.any():
        left = np.abs(covariance @ gradient)
        if not converged or (left > _UNSETTLED * deviations).any():
            doubts.append("The search for the largest likelihood did not settle.")
    if len(data) < _TRANSITIONS_EACH * len(names):
        doubts.append(f"{len(data)} transitions are too few for standard errors.")
    if not goodness.fits:
        doubts.append(
            f"The model does NOT fit the data (p = {goodness.p_value:.1g}): {goodness.worst}. "
            "Standard errors assume that it does."
        )
    rounding = np.abs(covariance @ likelihood.rounding_gradient(unit)) / deviations
    if (is_biased := (rounding > _LARGE_SHIFT) & ~is_open).any():
        grids = " and ".join(f"{one:.2g}" for one in data.resolution().tolist() if one)
        doubts.append(
            f"The data seem to be rounded to {grids}, which moves {_listed(names, is_biased)} by "
            f"about {rounding[is_biased].max():.2g} standard errors. Give them with more digits."
        )
    if not np.isfinite(shifts).all():
        doubts.append("The solution's own error could not be found at some of the transitions.")
    is_unknown = is_open | bool(doubts)

    if is_open.any():
        doubts.append(
            f"These data do not determine {_listed(names, is_open)} within the family's ranges. "
            "Give more data, or fix a parameter and solve the family without it."
        )
    if (is_moved := (shifts > _LARGE_SHIFT * deviations) & ~is_unknown).any():
        doubts.append(
            f"The solution's own error may move {_listed(names, is_moved)} by up to "
            f"{(shifts / deviations)[is_moved].max():.2g} standard errors, which the intervals "
            "include. Train the family for longer, or narrow it."
        )
    slopes = np.where(is_unknown, np.nan, _slopes(likelihood, unit))
    values = np.where(is_open, np.nan, likelihood.parameters(torch.tensor(unit)).numpy())

    def by_name(numbers: VectorArray) -> dict[str, float]:
        return dict(zip(names, numbers.tolist(), strict=True))

    return Estimate(
        parameters=by_name(values),
        standard_errors=by_name(slopes * deviations),
        covariance=covariance * np.outer(slopes, slopes),
        solver_errors=by_name(slopes * shifts),
        log_likelihood=value,
        log_likelihood_error=float(error.value),
        transitions=len(data),
        goodness=goodness,
        doubts=doubts,
    )
