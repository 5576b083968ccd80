"""The density queries that a solution and every baseline answer."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from lightning_fp.orbits.cartesian import CartesianDensity
from lightning_fp.problems.charts import Chart
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.support.arguments import Array, as_array
from lightning_fp.support.errors import InputError

# Times that are off by float32 rounding still count as the horizon's ends.
_TIME_TOLERANCE = 2e-7


class Propagation(ABC):
    """A Gaussian mixture at every time from 0 to `horizon`, in the problem's own units."""

    horizon: float
    # From Cartesian coordinates to the state, for an orbit.
    chart: Chart | None

    @abstractmethod
    def _mixture(self, time: float) -> GaussianMixture: ...

    def checked_time(self, t: Any) -> float:
        if isinstance(t, float | int) and 0 <= t <= self.horizon:
            return float(t)
        value = as_array(t, "t")
        if value.size != 1:
            raise InputError(f"t must be one number, not an array of shape {value.shape}")
        time = value.item()
        if not -_TIME_TOLERANCE <= time / self.horizon <= 1 + _TIME_TOLERANCE:
            raise InputError(f"t = {time:.10g} is outside the horizon [0, {self.horizon:.10g}]")
        return min(max(time, 0.0), self.horizon)

    def mixture(self, t: float) -> GaussianMixture:
        """The density at t, with `.weights` (K,), `.means` (K, n) and `.covariances` (K, n, n)."""
        return self._mixture(self.checked_time(t))

    def pdf(self, x: Any, t: float) -> Array:
        """(N, n) → (N,)."""
        return self.mixture(t).pdf(x)

    def log_pdf(self, x: Any, t: float) -> Array:
        """(N, n) → (N,)."""
        return self.mixture(t).log_pdf(x)

    def marginal(self, coordinates: Any, t: float) -> GaussianMixture:
        """The density of the chosen coordinates."""
        return self.mixture(t).marginal(coordinates)

    def sample(self, size: int, t: float, seed: int | None = None) -> Array:
        """(size, n). The same seed gives the same samples."""
        return self.mixture(t).sample(size, seed)

    def log_density(self, time: Tensor, x: Tensor) -> Tensor:
        """The form that evaluation uses: (M, P) at the times (M,) and the states (M, P, n)."""
        pairs = zip(time.tolist(), x, strict=True)
        return torch.stack([self.mixture(now).log_prob(points) for now, points in pairs])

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

    def at(self, t: float) -> CartesianDensity:
        time = self.propagation.checked_time(t)
        return CartesianDensity(self.propagation.mixture(time), self.chart, time)

    def pdf(self, x: Any, t: float) -> Array:
        return self.at(t).pdf(x)

    def log_pdf(self, x: Any, t: float) -> Array:
        return self.at(t).log_pdf(x)

    def sample(self, size: int, t: float, seed: int | None = None) -> Array:
        return self.at(t).sample(size, seed)
