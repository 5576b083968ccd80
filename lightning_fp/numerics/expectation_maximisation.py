"""Fits a Gaussian mixture to samples, by the method of Dempster, Laird and Rubin."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fp.numerics.gaussian_sums import parameters_in
from lightning_fp.numerics.k_means import nearest_centres, spread_centres
from lightning_fp.numerics.whitening import whitening_factor
from lightning_fp.tensors import Matrices, Matrix, Particles, ParticleValues, Vector

_CACHED = 2**17  # So many numbers take 1 MB, and stay in a processor's cache.


def _in_groups(x: Particles, *parts: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Splits tensors along their components, so that a group's offsets from x stay in the cache."""
    size = max(_CACHED // max(x.numel(), 1), 1)
    return zip(*(part.split(size) for part in parts), strict=True)


class MixtureParameters(NamedTuple):
    """Weights (K,), means (K, n), and the Cholesky factors (K, n, n) of the covariances."""

    weights: Vector
    means: Matrix
    roots: Matrices

    def log_parts(self, x: Particles) -> Matrix:
        """The log of each weighted component at each point, (K, N)."""
        whiten = torch.linalg.inv(self.roots)
        groups = _in_groups(x, whiten, self.means[..., None])
        columns = x.T.contiguous()
        distances = torch.cat([(own @ (columns - means)).square().sum(1) for own, means in groups])
        peaks = self.weights.log() + whiten.diagonal(dim1=1, dim2=2).log().sum(1)
        return (peaks - x.shape[1] / 2 * math.log(2 * math.pi))[:, None] - distances / 2

    def log_prob(self, x: Particles) -> ParticleValues:
        return self.log_parts(x).logsumexp(0)

    def information_criterion(self, x: Particles) -> float:
        """Schwarz's Bayesian criterion for a fit to the samples x. The lower is the better."""
        unknowns = len(self.weights) * parameters_in(x.shape[1]) - 1
        return unknowns * math.log(len(x)) - 2 * float(self.log_prob(x).sum())


class WhitenedSamples:
    """Samples in coordinates where they have mean 0 and unit covariance, so that no unit matters.

    Attributes:
        white: The samples there. Each original one is `centre + scale @ white`.
    """

    def __init__(self, x: Particles) -> None:
        self.centre = x.mean(0)
        self.scale = whitening_factor(x)
        self.white = self.whitened(x)

    def whitened(self, x: Particles) -> Particles:
        return torch.linalg.solve_triangular(self.scale, (x - self.centre).T, upper=False).T

    def in_own_units(self, fit: MixtureParameters) -> MixtureParameters:
        """A mixture for the original samples, from one for the white ones."""
        means = self.centre + fit.means @ self.scale.T
        return MixtureParameters(fit.weights, means, self.scale @ fit.roots)


def seeded_shares(x: Particles, size: int, generator: torch.Generator) -> Matrix:
    """(K, N): each point belongs to the nearest of K centres, which are spread as by k-means++."""
    return nearest_centres(x, spread_centres(x, size, generator)).members


def _scatters(columns: Matrix, means: Matrix, shares: Matrix) -> Matrices:
    """Σ share · (x − mean)(x − mean)ᵀ for each component, over the samples in `columns` (n, N)."""
    offsets = columns - means[..., None]
    return (offsets * shares[:, None]) @ offsets.mT


def fit_by_em(
    x: Particles, shares: Matrix, steps: int, narrowest: float, tolerance: float | None = None
) -> MixtureParameters:
    """The mixture after `steps` ≥ 1 steps toward the greatest likelihood of the samples x.

    Args:
        shares: (K, N), the share of each sample in each component to start from.
        narrowest: No σ falls below it.
        tolerance: It stops early once a step gains less, in nats for each sample.
    """
    floor = narrowest**2 * torch.eye(x.shape[1]).to(x)
    columns = x.T.contiguous()
    likelihood = -math.inf
    for _ in range(steps):
        masses = shares.sum(1) + 1e-9
        means = shares @ x / masses[:, None]
        scatters = torch.cat([_scatters(columns, *group) for group in _in_groups(x, means, shares)])
        roots = torch.linalg.cholesky(scatters / masses[:, None, None] + floor)
        found = MixtureParameters(masses / masses.sum(), means, roots)
        logs = found.log_parts(x)
        if tolerance is not None:
            before = likelihood
            likelihood = float(logs.logsumexp(0).mean())
            if abs(likelihood - before) < tolerance:
                break
        shares = logs.softmax(0)
    return found
