"""The mean and covariance of position and velocity."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss

from lightning_fp.arrays import MatrixArray, StackedArray, VectorArray
from lightning_fp.problems.chart import Chart
from lightning_fp.problems.densities import GaussianMixture

_ALONG_ORBIT = 5  # Gauss–Hermite nodes, which are exact up to degree nine.


def cartesian_moments(
    mixtures: Sequence[GaussianMixture], chart: Chart, times: VectorArray
) -> tuple[MatrixArray, StackedArray]:
    """The means (M, n) and covariances (M, n, n) at M times, by cubature.

    Its order is high in the last coordinate, which follows the orbit.
    """
    n = mixtures[0].dimension
    nodes, shares = hermegauss(_ALONG_ORBIT)
    across = np.concatenate([np.eye(n - 1), -np.eye(n - 1)]) * (n - 1) ** 0.5
    unit = np.column_stack([np.repeat(nodes, len(across)), np.tile(across, (len(nodes), 1))])
    shares = np.repeat(shares, len(across)) / (shares.sum() * len(across))
    # In reversed order, the last coordinate moves with the first Cholesky column alone.
    factors = np.stack([one.marginal(range(n)[::-1]).factors[:, ::-1] for one in mixtures])
    centres = np.stack([one.means for one in mixtures])
    z = torch.from_numpy(centres[:, :, None] + unit @ factors.mT).flatten(1, 2)
    x = chart.inverse(z, torch.from_numpy(times)[:, None].expand(z.shape[:-1])).numpy()
    weights = np.stack([np.outer(one.weights, shares).reshape(1, -1) for one in mixtures])
    means = weights @ x
    return means[:, 0], ((x - means).mT * weights) @ (x - means)
