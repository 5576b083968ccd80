"""Elements as offsets from a nominal orbit.

J2 makes the elements oscillate by thousands of standard deviations within each revolution. But a
satellite that is ahead oscillates just as the nominal one will a little later. So its elements are

    x = m(s) + Ψ(s) y,    s = t + lead,

where m is the nominal orbit and Ψ carries five offsets along it. In z = (y, lead) the oscillations
cancel to first order in y and to all orders in the lead, and the density changes only slowly.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_fp.moved import former_name
from lightning_fp.numerics.newton import newton_step
from lightning_fp.numerics.piecewise import piecewise_product
from lightning_fp.problems.chart import Chart
from lightning_fp.space.forces.basic import Force
from lightning_fp.space.mechanics.coordinates import OrbitChart
from lightning_fp.space.mechanics.generalised import GeneralisedEquinoctial
from lightning_fp.tensors import (
    Matrices,
    Particles,
    ParticleValues,
    States,
    Values,
    Vector,
    Vectors,
)

_NEWTON_STEPS = 12  # A limit on Newton's method, which stops once it has settled.
# In rad. The error that is left after such a step is its square times J2.
_SETTLED = 1e-6


def _solve(matrix: Matrices, columns: Vectors) -> Vectors:
    return torch.linalg.solve_ex(matrix, columns).result


class NominalOrbit(Chart):
    """From the elements x to z = (y, lead), with the lead in seconds.

    `orbits.Tube` is the same class, and saved runs know it by that name.

    >>> problem = lfp.orbits.OrbitProblem([7e6, 0, 0, 0, 7546, 0], np.eye(6) / 100, 600)
    >>> isinstance(problem.sde.chart.nominal_orbit, lfp.orbits.NominalOrbit)
    True

    Args:
        start: The time at which the first piece starts.
        length: The duration of a piece.
        table: (pieces, powers, 6, 6), the columns (Ψ, m) as polynomials on [−1, 1]. The first and
            the last piece extend without end.
    """

    def __init__(self, start: float, length: float, table: Tensor | list) -> None:
        self.start, self.length = start, length
        self.table = torch.as_tensor(table, dtype=torch.float64)
        orders, scale = [self.table], torch.arange(1.0, self.table.shape[1]).double() * 2 / length
        for _ in range(2):
            orders.append(pad(orders[-1][:, 1:] * scale[:, None, None], (0, 0, 0, 0, 0, 1)))
        self._orders = [torch.stack(orders[:size], 2).flatten(2) for size in (1, 2, 3)]
        self._longitudes, self._pace = self.table[:, 0, 5, 5].contiguous(), orders[1][:, 0, 5, 5]

    @classmethod
    def extended(cls, start: float, length: float, table: Matrices, pace: float) -> "NominalOrbit":
        """With a piece at either end in which only the longitude moves, at that pace."""
        ends = table.new_zeros(2, *table.shape[1:])
        signs = (-1) ** torch.arange(table.shape[1])[:, None, None]
        ends[:, 0] = torch.stack([(table[0] * signs).sum(0), table[-1].sum(0)])
        ends[:, 1, 5, 5] = pace * length / 2
        ends[:, 0, 5, 5] += ends[:, 1, 5, 5] * table.new_tensor([-1, 1])
        return cls(start - length, length, torch.cat([ends[:1], table, ends[1:]]))

    def columns(self, s: Values, orders: int) -> tuple[Matrices, ...]:
        """(Ψ, m) at s and its first derivatives, each (..., 6, 6)."""
        place = ((s - self.start) / self.length).reshape(-1)
        piece = place.detach().nan_to_num().clamp(0, len(self.table) - 1).long()
        powers = torch.linalg.vander(2 * (place - piece) - 1, N=self.table.shape[1])
        values = piecewise_product(powers, piece, self._orders[orders - 1])
        return values.view(*s.shape, orders, 6, 6).unbind(-3)

    @staticmethod
    def _applied(columns: Matrices, z: States) -> States:
        return (columns * pad(z[..., None, :5], (0, 1), value=1.0)) @ z.new_ones(6)

    def inverse(self, z: States, t: Values) -> States:
        return self._applied(self.columns(t + z[..., 5], 1)[0], z)

    def _linearised(
        self, z: States, columns: Matrices, slopes: Matrices
    ) -> tuple[States, Matrices]:
        tangent = self._applied(slopes, z)
        return self._applied(columns, z), torch.cat([columns[..., :5], tangent[..., None]], -1)

    def linearised(self, z: States, t: Values) -> tuple[States, Matrices]:
        """x and ∂x/∂z, whose last column is also ∂x/∂t."""
        return self._linearised(z, *self.columns(t + z[..., 5], 2))

    def log_jacobian(self, z: States, t: Values) -> Values:
        return torch.linalg.slogdet(self.linearised(z, t)[1]).logabsdet

    def passing(self, longitude: Values) -> tuple[Values, Values]:
        """About when the nominal orbit has this longitude, and how fast that rises then."""
        piece = torch.searchsorted(self._longitudes, longitude.contiguous())
        piece = piece.clamp_max(len(self.table) - 1)
        middle, pace = self.start + self.length * (piece.double() + 0.5), self._pace[piece]
        return middle + (longitude - self._longitudes[piece]) / pace, pace

    def forward(self, x: States, t: Values) -> States:
        def step(z: States) -> States:
            reached, slopes = self.linearised(z, t)
            return newton_step(slopes, x - reached)

        with torch.no_grad():
            passing, pace = self.passing(x[..., 5])
            z = pad((passing - t)[..., None], (5, 0))
            for done in range(_NEWTON_STEPS):
                z = z + (change := step(z))
                unsettled = (change[..., 5] * pace).abs() > _SETTLED
                if done and not unsettled.any():
                    break
            z = z.masked_fill(unsettled[..., None], torch.nan)
        # Each Newton step from the root doubles the number of derivatives that are exact.
        for _ in range(2 * (torch.is_grad_enabled() and (x.requires_grad or t.requires_grad))):
            z = z + step(z)
        return z

    def carried(
        self, z: Particles, t: ParticleValues, rates_of: Callable[[Tensor], Tensor]
    ) -> tuple[Particles, Particles, Particles, ParticleValues]:
        """x, its rates ẋ = rates_of(x), ż, and the rate of `log_jacobian` along the way."""
        columns, slopes, bends = self.columns(t + z[..., 5], 3)
        x, matrix = self._linearised(z, columns, slopes)
        rates, turning = rates_of(x), self._linearised(z, slopes, bends)[1]
        solved = _solve(matrix, torch.cat([turning, (rates - matrix[..., 5])[..., None]], -1))
        drift = solved[..., 6]
        growth = (1 + drift[..., 5]) * solved.diagonal(dim1=-2, dim2=-1).sum(-1)
        return x, rates, drift, growth + (solved[..., 5, :5] * drift[..., :5]).sum(-1)


class NominalOffsets(OrbitChart):
    """(δν, δp₁, δp₂, δq₁, δq₂, lead): the `elements`, as offsets from the nominal orbit `tube`.

    >>> problem = lfp.orbits.OrbitProblem([7e6, 0, 0, 0, 7546, 0], np.eye(6) / 100, 600)
    >>> isinstance(problem.sde.chart, lfp.orbits.NominalOffsets)
    True
    """

    tube = former_name("nominal_orbit")

    def __init__(self, elements: GeneralisedEquinoctial, tube: NominalOrbit) -> None:
        self.elements, self.nominal_orbit = elements, tube

    def forward(self, x: States, t: Values) -> States:
        return self.forward_near(x, t, x.new_zeros(6))

    def _elements_near(self, x: States, t: Values, centre: Vectors) -> States:
        with torch.no_grad():
            near = self.nominal_orbit.inverse(centre.expand_as(x), t)
        return self.elements.forward_near(x, t, near)

    def forward_near(self, x: States, t: Values, centre: Vectors) -> States:
        return self.nominal_orbit.forward(self._elements_near(x, t, centre), t)

    def preimages(self, x: Particles, t: ParticleValues, centre: Vector, reach: Vector) -> Matrices:
        elements = self._elements_near(x, t, centre)
        pace = 2 * self.nominal_orbit.table[0, 1, 5, 5] / self.nominal_orbit.length
        most = round(float(reach[5] * pace) / (2 * math.pi))
        turns = pad(2 * math.pi * torch.arange(-most, most + 1).to(x)[:, None, None], (5, 0))
        return self.nominal_orbit.forward(elements + turns, t.expand(len(turns), -1))

    def inverse(self, z: States, t: Values) -> States:
        return self.elements.inverse(self.nominal_orbit.inverse(z, t), t)

    def log_jacobian(self, z: States, t: Values) -> Values:
        return self.log_volume(*self.nominal_orbit.linearised(z, t), t)

    def log_volume(self, x: States, slopes: Matrices, t: Values) -> Values:
        """`log_jacobian`, from what the nominal orbit's `linearised` gives."""
        return self.elements.log_jacobian(x, t) + torch.linalg.slogdet(slopes).logabsdet

    def drift(self, z: States, t: Values, forces: Sequence[Force]) -> States:
        x, slopes = self.nominal_orbit.linearised(z, t)
        return newton_step(slopes, self.elements.drift(x, t, forces) - slopes[..., 5])

    def response(self, z: States, t: Values) -> Vectors:
        """ż for a unit acceleration along each of the R, T and N axes, (..., 6, 3)."""
        x, slopes = self.nominal_orbit.linearised(z, t)
        return _solve(slopes, self.elements.response(x))
