"""Functions of time as polynomials on pieces of any length, and the linear charts made of them."""

import math
from typing import Any

import torch
from torch import Tensor

from lightning_fp.problems.charts import Chart
from lightning_fp.satellites.tube import piecewise_product

DEGREE, _FEW_TIMES = 14, 256


def lobatto(degree: int) -> Tensor:
    """The shares of a piece at which it is sampled. With both ends, the pieces join."""
    return (1 - torch.linspace(0, math.pi, degree + 1, dtype=torch.float64).cos()) / 2


SHARES = lobatto(DEGREE)


def interpolating(values: Tensor) -> Tensor:
    """The polynomials (pieces, powers, ...) on [−1, 1] through values at `lobatto`'s shares."""
    inverse, first = (
        torch.linalg.vander(2 * lobatto(values.shape[1] - 1) - 1).inverse(),
        values[:, :1],
    )
    powers = (inverse @ (values - first).flatten(2)).view(values.shape)
    powers[:, :1] += first
    return powers


class Table:
    """`powers` (pieces, powers, ·, ·) holds matrices as polynomials between the `edges`."""

    def __init__(self, edges: Tensor, powers: Tensor) -> None:
        self.edges, self.powers = edges, powers

    def __call__(self, t: Tensor, rate: bool = False) -> Tensor:
        """The matrices (M, ·, ·) at the times (M,), or their rates."""
        t = t.nan_to_num().clamp(*self.edges[[0, -1]].tolist())
        piece = torch.bucketize(t.contiguous(), self.edges[1:-1])
        start, length = self.edges[piece], self.edges[piece + 1] - self.edges[piece]
        waves = torch.linalg.vander(2 * (t - start) / length - 1, N=self.powers.shape[1])
        if rate:
            waves = waves.roll(1, 1) * torch.arange(waves.shape[1]) * (2 / length[:, None])
        if len(t) <= _FEW_TIMES:
            return torch.einsum("mk,mkij->mij", waves, self.powers[piece])
        return piecewise_product(waves, piece, self.powers.flatten(2)).unflatten(
            1, self.powers.shape[2:]
        )


def in_slices(x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Times (M,) and states (M, P, n), with as few times as the order of the points allows."""
    times, sizes = (
        t.detach().expand(x.shape[:-1]).reshape(-1).unique_consecutive(return_counts=True)
    )
    if len(times) and (sizes == sizes[0]).all():
        return times, x.reshape(len(times), -1, x.shape[-1])
    return times.repeat_interleave(sizes), x.reshape(-1, 1, x.shape[-1])


class View(Chart):
    """From (y, θ) = c(t) + M(t) u to u, where y are a satellite's six offsets.

    `powers` holds the columns (c, M), as in a `Table`.
    """

    def __init__(self, edges: Any, powers: Any) -> None:
        self.edges, self.powers, self._table = edges, powers, Table(edges, powers)

    def at(self, t: Tensor) -> tuple[Tensor, Tensor]:
        columns = self._table(t)
        return columns[..., 0], columns[..., 1:]

    def inverse(self, z: Tensor, t: Tensor) -> Tensor:
        times, u = in_slices(z, t)
        centre, matrix = self.at(times)
        return (centre[:, None] + u @ matrix.mT).reshape(z.shape)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        times, y = in_slices(x, t)
        centre, matrix = self.at(times)
        return torch.linalg.solve(matrix, (y - centre[:, None]).mT).mT.reshape(x.shape)

    def log_jacobian(self, z: Tensor, t: Tensor) -> Tensor:
        times, u = in_slices(z, t)
        logs = torch.linalg.slogdet(self.at(times)[1]).logabsdet
        return logs[:, None].expand(u.shape[:-1]).reshape(z.shape[:-1])

    def volume(self, time: float) -> float:
        """A density of y is this many times lower than that of `Turned`'s first six coordinates."""
        shown = self.at(self.edges.new_tensor([time]))[1][0, :6]
        return float(torch.linalg.qr(shown.T, mode="r").R.diagonal().prod().abs())


class Turned(Chart):
    """u, turned so that y depends on its first six coordinates alone.

    The density of y ripples within each revolution. Theirs does not, so a table can bound it.
    """

    def __init__(self, view: View) -> None:
        self.view = view

    def _turned(self, x: Tensor, t: Tensor, back: bool) -> Tensor:
        times, points = in_slices(x, t)
        axes = torch.linalg.qr(self.view.at(times)[1].mT).Q
        return (points @ (axes.mT if back else axes)).reshape(x.shape)

    def inverse(self, z: Tensor, t: Tensor) -> Tensor:
        return self._turned(z, t, False)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        return self._turned(x, t, True)

    def log_jacobian(self, z: Tensor, t: Tensor) -> Tensor:
        return z.new_zeros(z.shape[:-1])
