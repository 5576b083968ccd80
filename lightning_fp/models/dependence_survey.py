"""A short measurement of which coordinates bend which, from the drift's Jacobian about a frame."""

from dataclasses import dataclass, replace

import torch

from lightning_fp.models.ordered_axes import OrderedAxes
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.numerics.splines import evaluate
from lightning_fp.problems.coefficients import at, gradient, noise_matrix
from lightning_fp.problems.sde import SDE
from lightning_fp.simulation.frame import Frame
from lightning_fp.tensors import Indices, Matrices, Matrix, Times, Vector

_TIMES, _POINTS = 24, 24  # Budgets. A link's strength needs only to be right within a third.
# Beside the strongest nonlinear link, what a linear one counts. It only breaks ties.
_LINEAR_SHARE = 0.02
# A coordinate is this many times less welcome while the one that bends it has no place yet.
_WAITING = 10.0
_RECENCY = 0.8  # What a coordinate's links count for after each later one has been placed.


def _jacobians(field: Matrices, x: Matrices) -> Matrices:
    """(M, P, n, n). Where the SDE is not defined, a point counts for nothing."""
    rows = [gradient(row, x) for row in field.unbind(-1)]
    return torch.stack(rows, -2).nan_to_num(0.0, 0.0, 0.0)


def _relative(links: Matrix) -> Matrix:
    links = links.clone().fill_diagonal_(0)
    return links / links.max().clamp_min(1e-300)


@dataclass(frozen=True)
class Survey:
    """It only chooses terms and steps. Whatever it misses shows in ε(t).

    Attributes:
        slopes: The mean Jacobian of the drift at each of `times`, (M, n, n), for a unit of τ.
        bends: How much the effect of column j on row i varies with the state, (n, n).
    """

    frame: Frame
    times: Times
    slopes: Matrices
    bends: Matrix

    @classmethod
    def of(cls, sde: SDE, frame: Frame) -> "Survey":
        count = max(_TIMES, frame.clock.cells)
        tau = (torch.arange(count).double() + 0.5) / count
        times, pace = frame.clock.time(tau), frame.clock.rate(tau)[:, None, None]
        n = frame.pieces.shape[2]
        x = frame.decode(times, normal((count, _POINTS, n), stream(0, "dependence")))
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            slopes = _jacobians(sde.drift(x, at(x, times).clone()), x)
            noise = noise_matrix(sde, x, at(x, times).clone())
            variances = _jacobians(noise.square().sum(-1), x)
        spreads = frame.at(times)[1].norm(dim=2)
        ratios = pace * spreads[:, None] / spreads[..., None]
        bends = (slopes.std(1) + variances.abs().mean(1) / spreads[..., None]) * ratios
        return cls(frame, times, pace * slopes.mean(1), bends.mean(0))

    def principal_axes(self) -> OrderedAxes:
        """The frame, turned so that at the horizon its coordinates go from wide to thin.

        A stretched density is a thin sheet, whose thin coordinates are functions of the wide ones.
        """
        frame = self.frame
        last = evaluate(frame.pieces, torch.ones(1).double())[0][0, :, 1:]
        # In the start's deviations, which have no units.
        first = frame.pieces[0, 0, :, 1:].norm(dim=1, keepdim=True)
        turned = frame.pieces[..., 1:] @ torch.linalg.svd(last / first).Vh.T
        return OrderedAxes(replace(frame, pieces=torch.cat([frame.pieces[..., :1], turned], -1)))

    def local_axes(self) -> OrderedAxes:
        """The state's own coordinates, each after its neighbours, which are its parents."""
        scales = self.frame.at(self.times)[1]
        scales = scales / scales.norm(dim=2, keepdim=True)
        order = self._order(links := self._links(scales))
        roots = torch.linalg.qr(scales[:, order].mT, mode="r").R.mT
        regressions = (roots / roots.diagonal(0, 1, 2)[:, None]).inverse().square().mean(0)
        bends = _relative(self.bends + self.bends.T)
        weights = regressions + (bends + _LINEAR_SHARE * links)[order][:, order]
        n = len(order)
        weights = weights.where(torch.ones(n, n).tril(-1) > 0, -1.0).fill_diagonal_(-2.0)
        return OrderedAxes(self.frame, order, weights.argsort(descending=True, stable=True)[:, :-1])

    def _links(self, scales: Matrices) -> Matrix:
        """How closely each pair is tied, by the drift, through a third, or by correlation."""
        spreads = self.frame.at(self.times)[1].norm(dim=2)
        direct = (self.slopes.abs() * spreads[:, None] / spreads[..., None]).mean(0) + self.bends
        direct = _relative(direct + direct.T)
        whiten = scales.inverse()
        whiten = whiten / whiten.norm(dim=1, keepdim=True)
        partial = (whiten.mT @ whiten).square().mean(0)
        return _relative(direct + _relative(direct @ direct) / 4 + partial)

    def _order(self, links: Matrix) -> Indices:
        """Greedy. A head is a polynomial of any degree, so a cause should precede its effect."""
        bends = _relative(self.bends)
        causes = (bends - bends.T).clamp_min(0)
        is_open = torch.ones(len(links), dtype=torch.bool)
        ties = 1e-9 * (1 + bends.sum(0))
        order = []
        for _ in range(len(links)):
            waiting = (causes[:, is_open] / causes.amax(1, True).clamp_min(1e-3)).sum(1)
            chosen = int((ties / (1 + _WAITING * waiting)).where(is_open, -1).argmax())
            order.append(chosen)
            is_open[chosen] = False
            ties = _RECENCY * ties + links[chosen]
        return torch.tensor(order)

    def rates(self, axes: OrderedAxes) -> Vector:
        """At each time, the most by which the linearised SDE turns or relaxes those axes.

        They are for a unit of t. Terms of degree k change up to k times as fast.
        """
        rates = []
        for time, slope in zip(self.times.split(1), self.slopes, strict=True):
            now = axes.at(time, 0)
            own = now.whiten @ slope @ now.whiten.inverse() + now.turning
            rates.append(torch.linalg.eigvals(own).abs().max())
        return torch.stack(rates) / self.frame.clock.pace(self.times)
