"""Outputs that are a linear function of the state, where the state has more coordinates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_fp.numerics.piecewise import PiecewisePolynomial, in_slices
from lightning_fp.problems.chart import Affine, Chart
from lightning_fp.tensors import (
    Matrices,
    Matrix,
    Particles,
    ParticleValues,
    SliceStates,
    SliceValues,
    States,
    Times,
    Values,
    Vector,
)


class LinearChart(Chart):
    """From (y, θ) = c(t) + M(t) u to the state u. The outputs y are its first `size` coordinates.

    `powers` holds the columns (c, M), as in a `PiecewisePolynomial`.
    """

    def __init__(self, edges: Vector, powers: Matrices, size: int) -> None:
        self.edges, self.powers, self.size = edges, powers, size
        self._table = PiecewisePolynomial(edges, powers)

    def at(self, t: Times) -> tuple[Matrix, Matrices]:
        columns = self._table(t)
        return columns[..., 0], columns[..., 1:]

    def inverse(self, z: States, t: Values) -> States:
        times, u = in_slices(z, t)
        centre, matrix = self.at(times)
        return (centre[:, None] + u @ matrix.mT).reshape(z.shape)

    def forward(self, x: Particles, t: ParticleValues) -> Particles:
        times, y = in_slices(x, t)
        centre, matrix = self.at(times)
        return torch.linalg.solve(matrix, (y - centre[:, None]).mT).mT.reshape(x.shape)

    def log_jacobian(self, z: States, t: Values) -> Values:
        times, u = in_slices(z, t)
        logs = torch.linalg.slogdet(self.at(times)[1]).logabsdet
        return logs[:, None].expand(u.shape[:-1]).reshape(z.shape[:-1])

    def after(self, first: Chart) -> Chart:
        return JointChart(first, self)

    def affine_at(self, time: float) -> Affine:
        """To the outputs alone."""
        centre, matrix = self.at(self.edges.new_tensor([time]))
        return Affine(centre[0, : self.size], matrix[0, : self.size], self.volume(time))

    def volume(self, time: float) -> float:
        """A density of y is this many times lower than that of `AlignedChart`'s coordinates."""
        shown = self.at(self.edges.new_tensor([time]))[1][0, : self.size]
        return float(torch.linalg.qr(shown.T, mode="r").R.diagonal().prod().abs())


class AlignedChart(Chart):
    """u, turned so that the outputs y depend on as many of its first coordinates alone.

    The density of y may oscillate quickly in time. Theirs does not, so a table can bound it.
    """

    def __init__(self, linear: LinearChart) -> None:
        self.linear = linear

    def _turned(self, x: States, t: Values, back: bool) -> States:
        times, points = in_slices(x, t)
        axes = torch.linalg.qr(self.linear.at(times)[1].mT).Q
        return (points @ (axes.mT if back else axes)).reshape(x.shape)

    def inverse(self, z: Particles, t: ParticleValues) -> Particles:
        return self._turned(z, t, False)

    def forward(self, x: States, t: Values) -> States:
        return self._turned(x, t, True)

    def log_jacobian(self, z: SliceStates, t: SliceValues) -> SliceValues:
        return z.new_zeros(z.shape[:-1])


class JointChart(Chart):
    """From (x, θ) to u, where `leading` is the chart from x to the outputs y."""

    def __init__(self, leading: Chart, linear: LinearChart) -> None:
        self.leading, self.linear = leading, linear

    def inverse(self, z: States, t: Values) -> States:
        y, parameters = self.linear.inverse(z, t).tensor_split([self.linear.size], -1)
        return torch.cat([self.leading.inverse(y, t), parameters], -1)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        return self.forward_near(x, t, torch.zeros_like(x))

    def forward_near(self, x: Particles, t: ParticleValues, centre: Particles) -> Particles:
        near = self.linear.inverse(centre.expand_as(x), t)[..., : self.linear.size]
        y = self.leading.forward_near(x[..., : self.linear.size], t, near)
        return self.linear.forward(torch.cat([y, x[..., self.linear.size :]], -1), t)

    def log_jacobian(self, z: SliceStates, t: SliceValues) -> SliceValues:
        offsets = self.linear.inverse(z, t)[..., : self.linear.size]
        return self.leading.log_jacobian(offsets, t) + self.linear.log_jacobian(z, t)


@dataclass(frozen=True)
class Outputs:
    """Queries are about the outputs of `chart`, which have these names and units."""

    chart: LinearChart
    names: list[str]
    units: list[str]
