"""Functions of time as polynomials on pieces of any length."""

import math

import torch

from lightning_fp.tensors import Indices, Matrices, Matrix, States, Times, Values, Vector

# The degree on each piece. With so few times or pieces, the simpler evaluation is quicker.
DEGREE, _FEW_TIMES, _FEW_PIECES = 14, 256, 4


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


def piecewise_product(rows: Matrix, piece: Indices, matrices: Matrices) -> Matrix:
    """rows[i] @ matrices[piece[i]]. Nearby points share a piece, and so one matrix product."""
    first, last = map(int, piece.aminmax()) if len(piece) else (0, 0)
    if last - first < _FEW_PIECES:
        own = piece[:, None, None] == torch.arange(first, last + 1)[:, None]
        return (rows[:, None] * own).flatten(1) @ matrices[first : last + 1].flatten(0, 1)
    piece, order = piece.sort()
    used, sizes = piece.unique_consecutive(return_counts=True)
    groups = zip(used.tolist(), rows[order].split(sizes.tolist()), strict=True)
    return torch.cat([group @ matrices[i] for i, group in groups]).index_select(0, order.argsort())


class PiecewisePolynomial:
    """`powers` (pieces, powers, ·, ·) holds matrices as polynomials between the `edges`."""

    def __init__(self, edges: Vector, powers: Matrices) -> None:
        self.edges, self.powers = edges, powers

    def __call__(self, t: Times, rate: bool = False) -> Matrices:
        """The matrices (M, ·, ·) at the times (M,), or their rates."""
        t = t.nan_to_num().clamp(*self.edges[[0, -1]].tolist())
        piece = torch.bucketize(t.contiguous(), self.edges[1:-1])
        start, length = self.edges[piece], self.edges[piece + 1] - self.edges[piece]
        waves = torch.linalg.vander(2 * (t - start) / length - 1, N=self.powers.shape[1])
        if rate:
            waves = waves.roll(1, 1) * torch.arange(waves.shape[1]) * (2 / length[:, None])
        if len(t) <= _FEW_TIMES:
            return torch.einsum("mk,mkij->mij", waves, self.powers[piece])
        flat = piecewise_product(waves, piece, self.powers.flatten(2))
        return flat.unflatten(1, self.powers.shape[2:])


def in_slices(x: States, t: Values) -> tuple[Vector, Matrices]:
    """Times (M,) and states (M, P, n), with as few times as the order of the points allows."""
    each = t.detach().expand(x.shape[:-1]).reshape(-1)
    times, sizes = each.unique_consecutive(return_counts=True)
    if len(times) and (sizes == sizes[0]).all():
        return times, x.reshape(len(times), -1, x.shape[-1])
    return times.repeat_interleave(sizes), x.reshape(-1, 1, x.shape[-1])
