"""What a chart promises."""

from functools import cached_property, partial

import torch
from torch import Tensor

from lightning_fp.contracts.comparisons import (
    BATCH,
    DOUBLE,
    require_close,
    require_independent_points,
    require_tensor,
    require_true_slopes,
)
from lightning_fp.contracts.contract import Contract, promise, require
from lightning_fp.numerics.randomness import uniform
from lightning_fp.problems.chart import Chart, jacobian
from lightning_fp.problems.flows import Field

# In standard deviations, and in nats. An error of this size costs as much in total variation.
_NEGLIGIBLE = 1e-5
STEP = 1e-3  # Of central differences, in standard deviations.


class OnStates(Contract):
    """For a part that is a function of states `x` (M, P, n) and their times `t` (M, P)."""

    @cached_property
    def x(self) -> Tensor:
        return self.problem.initial.draw(BATCH[0] * BATCH[1], self.generator).unflatten(0, BATCH)

    @cached_property
    def t(self) -> Tensor:
        duration = self.problem.horizon - self.problem.start
        return self.problem.start + duration * uniform(BATCH, self.generator)


def spread_of(x: Tensor) -> Tensor:
    """Of each coordinate of the states (..., n). One that does not vary gets a unit by its size."""
    rows = x.detach().flatten(0, -2)
    return rows.std(0).where(rows.std(0) > 0, STEP * (1 + rows[0].abs()))


def _of_state_and_time(function: Field, point: Tensor) -> Tensor:
    return function(point[..., :-1], point[..., -1])


class ChartContract(OnStates):
    base = Chart

    @cached_property
    def z(self) -> Tensor:
        return self.part.forward(self.x.clone(), self.t.clone()).detach()

    @promise("`forward` must give a float64 state for each state")
    def shapes(self) -> None:
        require_tensor(self.z, self.x.shape, torch.float64)
        require(not self.part.is_identity or self.z.equal(self.x), "`is_identity` is untrue")

    @promise("`inverse` must undo `forward`")
    def round_trip(self) -> None:
        back = self.part.inverse(self.z.clone(), self.t.clone())
        require_close(back, self.x, _NEGLIGIBLE * spread_of(self.x), "the state was")

    @promise("A point's image must not depend on the other points")
    def independence(self) -> None:
        require_independent_points(self.part.forward, self.x, self.t, DOUBLE)
        require_independent_points(self.part.inverse, self.z, self.t, DOUBLE)

    @promise("`forward` and `inverse` must be differentiable in the state and in time")
    def slopes(self) -> None:
        for method, at in ((self.part.forward, self.x), (self.part.inverse, self.z)):
            point = torch.cat([at, self.t[..., None]], -1)
            for varied in (slice(-1), slice(-1, None)):
                step = torch.zeros(point.shape[-1]).to(point)
                step[varied] = STEP * spread_of(point)[varied]
                require_true_slopes(partial(_of_state_and_time, method), point, step, torch.float64)

    @promise("`log_jacobian` must be log |det ∂x/∂z|")
    def volume(self) -> None:
        slopes = jacobian(lambda x: self.part.forward(x, self.t.clone()), self.x)
        found = self.part.log_jacobian(self.z.clone(), self.t.clone())
        require_close(
            found, -slopes.slogdet().logabsdet, _NEGLIGIBLE, "autograd of `forward` gives"
        )

    @promise("A whole turn of its `angle` must lead to the same state")
    def turn(self) -> None:
        if angle := self.part.angle():
            index, period = angle
            turned = self.z.clone()
            turned[..., index] += period
            found = self.part.inverse(turned, self.t.clone())
            require_close(found, self.x, _NEGLIGIBLE * spread_of(self.x), "the state was")
