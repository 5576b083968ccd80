"""A mixture in a chart, seen in the coordinates that the chart maps from."""

import math
from typing import Any

import torch

from lightning_fp.problems.chart import Chart, linearised
from lightning_fp.problems.coefficients import at, at_time
from lightning_fp.problems.densities import Density, GaussianMixture
from lightning_fp.tensors import Particles, States, Values

_POINTS_AT_ONCE = 2**13  # A limit on memory.
_NEGLIGIBLE_DEVIATIONS = 9  # A Gaussian has 2e-19 of its mass beyond.


class CartesianDensity(Density):
    """The density of x = Φ⁻¹(z, t) at one time."""

    def __init__(self, mixture: Any, chart: Chart, time: float) -> None:
        """`mixture` is a density with a `mean` and a `covariance`."""
        self.mixture, self.chart, self.time = mixture, chart, time

    @property
    def dimension(self) -> int:
        return self.mixture.dimension

    def log_prob(self, x: States) -> Values:
        centre, parts = torch.from_numpy(self.mixture.mean), []
        reach = torch.from_numpy(_NEGLIGIBLE_DEVIATIONS * self.mixture.covariance.diagonal() ** 0.5)
        for chunk in x.reshape(-1, self.dimension).split(_POINTS_AT_ONCE):
            z = self.chart.preimages(chunk, at(chunk, self.time), centre, reach)
            turns = self.mixture.log_prob(z) - self.chart.log_jacobian(z, at(z, self.time))
            # States that the chart does not reach, such as escape orbits, have no density.
            parts.append(turns.nan_to_num(-math.inf, -math.inf, -math.inf).logsumexp(0))
        return torch.cat(parts).reshape(x.shape[:-1])

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        chunks = self.mixture.draw(size, generator).split(_POINTS_AT_ONCE)
        return torch.cat([self.chart.inverse(z, at(z, self.time)) for z in chunks]).contiguous()

    def as_mixture(self) -> GaussianMixture:
        return linearised(self.mixture.as_mixture(), at_time(self.chart.inverse, self.time))
