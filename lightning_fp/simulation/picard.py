"""Gauss collocation by Picard iteration, for rates that hardly depend on the state.

All nodes of a step are evaluated in one call, and m nodes give the order 2m.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

# x (..., n) and t (...) → (..., n)
Rates = Callable[[Tensor, Tensor], Tensor]
_MOST_ITERATIONS = 25


@cache
def gauss_rule(size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Nodes and weights on [0, 1], and the matrix that integrates from 0 to each node."""
    nodes, weights = legendre.leggauss(size)
    series = np.linalg.inv(legendre.legvander(nodes, size - 1))
    partial = legendre.legval(nodes, legendre.legint(series, lbnd=-1)).T
    with torch.inference_mode(False):
        return torch.tensor((nodes + 1) / 2), torch.tensor(weights / 2), torch.tensor(partial / 2)


class Collocation:
    """Steps the states x (N, n) on from `time`. A state that does not settle becomes NaN.

    Iteration stops once it changes no coordinate by more than its `tolerances` (n,).
    """

    def __init__(
        self, rates: Rates, x: Tensor, time: float, nodes: int, tolerances: Tensor
    ) -> None:
        self._rates, self.time, self._tolerances = rates, time, tolerances[:, None]
        self._rule = gauss_rule(nodes)
        # Coordinates come first, so that each one is contiguous.
        self._x = x.T.contiguous()
        self._trend: Tensor | None = None

    @property
    def x(self) -> Tensor:
        return self._x.T

    def _straight_on(self, elapsed: Tensor) -> Tensor:
        if self._trend is None:
            self._trend = self._rates(self.x, torch.full_like(self._x[0], self.time)).T
        return self._trend[:, None] * elapsed[:, None]

    def step(self, length: float, guess: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the times (m, N), states and rates (m, N, n) at the step's nodes.

        `guess` (n, m, N) is how far the states will have moved at the nodes.
        """
        nodes, weights, partial = self._rule
        times = (self.time + length * nodes)[:, None].expand(-1, self._x.shape[1])
        moves = self._straight_on(length * nodes) if guess is None else guess
        for _ in range(_MOST_ITERATIONS):
            states = (self._x[:, None] + moves).movedim(0, -1)
            rates = self._rates(states, times).movedim(-1, 0)
            moves, before = length * partial @ rates, moves
            unsettled = ((moves - before).abs_().amax(1) > self._tolerances).any(0)
            if not unsettled.any():
                break
        self._trend = (weights @ rates).masked_fill(unsettled, torch.nan)
        self._x, self.time = self._x + length * self._trend, self.time + length
        return times, states, rates.movedim(0, -1)
