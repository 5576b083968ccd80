"""A mixture in a chart, seen in Cartesian coordinates."""

import math

import torch
from torch import Tensor

from lightning_fp.problems.charts import Chart, linearised
from lightning_fp.problems.densities import Density, GaussianMixture
from lightning_fp.problems.paths import at

_POINTS_AT_ONCE = 2**16
_NEGLIGIBLE_DEVIATIONS = 9


class CartesianDensity(Density):
    """The density of x = Φ⁻¹(z, t) at one time."""

    def __init__(self, mixture: GaussianMixture, chart: Chart, time: float) -> None:
        self.mixture, self.chart, self.time = mixture, chart, time

    @property
    def dimension(self) -> int:
        return self.mixture.dimension

    def _turns(self) -> Tensor:
        """Shifts of z by whole turns of its angle, as far as the mixture reaches."""
        shifts = torch.zeros(1, self.dimension, dtype=torch.float64)
        if angle := self.chart.angle():
            index, period = angle
            reach = _NEGLIGIBLE_DEVIATIONS * math.sqrt(self.mixture.covariance[index, index])
            most = round(reach / period)
            shifts = shifts.repeat(2 * most + 1, 1)
            shifts[:, index] = period * torch.arange(-most, most + 1).to(shifts)
        return shifts

    def log_prob(self, x: Tensor) -> Tensor:
        centre, turns, parts = torch.from_numpy(self.mixture.mean), self._turns(), []
        for chunk in x.reshape(-1, self.dimension).split(_POINTS_AT_ONCE):
            now = at(chunk, self.time)
            z = self.chart.forward_near(chunk, now, centre)
            total = self.mixture.log_prob(z + turns[:, None]).logsumexp(0)
            parts.append(total - self.chart.log_jacobian(z, now))
        # States that the chart does not reach, such as escape orbits, have no density.
        return torch.cat(parts).nan_to_num(-math.inf, -math.inf, -math.inf).reshape(x.shape[:-1])

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        chunks = self.mixture.draw(size, generator).split(_POINTS_AT_ONCE)
        return torch.cat([self.chart.inverse(z, at(z, self.time)) for z in chunks]).contiguous()

    def as_mixture(self) -> GaussianMixture:
        return linearised(self.mixture, lambda z: self.chart.inverse(z, at(z, self.time)))
