"""Positive coordinates, which are solved for as their logarithms."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, distributions

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.events.convex import Box
from lightning_fp.inputs.arguments import as_array, as_coordinates
from lightning_fp.problems.chart import Chart
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.problems.pushed import PushedDensity
from lightning_fp.tensors import Mask, Matrix, States, Values, Vector


@cache
def _mask(positive: tuple[int, ...], dimension: int) -> Mask:
    with torch.inference_mode(False):
        return torch.tensor([i in positive for i in range(dimension)])


class Logarithms(Chart):
    """z = log x in the `positive` coordinates, and x in the others."""

    def __init__(self, positive: list[int]) -> None:
        self.positive = positive

    @property
    def is_identity(self) -> bool:  # type: ignore[override]
        return not self.positive

    def mask(self, x: States) -> Mask:
        return _mask(tuple(self.positive), x.shape[-1])

    def forward(self, x: States, t: Values | None = None) -> States:
        return self.applied(torch.log, x)

    def inverse(self, z: States, t: Values | None = None) -> States:
        return self.applied(torch.exp, z)

    def applied(self, function: Callable[[Tensor], Tensor], x: States) -> States:
        """To the positive coordinates. It never sees the others, whose slopes it could spoil."""
        if len(self.positive) in (0, x.shape[-1]):
            return function(x) if self.positive else x
        return function(x.where(mask := self.mask(x), 1.0)).where(mask, x)

    def log_jacobian(self, z: States, t: Values | None = None) -> Values:
        return z[..., self.positive].sum(-1)

    def _score_in_states(self, z: States, score: States) -> States:
        return ((score - 1) / self.inverse(z)).where(self.mask(z), score)

    def among(self, coordinates: list[int]) -> "Logarithms":
        """The same map, for a state that holds only these coordinates."""
        return Logarithms([i for i, one in enumerate(coordinates) if one in self.positive])

    def clamped(self, x: States, least: float = 0.0) -> States:
        return x.clamp_min(least).where(self.mask(x), x)

    def box(self, box: Box, dimension: int) -> Box:
        """The same set in z. Where it holds no positive value, it is flat."""
        own = self.among(box.coordinates_in(dimension))
        sides = torch.from_numpy(np.stack([box.lower, box.upper]))
        lower, upper = own.forward(own.clamped(sides)).numpy()
        empty = upper == -math.inf
        return Box(np.where(empty, 0.0, lower), np.where(empty, 0.0, upper), box.coordinates)


class LogMixture(PushedDensity):
    """A density whose `positive` coordinates have logarithms that follow the mixture `logs`."""

    # Set where it only approximates a solution's density: a bound on its TV from the true one.
    tv_bound: float | None = None

    def __init__(self, logs: GaussianMixture, positive: list[int]) -> None:
        self._logarithms = Logarithms(positive)
        super().__init__(logs, self._logarithms, 0.0)
        self.logs = logs
        self.positive = positive

    def as_mixture(self) -> GaussianMixture:
        """Gaussians with each component's own mean and covariance."""
        logged, spreads = np.isin(range(self.dimension), self.positive), self.logs.covariances
        raised = np.exp((self.logs.means + spreads.diagonal(0, 1, 2) / 2) * logged)
        spreads = np.where((both := np.outer(logged, logged)), np.expm1(spreads * both), spreads)
        means = np.where(logged, raised, self.logs.means)
        return GaussianMixture(self.weights, means, spreads * raised[:, :, None] * raised[:, None])

    @property
    def weights(self) -> VectorArray:
        return self.logs.weights

    @property
    def mean(self) -> VectorArray:
        return self.as_mixture().mean

    @property
    def covariance(self) -> MatrixArray:
        return self.as_mixture().covariance

    def entropy(self) -> float:
        return self.logs.entropy() + float(self.logs.mean[self.positive].sum())

    def marginal(self, coordinates: ArrayLike) -> "Mixture":
        keep = as_coordinates(coordinates, self.dimension)
        return in_own_coordinates(self.logs.marginal(keep), self._logarithms.among(keep).positive)

    def cdf(self, x: ArrayLike, coordinate: int = 0) -> VectorArray:
        if coordinate in self.positive:
            with np.errstate(divide="ignore"):
                x = np.log(as_array(x, "x", allow_infinite=True).clip(0))
        return self.logs.cdf(x, coordinate)

    def quantile(self, q: ArrayLike, coordinate: int = 0) -> VectorArray:
        values = self.logs.quantile(q, coordinate)
        return np.exp(values) if coordinate in self.positive else values

    def distribution(self) -> distributions.Distribution:
        exp, same = distributions.ExpTransform(), distributions.identity_transform
        parts = [exp if i in self.positive else same for i in range(self.dimension)]
        return _WithMoments(self, distributions.CatTransform(parts, -1, [1] * self.dimension))


class _WithMoments(distributions.TransformedDistribution):
    def __init__(self, mixture: LogMixture, transform: distributions.Transform) -> None:
        super().__init__(mixture.logs.distribution(), [transform], validate_args=False)
        self._mixture = mixture

    @property
    def mean(self) -> Vector:
        return torch.tensor(self._mixture.mean)

    @property
    def variance(self) -> Vector:
        return torch.tensor(self._mixture.covariance.diagonal())

    def log_prob(self, value: Matrix) -> Vector:
        return self._mixture.log_prob(value.double())


Mixture = GaussianMixture | LogMixture


def in_own_coordinates(mixture: GaussianMixture, positive: list[int]) -> Mixture:
    return LogMixture(mixture, positive) if positive else mixture
