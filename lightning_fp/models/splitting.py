"""Where a mixture's components start."""

import numpy as np
import torch

from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.tensors import Matrices, Matrix, Vector


def split_components(
    mixture: GaussianMixture, total: int, spread: float
) -> tuple[Vector, Matrix, Matrices]:
    """Weights, means and Cholesky factors of `total` components that together resemble `mixture`.

    Each Gaussian is replaced by narrower ones that keep its mean and covariance.
    """
    shares = np.ones(len(mixture.weights), dtype=int)
    for _ in range(total - len(shares)):
        shares[np.argmax(np.sqrt(mixture.weights) / shares)] += 1
    weights, means, factors = [], [], []
    for k, share in enumerate(shares.tolist()):
        offsets = spread * _standardised(share, mixture.dimension)
        remaining = torch.eye(mixture.dimension) - offsets.T @ offsets / share
        factor = torch.from_numpy(mixture.factors[k])
        weights.append(offsets.new_full((share,), max(mixture.weights[k], 1e-30) / share))
        means.append(torch.from_numpy(mixture.means[k]) + offsets @ factor.T)
        factors.append((factor @ torch.linalg.cholesky(remaining)).expand(share, -1, -1))
    return torch.cat(weights), torch.cat(means), torch.cat(factors)


def _standardised(size: int, dimension: int) -> Matrix:
    """Random points in opposite pairs, with unit variance in every direction that they span."""
    half = torch.randn(size // 2, dimension, dtype=torch.float64)
    left, _, right = torch.linalg.svd(half, full_matrices=False)
    half = left @ right * (size / 2) ** 0.5
    return torch.cat([half, -half, half.new_zeros(size % 2, dimension)])
