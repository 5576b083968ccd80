"""The density queries that a solution and every baseline answer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch.distributions import Distribution

from lightning_fp.arrays import Array, MatrixArray, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import as_array, as_points
from lightning_fp.models.snapshot import Snapshot
from lightning_fp.moved import former_name
from lightning_fp.plain import PlainDict
from lightning_fp.problems.chart import Chart
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.problems.logarithms import Logarithms, Mixture, in_own_coordinates
from lightning_fp.problems.pushed import PushedDensity
from lightning_fp.problems.reduction import Reduction
from lightning_fp.tensors import SliceStates, SliceValues, Times

# Times that are off by float32 rounding still count as the horizon's ends.
_TIME_TOLERANCE = 2e-7


class Propagation(ABC):
    """A density at every time from `start` to `horizon`, in the problem's own units.

    Given an array of times, an answer starts with that array's axes.
    """

    reduction: Reduction
    # From Cartesian coordinates to the state, for an orbit.
    chart: Chart | None
    terms = former_name("reduction")
    _last: Snapshot | None = None

    @abstractmethod
    def _snapshot_at(self, time: float) -> Snapshot:
        """At the solver's time, with logarithms for `positive` coordinates."""

    def _snapshot(self, t: float) -> Snapshot:
        """At the user's time. Several queries at one time share its samples."""
        time = self._solvers_time(t)
        if self._last is None or self._last.time != time:
            self._last = self._snapshot_at(time)
        return self._last

    def __getstate__(self) -> PlainDict:
        return vars(self) | {"_last": None}

    @property
    def start(self) -> float:
        return self.reduction.start

    @property
    def horizon(self) -> float:
        return self.reduction.end

    def checked_time(self, t: ArrayLike) -> float:
        start, end = self.reduction.start, self.reduction.end
        if isinstance(t, float | int) and start <= t <= end:
            return float(t)
        value = as_array(t, "t")
        if value.size != 1:
            raise InputError(
                f"t must be one number here, not an array of shape {value.shape}: ask for each"
            )
        time, slack = value.item(), _TIME_TOLERANCE * max(abs(start), abs(end))
        if not start - slack <= time <= end + slack:
            raise InputError(f"t = {time:.10g} is outside the horizon [{start:.10g}, {end:.10g}]")
        return min(max(time, start), end)

    def _solvers_time(self, t: ArrayLike) -> float:
        """Before a flat start has a density, that of its first instant."""
        return max(self.checked_time(t) - self.reduction.offset, 0.0)

    def _at_each(self, t: ArrayLike, answer: Callable[[float], ArrayLike]) -> Any:
        if isinstance(t, float | int) or not (times := as_array(t, "t")).ndim:
            return answer(self.checked_time(t))
        if not times.size:
            raise InputError("t is empty")
        answers = np.array([answer(self.checked_time(time)) for time in times.ravel().tolist()])
        return answers.reshape(times.shape + answers.shape[1:])

    def _at_times(self, t: ArrayLike, answer: Callable[[float], ArrayLike]) -> Any:
        """As `_at_each`, but an array of one time counts as that time."""
        single = not isinstance(t, float | int) and as_array(t, "t").size == 1
        return self._at_each(self.checked_time(t) if single else t, answer)

    def _paired(
        self,
        values: Array,
        shape: tuple[int, ...],
        t: ArrayLike,
        answer: Callable[[Array, float], Array],
        answer_shape: tuple[int, ...] = (),
    ) -> Array:
        """Each of the values at its own time if the shapes broadcast, and else at every time."""
        if (times := as_array(t, "t")).size == 1:
            return answer(values, self.checked_time(times))
        try:
            common = np.broadcast_shapes(shape, times.shape)
        except ValueError:
            return self._at_each(times, partial(answer, values))
        each = values.shape[len(shape) :]
        values = np.broadcast_to(values, common + each).reshape(-1, *each)
        times = np.broadcast_to(times, common).ravel()
        answers = np.empty((len(values), *answer_shape))
        order = times.argsort(kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(times[order])) + 1) * bool(len(order)):
            answers[rows] = answer(values[rows], self.checked_time(times[rows[0]]))
        return answers.reshape(common + answer_shape)

    def solved_mixture(self, t: float) -> GaussianMixture:
        """`mixture`, with logarithms for `positive` coordinates."""
        return self._snapshot(t).as_mixture()

    def mixture(self, t: float) -> Mixture:
        """The density at t, with `.weights` (K,), `.means` (K, n) and `.covariances` (K, n, n).

        With `positive` coordinates its components are log-normal, and those are under `.logs`.
        """
        return in_own_coordinates(self.solved_mixture(t), self.reduction.positive)

    def _density(self, t: float) -> Any:
        """In the user's coordinates. It has the moments, quantiles, marginals and samples."""
        return self._snapshot(t).in_own_coordinates(Logarithms(self.reduction.positive))

    def distribution(self, t: float) -> Distribution:
        """The density at t in `torch.distributions`."""
        return self.mixture(t).distribution()

    def log_pdf(self, x: ArrayLike, t: ArrayLike) -> Array:
        """(..., n) → (...). Times that broadcast with those axes go with the states one by one."""
        if isinstance(t, float | int):
            return self._density(t).log_pdf(x)
        points = as_points(x, self._density(self.start).dimension)
        return self._paired(points, points.shape[:-1], t, lambda x, t: self._density(t).log_pdf(x))

    def pdf(self, x: ArrayLike, t: ArrayLike) -> Array:
        """As `log_pdf`."""
        logs = self.log_pdf(x, t)
        return np.exp(logs, out=logs)

    def score(self, x: ArrayLike, t: ArrayLike) -> Array:
        """∇ log p̂ in x, (..., n) → (..., n). x and t combine as for `pdf`. No bound covers it."""
        points = as_points(x, n := self._density(self.start).dimension)
        return self._paired(
            points, points.shape[:-1], t, lambda x, t: self._density(t).score(x), (n,)
        )

    def entropy(self, t: ArrayLike) -> Any:
        """−E log p̂ in nats, in the problem's own units. No bound covers it."""
        return self._at_each(t, lambda time: self._density(time).entropy())

    def cdf(self, x: ArrayLike, t: ArrayLike, coordinate: int = 0) -> VectorArray:
        """The probability that the coordinate is at most x. x and t combine as for `pdf`."""
        x = as_array(x, "x", allow_infinite=True)
        return self._paired(x, x.shape, t, lambda x, t: self._density(t).cdf(x, coordinate))

    def quantile(self, q: ArrayLike, t: ArrayLike, coordinate: int = 0) -> VectorArray:
        """The inverse of `cdf`."""
        q = as_array(q, "q")
        return self._paired(q, q.shape, t, lambda q, t: self._density(t).quantile(q, coordinate))

    def mean(self, t: ArrayLike) -> Array:
        """(n,)."""
        return self._at_each(t, lambda time: self._density(time).mean)

    def covariance(self, t: ArrayLike) -> Array:
        """(n, n)."""
        return self._at_each(t, lambda time: self._density(time).covariance)

    def marginal(self, coordinates: ArrayLike, t: float) -> Mixture:
        """The density of the chosen coordinates."""
        return self._density(t).marginal(coordinates)

    def sample(self, size: int, t: ArrayLike, seed: int | None = None) -> Array:
        """(size, n). The same seed gives the same samples. Those of several times are no paths."""
        return self._at_times(t, lambda time: self._density(time).sample(size, seed))

    def log_density(self, time: Times, x: SliceStates) -> SliceValues:
        """The form that evaluation uses: (M, P) at the times (M,) and the states (M, P, n)."""
        pairs = zip(time.tolist(), x, strict=True)
        return torch.stack([self._density(now).log_prob(points) for now, points in pairs])

    @property
    def cartesian(self) -> "CartesianView":
        """The same queries on position and velocity in SI units. Orbits only."""
        return CartesianView(self)


class CartesianView:
    """An orbit's density over (x, y, z, vx, vy, vz), or (x, y, vx, vy) if planar, in m and m/s."""

    def __init__(self, propagation: Propagation) -> None:
        if propagation.chart is None:
            raise InputError("cartesian is only for orbits in one of the package's own charts")
        self.propagation, self.chart = propagation, propagation.chart

    def at(self, t: float) -> PushedDensity:
        time = self.propagation.checked_time(t)
        return PushedDensity(self.propagation._snapshot(time), self.chart, time)

    def pdf(self, x: ArrayLike, t: ArrayLike) -> VectorArray:
        logs = self.log_pdf(x, t)
        return np.exp(logs, out=logs)

    def log_pdf(self, x: ArrayLike, t: ArrayLike) -> VectorArray:
        points = as_points(x, self.at(self.propagation.start).dimension)
        return self.propagation._paired(
            points, points.shape[:-1], t, lambda x, t: self.at(t).log_pdf(x)
        )

    def sample(self, size: int, t: ArrayLike, seed: int | None = None) -> MatrixArray:
        return self.propagation._at_times(t, lambda time: self.at(time).sample(size, seed))

    def score(self, x: ArrayLike, t: ArrayLike) -> Array:
        points = as_points(x, n := self.at(self.propagation.start).dimension)
        return self.propagation._paired(
            points, points.shape[:-1], t, lambda x, t: self.at(t).score(x), (n,)
        )

    def entropy(self, t: ArrayLike) -> Any:
        return self.propagation._at_each(t, lambda time: self.at(time).entropy())
