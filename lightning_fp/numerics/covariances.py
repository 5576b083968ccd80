"""Checks and factors of covariance matrices."""

import numpy as np
from numpy.typing import ArrayLike

from lightning_fp.arrays import MatrixArray, StackedArray, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import as_array

# Eigenvalues of a correlation matrix that rounding makes of zero.
_FLAT, _INDEFINITE = 4e-15, 1e-12


def cholesky(covariances: StackedArray) -> StackedArray:
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    if (variances <= 0).any():
        raise InputError(f"covariance is not positive definite: a variance is {variances.min():g}")
    # Judged on correlations, since the units of a state can differ by many powers of ten.
    deviations = np.sqrt(variances)
    correlations = covariances / deviations[:, :, None] / deviations[:, None, :]
    if np.abs(correlations - correlations.mT).max() > 1e-6:
        raise InputError("covariance is not symmetric")
    try:
        return deviations[:, :, None] * np.linalg.cholesky(correlations)
    except np.linalg.LinAlgError:
        raise InputError(
            "covariance is not positive definite: its correlation matrix has the eigenvalue "
            f"{np.linalg.eigvalsh(correlations).min():.3g}"
        ) from None


def mean_and_covariance(mean: ArrayLike, covariance: ArrayLike) -> tuple[VectorArray, MatrixArray]:
    """(n,) and (n, n), also from numbers or from variances."""
    mean, covariance = np.atleast_1d(as_array(mean, "mean"), as_array(covariance, "covariance"))
    if mean.ndim != 1 or not mean.size:
        raise InputError(f"mean must have shape (n,), not {mean.shape}")
    if covariance.shape == mean.shape:
        covariance = np.diag(covariance)
    if covariance.shape != mean.shape * 2:
        raise InputError(
            f"covariance must have shape {mean.shape * 2} to match the mean, not {covariance.shape}"
        )
    return mean, covariance


def triangular(roots: StackedArray) -> StackedArray:
    """The Cholesky factors (K, n, n) of S Sᵀ, from any S, without forming that product."""
    lower = np.asarray(np.linalg.qr(roots.mT, mode="r")).mT
    return np.ascontiguousarray(lower * np.sign(np.diagonal(lower, axis1=1, axis2=2))[:, None])


def flat_root(covariance: MatrixArray) -> MatrixArray | None:
    """A root of a covariance that is zero in some direction. None for any other matrix."""
    deviations = np.sqrt(covariance.diagonal().clip(0))
    units = np.where(deviations > 0, deviations, 1.0)
    correlations = covariance / units[:, None] / units
    if np.abs(correlations - correlations.T).max() > 1e-6 or covariance[deviations == 0].any():
        return None
    values, vectors = np.linalg.eigh(correlations)
    if not -_INDEFINITE < values[0] < _FLAT:
        return None
    return deviations[:, None] * vectors * np.sqrt(np.where(values < _FLAT, 0.0, values))
