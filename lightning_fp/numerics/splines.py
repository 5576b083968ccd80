"""Quintic splines on [0, 1], as polynomials on pieces of equal length."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.interpolate import make_lsq_spline
from scipy.special import factorial

from lightning_fp.tensors import Matrices, Matrix, Times, Vectors

_DEGREE = 5  # Quintic, so that the rates in the residual are still smooth.
# Up to here, one product with all the pieces is quicker than picking each time's own.
_FEW_PIECES = 32


def fit_pieces(tau: Times, values: Vectors, pieces: int, corners: Sequence[float] = ()) -> Vectors:
    """The least-squares coefficients (pieces, powers, ...) for `values` (M, ...) at τ (M,).

    At `corners`, which are ends of pieces, the spline is continuous but not smooth.
    """
    breaks = np.linspace(0, 1, pieces + 1)
    knots = np.pad(np.sort([*breaks, *list(corners) * (_DEGREE - 1)]), _DEGREE, mode="edge")
    spline = make_lsq_spline(tau.numpy(), values.numpy(), knots, _DEGREE)
    powers = [spline(breaks[:-1], nu=power) / factorial(power) for power in range(_DEGREE + 1)]
    return torch.from_numpy(np.stack(powers, 1))


def evaluate(pieces: Vectors, tau: Times) -> tuple[Vectors, Vectors]:
    """The values (M, ...) and their exact slopes."""
    index = (tau * len(pieces)).long().clamp(0, len(pieces) - 1)
    offset = (tau - index.to(tau) / len(pieces)).view(-1, *[1] * (pieces.ndim - 2))
    *lower, value = pieces.to(tau.device)[index].unbind(1)
    slope = torch.zeros_like(value)
    for coefficient in reversed(lower):
        value, slope = value * offset + coefficient, slope * offset + value
    return value, slope


def values_of(pieces: Matrices, tau: Times) -> Matrix:
    """The values (M, ·) alone, for pieces (pieces, powers, ·) with many columns."""
    index = (tau * len(pieces)).long().clamp(0, len(pieces) - 1)
    powers = (tau - index.to(tau) / len(pieces))[:, None] ** torch.arange(pieces.shape[1]).to(tau)
    if len(pieces) > _FEW_PIECES:
        return (powers[:, None] @ pieces[index])[:, 0]
    own = index[:, None, None] == torch.arange(len(pieces), device=index.device)[:, None]
    return (own * powers[:, None]).flatten(1) @ pieces.flatten(0, 1)
