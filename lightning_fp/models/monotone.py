"""A rising polynomial y(w), which gives one coordinate its skew, its tails or two peaks.

Its slope is δ + (1 − δ) P(w)², with P = 1 + a₁w + a₂w² + …. That is positive for any a, so w has a
density of mass 1 if y is standard normal. Jaini, Selby and Yu propose such maps in "Sum-of-Squares
Polynomial Flow".
"""

from functools import cached_property

import torch
from torch import Tensor

# δ. It keeps the density smooth and positive where P has a root.
_LEAST_SLOPE = 0.02
_SQUARED = 1 - _LEAST_SLOPE
# A last step under this many σ leaves about its square, and so many bisections leave 1e-10.
_NEWTON_STEPS, _SOLVED, _BISECTIONS = 5, 1e-5, 42


def _dot(first: list[Tensor], second: list[Tensor], start: Tensor) -> Tensor:
    for one, other in zip(first, second, strict=False):
        start = start.addcmul(one, other)
    return start


class Monotone:
    """y at the points w, and G = −y²/2 + log y′ with its derivatives in w and in each aₖ.

    Args:
        shape: a₁, a₂ and so on, each in the shape of w.
    """

    def __init__(self, w: Tensor, shape: list[Tensor]) -> None:
        self._shape = shape
        self._powers = powers = [torch.ones_like(w), w]
        for _ in range(2 * len(shape)):
            powers.append(powers[-1] * w)
        # The second derivative of y in aₖ and aₗ is the entry k + l of these.
        self._integrals = [2 * _SQUARED / k * power for k, power in enumerate(powers[1:], 1)]
        first, *self._y_in_shape = (
            _dot(shape, self._integrals[k + 1 :], self._integrals[k]) for k in range(len(shape) + 1)
        )
        self._root = _dot(shape, powers[1:], powers[0])
        self.y = _dot(shape, self._y_in_shape, first).div(2).add(w, alpha=_LEAST_SLOPE)
        self.slope = _SQUARED * self._root.square() + _LEAST_SLOPE

    @property
    def value(self) -> Tensor:
        return self.slope.log().addcmul(self.y, self.y, value=-0.5)

    @cached_property
    def _log_slope_in_root(self) -> Tensor:
        return 2 * _SQUARED * self._root / self.slope

    @cached_property
    def _log_slope_bend(self) -> Tensor:
        return 2 * _SQUARED / self.slope - self._log_slope_in_root.square()

    @cached_property
    def _root_in_w(self) -> Tensor:
        scaled = [k * a for k, a in enumerate(self._shape, 1)]
        return _dot(scaled, self._powers, torch.zeros_like(self.y))

    @cached_property
    def _mixed(self) -> Tensor:
        """What the derivatives in w and in another variable share."""
        return self._log_slope_bend * self._root_in_w - 2 * _SQUARED * self.y * self._root

    @cached_property
    def in_w(self) -> Tensor:
        return self._log_slope_in_root * self._root_in_w - self.y * self.slope

    @cached_property
    def in_shape(self) -> list[Tensor]:
        pairs = zip(self._powers[1:], self._y_in_shape, strict=False)
        return [self._log_slope_in_root * power - self.y * change for power, change in pairs]

    def in_w_twice(self) -> Tensor:
        scaled = [k * (k - 1) * a for k, a in enumerate(self._shape[1:], 2)]
        root_bend = _dot(scaled, self._powers, torch.zeros_like(self.y))
        bend = self._mixed * self._root_in_w + self._log_slope_in_root * root_bend
        return bend - self.slope.square()

    def in_w_and_shape(self, k: int) -> Tensor:
        """For the coefficient `shape[k]`."""
        found = self._mixed * self._powers[k + 1] - self.slope * self._y_in_shape[k]
        return found.addcmul(self._log_slope_in_root, self._powers[k], value=k + 1)

    def in_shape_twice(self, j: int, k: int) -> Tensor:
        found = self._log_slope_bend * self._powers[j + k + 2] - self.y * self._integrals[j + k + 2]
        return found - self._y_in_shape[j] * self._y_in_shape[k]


def _horner(coefficients: list[Tensor], w: Tensor) -> Tensor:
    *lower, value = coefficients
    for coefficient in reversed(lower):
        value = coefficient.addcmul(value, w)
    return value


def _expanded(root: list[Tensor]) -> list[Tensor]:
    """The coefficients of y/w, from those of P."""
    squares = [torch.zeros_like(root[0]) for _ in range(2 * len(root) - 1)]
    for j, first in enumerate(root):
        for k, second in enumerate(root[j:], j):
            squares[j + k].addcmul_(first, second, value=(1 + (j != k)) * _SQUARED / (j + k + 1))
    squares[0] += _LEAST_SLOPE
    return squares


@torch.no_grad()
def inverse(y: Tensor, shape: list[Tensor]) -> Tensor:
    """The w (N,) that give those y. Newton's method finds nearly all, and bisection the rest."""
    root = [torch.ones_like(y), *shape]
    ratio = _expanded(root)
    w = y
    for _ in range(_NEWTON_STEPS):
        slope = _SQUARED * _horner(root, w).square() + _LEAST_SLOPE
        step = (w * _horner(ratio, w) - y) / slope
        w = w - step
    if not (is_open := ~(step.abs() < _SOLVED)).any():
        return w
    y, ratio = y[is_open], [one[is_open] for one in ratio]
    # The slope is at least δ, which brackets w.
    middle = width = y / _LEAST_SLOPE / 2
    for _ in range(_BISECTIONS):
        width = width.abs() / 2
        middle = middle - width.copysign(middle * _horner(ratio, middle) - y)
    return w.masked_scatter(is_open, middle)
