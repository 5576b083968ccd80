"""The noise matrix g in many dimensions, where one for each point would cost n² numbers."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_fp.tensors import Matrices, Matrix, States, Values, Vectors

# Up to a satellite's six coordinates, dense matrices and plain loops are the quickest.
FEW_DIMENSIONS = 6
# From here on, checks look at moments and figures at a few coordinates.
MANY_DIMENSIONS = 10
# A limit on memory: the numbers in one array, 32 MB in float64.
NUMBERS_AT_ONCE = 2**22


def is_wide(dimension: int) -> bool:
    """Whether costs that grow as n² matter."""
    return dimension > FEW_DIMENSIONS


@dataclass(frozen=True)
class ScaledNoise:
    """g = diag(scales) G, with one G (n, m) for all points. None stands for the identity."""

    scales: States
    shared: Matrix | None = None

    @property
    def columns(self) -> int:
        return self.scales.shape[-1] if self.shared is None else self.shared.shape[-1]

    @property
    def is_independent(self) -> bool:
        """Whether ggᵀ is diagonal."""
        return self.shared is None or bool(((self.shared != 0).sum(0) <= 1).all())

    def matrix(self) -> Matrices:
        if self.shared is None:
            return self.scales.diag_embed()
        return self.scales[..., None] * self.shared

    def times(self, draws: Vectors) -> States:
        """g times the draws (..., m)."""
        return self.scales * (draws if self.shared is None else draws @ self.shared.T)

    def variances(self) -> States:
        """The diagonal of ggᵀ."""
        squares = self.scales.square()
        return squares if self.shared is None else squares * self.shared.square().sum(-1)


def scaled_noise(sde: object, x: States, t: Values) -> ScaledNoise | None:
    """g in that form, in many dimensions, if the SDE is one of our wrappers that knows it."""
    known = getattr(sde, "_scaled_noise", None)
    return known(x, t) if known and is_wide(x.shape[-1]) else None


def distinct(noise: Matrices) -> Matrices:
    """g (..., n, m) with a size of 1 along each axis of points on which it is a broadcast view."""
    if not is_wide(noise.shape[-2]):
        return noise
    return noise[tuple(slice(None if stride else 1) for stride in noise.stride()[:-2])]


def keeping_broadcast(function: Callable[[Tensor], Tensor], noise: Matrices) -> Matrices:
    """A function of each point's g, which is computed once for the points that share theirs."""
    result = function(distinct(noise))
    return result.expand(*noise.shape[:-2], *result.shape[noise.ndim - 2 :])


def points_at_once(dimension: int, columns: int = 1) -> int:
    """How many points fit in one array, if each has n × `columns` numbers."""
    return max(NUMBERS_AT_ONCE // (dimension * max(columns, 1)), 1)


def in_one_direction(white: Matrices) -> Values:
    """The variance that whitened noise (..., n, m) adds, as far as steps must resolve it.

    In many dimensions that is not the sum over the directions, but their mean weighted by
    themselves: copies of one system side by side need no shorter steps than it does alone.
    """
    total = white.square().sum((-2, -1))
    if not is_wide(white.shape[-2]):
        return total
    squares = (white.mT @ white).square().sum((-2, -1))
    return squares / total.clamp_min(torch.finfo(total.dtype).tiny)
