"""A mixture pushed through a flow, x = T(z, t), and the queries on it."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_fp.arrays import Array, MatrixArray, VectorArray
from lightning_fp.errors import InputError, brief
from lightning_fp.inputs.arguments import as_array, as_coordinates
from lightning_fp.models.curved_splitting import split_through
from lightning_fp.models.queries import Propagation
from lightning_fp.plain import PlainDict
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.densities import Density, GaussianMixture
from lightning_fp.simulation.flow_charts import FlowChart
from lightning_fp.simulation.flow_fit import widened_starts
from lightning_fp.tensors import Particles, States, Values

# Sobol points for the moments and the quantiles. They give those to about 1e-3 of σ.
_POINTS = 2**16
# These reach about 5σ, where a Gaussian is under the least B(t) that float32 allows.
_VOLUME_POINTS, _VOLUME_WIDTH = 1024, 1.3


class CurvedDensity(Density):
    """The density of x = T(z, t) at one time, where z has the density `latent`."""

    def __init__(self, latent: GaussianMixture, chart: FlowChart, time: float) -> None:
        self.latent, self.chart, self.time = latent, chart, time

    @property
    def dimension(self) -> int:
        return self.latent.dimension

    def pushed(self, z: States) -> States:
        return self.chart.inverse(z, at(z, self.time))

    def log_prob(self, x: States) -> Values:
        z = self.chart.forward(x, t := at(x, self.time))
        found, logs = z.isfinite().all(-1), at(x, -math.inf)
        logs[found] = self.latent.log_prob(z[found]) - self.chart.log_jacobian(z[found], t[found])
        return logs.nan_to_num(-math.inf, -math.inf, -math.inf)

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        return self.pushed(self.latent.draw(size, generator)).contiguous()

    def as_mixture(self) -> GaussianMixture:
        return self.marginal(list(range(self.dimension)))

    def marginal(self, coordinates: ArrayLike) -> GaussianMixture:
        chosen = as_coordinates(coordinates, self.dimension)
        return split_through(self.latent, self.chart.axes, lambda z: self.pushed(z)[..., chosen])

    @cached_property
    def points(self) -> MatrixArray:
        """Evenly spread samples. Those that the flow loses are left out."""
        x = self.pushed(widened_starts(self.latent, _POINTS, 1.0))
        return x[x.isfinite().all(1)].numpy()

    @property
    def mean(self) -> VectorArray:
        return self.points.mean(0)

    @property
    def covariance(self) -> MatrixArray:
        return np.atleast_2d(np.cov(self.points.T))

    def _sorted(self, coordinate: int) -> VectorArray:
        return np.sort(self.points[:, as_coordinates([coordinate], self.dimension)[0]])

    def cdf(self, x: ArrayLike, coordinate: int = 0) -> Array:
        x = as_array(x, "x", allow_infinite=True)
        return np.searchsorted(self._sorted(coordinate), x, "right") / len(self.points)

    def quantile(self, q: ArrayLike, coordinate: int = 0) -> Array:
        if not (((q := as_array(q, "q")) >= 0) & (q <= 1)).all():
            raise InputError(f"q must lie between 0 and 1, not {brief(q)}")
        return np.quantile(self._sorted(coordinate), q)

    def inverse_volume(self) -> float:
        """The largest 1/|det ∂T/∂z| where there is any mass, which takes a bound from z to x."""
        z = widened_starts(self.latent, _VOLUME_POINTS, _VOLUME_WIDTH)
        logs = -self.chart.log_jacobian(z, at(z, self.time))
        return float(logs.nan_to_num(math.inf).max().exp())


class CurvedQueries(Propagation):
    """Queries on the curved density itself. Only `mixture` and `marginal` split it."""

    _last: CurvedDensity | None = None

    @abstractmethod
    def _curved(self, time: float) -> CurvedDensity:
        """At the solver's time."""

    def _density(self, t: float) -> CurvedDensity:
        # Several queries at one time share their points.
        if self._last is None or self._last.time != self._solvers_time(t):
            self._last = self._curved(self._solvers_time(t))
        return self._last

    _solved_density = _shape = _density

    def _mixture(self, time: float) -> GaussianMixture:
        return self._curved(time).as_mixture()

    def __getstate__(self) -> PlainDict:
        return vars(self) | {"_last": None}
