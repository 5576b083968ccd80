"""Fits a Gaussian mixture to samples, by the method of Dempster, Laird and Rubin."""

import math
from typing import NamedTuple

import torch

from lightning_fp.tensors import Matrices, Matrix, Particles, Vector


class MixtureParameters(NamedTuple):
    """Weights (K,), means (K, n), and the Cholesky factors (K, n, n) of the covariances."""

    weights: Vector
    means: Matrix
    roots: Matrices

    def log_parts(self, x: Particles) -> Matrix:
        """The log of each weighted component at each point, (K, N)."""
        whiten = torch.linalg.inv(self.roots)
        distances = (whiten @ (x.T - self.means[..., None])).square().sum(1)
        peaks = self.weights.log() + whiten.diagonal(dim1=1, dim2=2).log().sum(1)
        return (peaks - x.shape[1] / 2 * math.log(2 * math.pi))[:, None] - distances / 2


def seeded_shares(x: Particles, size: int, generator: torch.Generator) -> Matrix:
    """(K, N): each point belongs to the nearest of K centres, which are spread as by k-means++."""
    centres = x[:1]
    for _ in range(size - 1):
        distances = torch.cdist(x, centres).amin(1).square() + 1e-12
        centres = torch.cat([centres, x[torch.multinomial(distances, 1, generator=generator)]])
    return (torch.cdist(x, centres).argmin(1) == torch.arange(size)[:, None]).to(x)


def fit_by_em(x: Particles, shares: Matrix, steps: int, narrowest: float) -> MixtureParameters:
    """From the share (K, N) of each point in each component. No σ falls below `narrowest`."""
    floor = narrowest**2 * torch.eye(x.shape[1]).to(x)
    for _ in range(steps):
        masses = shares.sum(1) + 1e-9
        means = shares @ x / masses[:, None]
        offsets = x - means[:, None]
        spreads = (offsets * shares[..., None]).mT @ offsets / masses[:, None, None]
        roots = torch.linalg.cholesky(spreads + floor)
        found = MixtureParameters(masses / masses.sum(), means, roots)
        shares = found.log_parts(x).softmax(0)
    return found
