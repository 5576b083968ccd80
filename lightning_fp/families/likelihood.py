"""The log-likelihood of some transitions, its maxima, and what our own error does to it.

Parameters are in their unit form here, which lies in [0, 1].
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize, stats

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.bounds.transition_errors import log_ratios
from lightning_fp.families.series import Transitions
from lightning_fp.models.family_density import FamilyDensity
from lightning_fp.numerics.randomness import stream
from lightning_fp.tensors import Matrix, Vector

_AT_ONCE = 2**14  # A limit on memory.
# Budgets of the search: points that are looked at, those climbed from, and their transitions.
_LOOKS, _CLIMBS, _FEW = 32, 3, 512
# Differences in a unit parameter: for the smooth gradient, and for the paths' float32 results.
_FINE_STEP, _COARSE_STEP = 1e-4, 0.02
# Budgets: transitions that are checked at least and at most, and their usual share. The least
# likely ones are all checked, since the density is least to be trusted there.
_FEWEST_CHECKED, _MOST_CHECKED, _CHECKED_SHARE, _UNLIKELY = 384, 16_384, 0.125, 64


class Maximum(NamedTuple):
    unit: VectorArray
    value: float
    converged: bool


class OwnError(NamedTuple):
    """The true log-likelihood less ours: its value, and its gradient with that one's covariance."""

    value: float
    gradient: VectorArray
    covariance: MatrixArray
    # The sum over the transitions of the outer squares of their gradients.
    information: MatrixArray


@dataclass(frozen=True)
class Likelihood:
    model: FamilyDensity
    data: Transitions

    @property
    def size(self) -> int:
        return len(self.model.scope.parameters)

    def parameters(self, unit: Vector) -> Vector:
        scope = self.model.scope
        return scope.from_unit(torch.cat([unit.new_zeros(scope.dimension), unit]))[
            scope.dimension :
        ]

    def members(self, unit: Vector, data: Transitions) -> Matrix:
        return torch.cat([data.starts, self.parameters(unit).expand(len(data), -1)], 1)

    def _logs(self, unit: Vector, data: Transitions) -> Vector:
        return self.model.log_density(self.members(unit, data), data.steps, data.ends[:, None])[
            :, 0
        ]

    def _parts(self) -> list[Transitions]:
        return [self.data[i : i + _AT_ONCE] for i in range(0, len(self.data), _AT_ONCE)]

    @torch.no_grad()
    def each(self, unit: VectorArray) -> Vector:
        return torch.cat([self._logs(torch.tensor(unit), part) for part in self._parts()])

    def with_gradient(self, unit: VectorArray) -> tuple[float, VectorArray]:
        with torch.inference_mode(False), torch.enable_grad():
            point, total = torch.tensor(unit, requires_grad=True), 0.0
            for part in self._parts():
                (own := self._logs(point, part).sum()).backward(inputs=[point])
                total += float(own.detach())
        assert point.grad is not None
        return total, point.grad.numpy()

    def information(self, unit: VectorArray) -> MatrixArray:
        """Minus the Hessian."""
        steps = _FINE_STEP * np.eye(self.size)
        rows = [self.with_gradient(unit - h)[1] - self.with_gradient(unit + h)[1] for h in steps]
        return (np.array(rows) + np.array(rows).T) / (4 * _FINE_STEP)

    def _climb(self, first: VectorArray) -> Maximum:
        def loss(unit: VectorArray) -> tuple[float, VectorArray]:
            value, gradient = self.with_gradient(unit)
            return -value / len(self.data), -gradient / len(self.data)

        limits = {
            "ftol": 1e-5 / len(self.data) ** 1.5,
            "gtol": 1e-3 / len(self.data),
            "maxiter": 200,
        }
        found = optimize.minimize(
            loss, first, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * self.size, options=limits
        )
        return Maximum(found.x, -found.fun * len(self.data), found.status != 1)

    def maxima(self) -> list[Maximum]:
        """Climbs from a few good points that lie far apart. The highest comes first."""
        few = Likelihood(self.model, self.data[:: max(len(self.data) // _FEW, 1)])
        looks = stats.qmc.Sobol(self.size, seed=0).random(_LOOKS)
        values = np.nan_to_num([float(few.each(one).sum()) for one in looks], nan=-np.inf)
        good = looks[np.argsort(-values)[: _LOOKS // 4]]
        firsts = [good[0]]
        while len(firsts) < _CLIMBS:
            firsts.append(good[np.abs(good[:, None] - firsts).max(2).min(1).argmax()])
        rough: list[VectorArray] = []
        for unit in (few._climb(first).unit for first in firsts):
            if all(np.abs(unit - other).max() > _COARSE_STEP for other in rough):
                rough.append(unit)
        return sorted(
            map(self._climb, rough), key=lambda one: -np.nan_to_num(one.value, nan=-np.inf)
        )

    def rounding_gradient(self, unit: VectorArray) -> VectorArray:
        """What the rounding of the data adds to the gradient, from blurring them as much again."""
        data, total = self.data, np.zeros(self.size)
        if not (grid := data.resolution()).any():
            return total
        here = self.with_gradient(unit)[1]
        for name, i in product(("starts", "ends"), grid.nonzero()[:, 0].tolist()):
            states = getattr(data, name)
            blur = torch.zeros_like(states)
            width = states[:, i].minimum(grid[i]) if i in self.model.scope.positive else grid[i]
            blur[:, i] = width / 12**0.5  # The deviation of a uniform error.
            for blurred in (states + blur, states - blur):
                other = Likelihood(self.model, replace(data, **{name: blurred}))
                total += (other.with_gradient(unit)[1] - here) / 2
        return total

    def own_error(self, unit: VectorArray, scores: MatrixArray, seed: int) -> OwnError:
        """From reversed paths at the data's own transitions. NaN if any of those fails."""
        total = len(self.data)
        order = torch.from_numpy(np.argsort(-np.abs(scores).max(1)))
        unlikely, others = order[:_UNLIKELY], order[_UNLIKELY:]
        size = int(min(max(_CHECKED_SHARE * total, _FEWEST_CHECKED), _MOST_CHECKED))
        drawn = others[torch.randperm(len(others), generator=stream(seed, "checked"))[:size]]
        data = self.data[torch.cat([unlikely, drawn])]
        weights = np.where(
            np.arange(len(data)) < len(unlikely), 1, len(others) / max(len(drawn), 1)
        )

        def ratios(point: VectorArray) -> VectorArray:
            members = self.members(torch.tensor(point), data)
            return log_ratios(self.model, members, data.steps, data.ends, seed).numpy()

        here = ratios(unit)
        steps = np.where(unit < 0.5, _COARSE_STEP, -_COARSE_STEP)
        slopes = np.stack([ratios(unit + step) - here for step in np.diag(steps)], 1) / steps
        weighted = weights[:, None] * slopes
        scatter = weighted[len(unlikely) :] - weighted[len(unlikely) :].sum(0) / max(len(drawn), 1)
        return OwnError(weights @ here, weighted.sum(0), scatter.T @ scatter, weighted.T @ slopes)
