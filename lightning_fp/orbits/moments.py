"""The mean and covariance of position and velocity."""

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss

from lightning_fp.arguments import Array
from lightning_fp.problems.charts import Chart
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.problems.paths import at

_ALONG_ORBIT = 7


def cartesian_moments(mixture: GaussianMixture, chart: Chart, time: float) -> tuple[Array, Array]:
    """By cubature, of high order in the last coordinate, which follows the orbit."""
    n = mixture.dimension
    nodes, shares = hermegauss(_ALONG_ORBIT)
    across = np.concatenate([np.eye(n - 1), -np.eye(n - 1)]) * (n - 1) ** 0.5
    unit = np.column_stack([np.repeat(nodes, len(across)), np.tile(across, (len(nodes), 1))])
    weights = np.outer(mixture.weights, np.repeat(shares, len(across))).ravel()
    # In reversed order, the last coordinate moves with the first Cholesky column alone.
    factors = mixture.marginal(list(range(n))[::-1]).factors[:, ::-1]
    z = torch.from_numpy((mixture.means[:, None] + unit @ factors.mT).reshape(-1, n))
    x = chart.inverse(z, at(z, time)).numpy()
    return np.average(x, 0, weights), np.cov(x.T, aweights=weights, ddof=0)
