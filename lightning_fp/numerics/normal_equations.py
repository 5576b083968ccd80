"""Least squares in a mixture's parameters, where each point feels only the components near it."""

from collections.abc import Callable

import torch

from lightning_fp.numerics.gaussian_sums import GaussianSum, Sample
from lightning_fp.tensors import Indices, Matrices, Matrix, Vector

# Some components and some points → the slopes (components, parameters, points), less the shares.
Slopes = Callable[[Indices, Indices], Matrices]
# Points in a block. Smaller blocks feel fewer components, and cost more calls.
_BLOCK = 700
# A component is left out of a block that holds less of its squared shares. That is far below the
# least damping, so it cannot decide a step.
_UNFELT = 1e-7
_BAND = 128  # Rows of one product. Only the lower triangle is needed.
_ROUNDING = 1e-5  # Of float32 sums over some thousand points.


def _along_widest(x: Matrix) -> Indices:
    return x[:, x.var(0).argmax()].argsort()


def _blocks(mixture: GaussianSum, sample: Sample) -> list[Indices]:
    """Neighbouring points, by halving along the axis that spans most of a usual component's σ."""
    scaled = sample.x * mixture.whiten.norm(dim=1).median(0).values
    blocks = [torch.arange(len(scaled))]
    while len(blocks[0]) > _BLOCK:
        blocks = [half for rows in blocks for half in rows[_along_widest(scaled[rows])].chunk(2)]
    return blocks


class NormalEquations:
    """For the step c that minimises Σ w (r + Σₖ γₖ Jₖ cₖ)² + Σ damping · c² + 2 pull · c."""

    def __init__(
        self, mixture: GaussianSum, sample: Sample, slopes: Slopes, damping: Matrix
    ) -> None:
        size, each = mixture.table.shape
        self._size, self._roots, self._parts = size, sample.weights.sqrt(), []
        factors, whole = sample.shares * self._roots, torch.zeros(size, each, size * each)
        least = _UNFELT * factors.square().sum(1)
        for points in _blocks(mixture, sample):
            own = factors[:, points]
            felt = (own.square().sum(1) > least).nonzero()[:, 0]
            rows = slopes(felt, points).mul_(own[felt, None]).flatten(0, 1)
            product = rows.new_zeros(len(rows), len(rows))
            for end in range(_BAND, len(rows) + _BAND, _BAND):
                product[end - _BAND : end, :end] = rows[end - _BAND : end] @ rows[:end].T
            wide = rows.new_zeros(len(rows), size, each)
            wide.index_copy_(1, felt, product.view(len(rows), len(felt), each))
            whole.index_add_(0, felt, wide.view(len(felt), each, size * each))
            self._parts.append((felt, points, rows))
        whole = whole.flatten(0, 1)
        whole.diagonal().mul_(1 + _ROUNDING).add_(damping.flatten())
        self._factor = torch.linalg.cholesky(whole)

    @property
    def work(self) -> int:
        """The operations that forming them took, which grow as components overlap."""
        return sum(len(rows) * rows.numel() for *_, rows in self._parts)

    def solve(self, residuals: Vector, pull: Matrix) -> Matrix:
        gradient, weighted = pull.float().clone(), residuals * self._roots
        for felt, points, rows in self._parts:
            gradient.index_add_(0, felt, (rows @ weighted[points]).view(-1, pull.shape[1]))
        half = torch.linalg.solve_triangular(self._factor, gradient.view(-1, 1), upper=False)
        step = torch.linalg.solve_triangular(self._factor.T, half, upper=True)
        return -step.view_as(pull).double()

    def cost_of_removal(self) -> Vector:
        """For each component, what the sum would gain if it went and the others made up for it."""
        each = len(self._factor) // self._size
        firsts = torch.eye(len(self._factor))[:, ::each]
        return 1 / torch.linalg.solve_triangular(self._factor, firsts, upper=False).square().sum(0)
