"""Distances in standard deviations of a cloud of states."""

import torch

from lightning_fp.tensors import Matrix, Particles


def whitening_factor(x: Particles) -> Matrix:
    """The Cholesky factor of the covariance of x (N, n), by QR so that a thin cloud keeps it."""
    triangle = torch.linalg.qr(x - x.mean(0), mode="r").R
    return triangle.T * triangle.diagonal().sign() / len(x) ** 0.5


def gap_in_deviations(x: Particles, true: Particles) -> float:
    """The mean distance between paired samples (N, n), in standard deviations of the true ones."""
    white = torch.linalg.solve_triangular(whitening_factor(true), (x - true).T, upper=False)
    return float(white.norm(dim=0).mean())
