"""Triangular roots of covariances, and distances in standard deviations of a cloud of states."""

import torch

from lightning_fp.tensors import Matrices, Particles, Values

# A Gram matrix squares the condition number, so past this ratio it keeps fewer than 8 digits.
_THINNEST = 1e-4
_MANY_COLUMNS = 17  # From here on, QR takes several times as long as a Gram matrix.


def root_of_gram(rows: Matrices) -> Matrices | None:
    """The Cholesky factor of rowsᵀ rows from that product. None if a direction is too thin."""
    gram = rows.mT @ rows
    root, failed = torch.linalg.cholesky_ex(gram)
    pivots, sizes = (part.diagonal(dim1=-2, dim2=-1) for part in (root, gram))
    return root if not failed.any() and (pivots > _THINNEST * sizes.sqrt()).all() else None


def lower_root(rows: Matrices) -> Matrices:
    """The Cholesky factor of rowsᵀ rows, by QR so that thin directions survive."""
    many = rows.shape[-1] >= _MANY_COLUMNS and rows.dtype == torch.float64
    if many and (root := root_of_gram(rows)) is not None:
        return root
    lower = torch.linalg.qr(rows, mode="r").R.mT
    return lower * lower.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]


def lower_inverse(triangles: Matrices) -> Matrices:
    identity = torch.eye(triangles.shape[-1], dtype=triangles.dtype, device=triangles.device)
    return torch.linalg.solve_triangular(triangles, identity, upper=False)


def whitening_factor(x: Matrices) -> Matrices:
    """The Cholesky factor of the covariance of each cloud (..., N, n)."""
    return lower_root(x - x.mean(-2, keepdim=True)) / x.shape[-2] ** 0.5


def whiteners(x: Matrices) -> Matrices:
    """Its inverse, which gives columns of the cloud the unit covariance. NaN if one is flat."""
    return lower_inverse(whitening_factor(x))


def in_deviations(offsets: Matrices, cloud: Matrices) -> Matrices:
    """Rows of offsets, in the units in which the cloud has the unit covariance."""
    return torch.linalg.solve_triangular(whitening_factor(cloud), offsets.mT, upper=False).mT


def log_spread(x: Matrices) -> Values:
    """Half the log determinant of the covariance of each cloud."""
    return whitening_factor(x).diagonal(dim1=-2, dim2=-1).log().sum(-1)


def gap_in_deviations(x: Particles, true: Particles) -> float:
    """The mean distance between paired samples (N, n), in standard deviations of the true ones."""
    return float(in_deviations(x - true, true).norm(dim=1).mean())
