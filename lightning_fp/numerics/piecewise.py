"""Evaluates functions of time that are polynomials on pieces.

`horner` gives values with their slopes. `power_sum` gives values alone, and is several times
quicker where there are many times or many columns.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fp.tensors import Indices, Matrices, Matrix, States, Times, Values, Vector

DEGREE = 14  # Of the polynomials that are sampled at `SHARES`.
# Measured limits, up to which the simpler way of a product is the quicker one.
_FEW_TIMES = 256
_FEW_PIECES = 4


def lobatto(degree: int) -> Vector:
    """The shares of a piece at which it is sampled. With both ends, the pieces join."""
    return (1 - torch.linspace(0, math.pi, degree + 1, dtype=torch.float64).cos()) / 2


SHARES = lobatto(DEGREE)


def interpolating(values: Matrices) -> Matrices:
    """The polynomials (pieces, powers, ...) on [−1, 1] through values at `lobatto`'s shares."""
    inverse = torch.linalg.vander(2 * lobatto(values.shape[1] - 1) - 1).inverse()
    first = values[:, :1]
    powers = (inverse @ (values - first).flatten(2)).view(values.shape)
    powers[:, :1] += first
    return powers


class Place(NamedTuple):
    """For each time: the number of its piece, the time since that began, and the piece's length."""

    piece: Indices
    offset: Times
    length: Times

    @classmethod
    def among(cls, edges: Vector, t: Times) -> "Place":
        """On the pieces between rising edges. The first and the last reach beyond those."""
        piece = torch.bucketize(t.contiguous(), edges[1:-1])
        start = edges[piece]
        return cls(piece, t - start, edges[piece + 1] - start)


def horner(coefficients: Sequence[Tensor], u: Tensor) -> tuple[Tensor, Tensor]:
    """Σₖ coefficients[k] uᵏ, and its derivative in u.

    The constant is added last, so a large one, such as an orbit's radius, is rounded only once.
    """
    *lower, value = coefficients
    slope = torch.zeros_like(value)
    for coefficient in reversed(lower):
        slope = slope * u + value
        value = value * u + coefficient
    return value, slope


def power_sum(powers: Matrix, piece: Indices, coefficients: Matrices) -> Matrix:
    """The values (M, ·), from each time's powers (M, k) and the coefficients (pieces, k, ·)."""
    if len(piece) <= _FEW_TIMES:
        return (powers[:, None] @ coefficients.index_select(0, piece))[:, 0]
    return piecewise_product(powers, piece, coefficients)


def piecewise_product(rows: Matrix, piece: Indices, matrices: Matrices) -> Matrix:
    """rows[i] @ matrices[piece[i]]. Nearby points share a piece, and so one matrix product."""
    first, last = map(int, piece.aminmax()) if len(piece) else (0, 0)
    if last - first < _FEW_PIECES:
        own = piece[:, None, None] == torch.arange(first, last + 1, device=piece.device)[:, None]
        return (rows[:, None] * own).flatten(1) @ matrices[first : last + 1].flatten(0, 1)
    piece, order = piece.sort()
    used, sizes = piece.unique_consecutive(return_counts=True)
    groups = zip(used.tolist(), rows[order].split(sizes.tolist()), strict=True)
    return torch.cat([group @ matrices[i] for i, group in groups]).index_select(0, order.argsort())


class PiecewisePolynomial:
    """`powers` (pieces, powers, ·, ·) holds matrices as polynomials between the `edges`."""

    def __init__(self, edges: Vector, powers: Matrices) -> None:
        self.edges = edges
        self.powers = powers

    def __call__(self, t: Times, rate: bool = False) -> Matrices:
        """The matrices (M, ·, ·) at the times (M,), or their rates."""
        t = t.nan_to_num().clamp(*self.edges[[0, -1]].tolist())
        piece, offset, length = Place.among(self.edges, t)
        waves = torch.linalg.vander(2 * offset / length - 1, N=self.powers.shape[1])
        if rate:
            waves = waves.roll(1, 1) * torch.arange(waves.shape[1]) * (2 / length[:, None])
        return power_sum(waves, piece, self.powers.flatten(2)).unflatten(1, self.powers.shape[2:])


def in_slices(x: States, t: Values) -> tuple[Vector, Matrices]:
    """Times (M,) and states (M, P, n), with as few times as the order of the points allows."""
    each = t.detach().expand(x.shape[:-1]).reshape(-1)
    times, sizes = each.unique_consecutive(return_counts=True)
    if len(times) and (sizes == sizes[0]).all():
        return times, x.reshape(len(times), -1, x.shape[-1])
    return times.repeat_interleave(sizes), x.reshape(-1, 1, x.shape[-1])
