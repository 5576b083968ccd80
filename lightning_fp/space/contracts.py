"""What forces and orbit charts promise. Importing this makes them known to `check_contract`."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from lightning_fp.contracts.charts import STEP, ChartContract, OnStates, spread_of
from lightning_fp.contracts.comparisons import (
    BATCH,
    DOUBLE,
    require_close,
    require_independent_points,
    require_same,
    require_tensor,
    require_true_slopes,
)
from lightning_fp.contracts.contract import promise, require
from lightning_fp.problems.chart import Identity, jacobian
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.densities import Gaussian
from lightning_fp.problems.problem import Problem
from lightning_fp.space.forces.basic import J2, Force, Thrust, TwoBody
from lightning_fp.space.forces.real_force import RealForce
from lightning_fp.space.mechanics.coordinates import OrbitChart
from lightning_fp.space.mechanics.orbit import Orbit
from lightning_fp.space.vectors import halves

# In m and m/s: 500 km up, inclined and a little eccentric, with no coordinate near zero.
_LOW_ORBIT = [5.5e6, 3.6e6, 2.0e6, -4400.0, 4100.0, 4700.0]
_VARIANCES = [1e8] * 3 + [100.0] * 3
_HORIZON = 600.0
_CLOSED_FORM = 1e-6  # The share by which a closed form may differ from autograd.


class _InOrbit(OnStates):
    example = "a low orbit in three dimensions"

    @cached_property
    def problem(self) -> Problem:
        start = Gaussian(_LOW_ORBIT, _VARIANCES)
        return self.given_problem or Problem(Orbit([TwoBody()]), start, _HORIZON)

    @cached_property
    def x(self) -> Tensor:
        """Positions and velocities, whatever the problem's own coordinates are."""
        extension = self.problem.extension
        first = self.problem.initial.draw(BATCH[0] * BATCH[1], self.generator).unflatten(0, BATCH)
        time = at(first, self.problem.start)
        if outputs := extension.outputs:
            first = outputs.chart.inverse(first, time)[..., : outputs.chart.size]
        return (extension.cartesian_chart or Identity()).inverse(first, time)


class ForceContract(_InOrbit):
    base: ClassVar[type] = Force

    def _acceleration(self, x: Tensor, t: Tensor) -> Tensor:
        return self.part.acceleration(*halves(x.clone()), t.clone())

    @promise("`acceleration` must give a float64 vector for each state, whatever the others are")
    def shapes(self) -> None:
        require_tensor(self._acceleration(self.x, self.t), halves(self.x)[0].shape, torch.float64)
        require_independent_points(self._acceleration, self.x, self.t, DOUBLE)

    @promise("`acceleration` must be differentiable, unless it is a RealForce")
    def slopes(self) -> None:
        if isinstance(self.part, RealForce):
            return
        size = self.x.shape[-1]
        # One half at a time, since the stronger dependence would hide the other.
        for half in (torch.arange(size) < size // 2, torch.arange(size) >= size // 2):
            step = STEP * spread_of(self.x) * half
            require_true_slopes(
                lambda x: self._acceleration(x, self.t), self.x, step, torch.float64
            )

    @promise("`velocity_divergence` must be Σᵢ ∂aᵢ/∂vᵢ")
    def divergence(self) -> None:
        if isinstance(self.part, RealForce):
            return
        slopes = halves(jacobian(lambda x: self._acceleration(x, self.t), self.x))[1]
        found = self.part.velocity_divergence(*halves(self.x.clone()), self.t.clone())
        due = slopes.diagonal(dim1=-2, dim2=-1).sum(-1)
        require_close(found, due, _CLOSED_FORM * slopes.abs().amax((-2, -1)), "autograd gives")


class RealForceContract(ForceContract):
    base = RealForce

    @promise("`values` must give the accelerations (M, N, 3) of N objects at each of M times")
    def values(self) -> None:
        time = self.t[:, 0]
        found = self.part.values(*(one.numpy().copy() for one in (*halves(self.x), time)))
        require(isinstance(found, np.ndarray), f"it gives a {type(found).__name__} and no array")
        due = self._acceleration(self.x, at(self.x, time))
        require_same(torch.from_numpy(found), due, DOUBLE, "one object at a time gives")

    @promise("`jumps` must give times within the span, and `cautions` a list of sentences")
    def notes(self) -> None:
        start, end = self.problem.start, self.problem.horizon
        jumps = np.asarray(self.part.jumps(start, end))
        require(jumps.ndim == 1 and ((jumps >= start) & (jumps <= end)).all(), f"it gives {jumps}")
        cautions = self.part.cautions(end)
        is_text = isinstance(cautions, list) and all(isinstance(one, str) for one in cautions)
        require(is_text, f"it gives {cautions!r}")


class OrbitChartContract(_InOrbit, ChartContract):
    base = OrbitChart

    @cached_property
    def forces(self) -> list[Force]:
        """The problem's, or else one of each kind: central, conservative and neither."""
        own = getattr(self.given_problem and self.given_problem.sde, "forces", None)
        if own and not any(isinstance(force, RealForce) for force in own):
            return list(own)
        return [TwoBody(), J2(), Thrust(1e-2)]

    @cached_property
    def rates(self) -> Tensor:
        return OrbitChart.drift(self.part, self.z, self.t, self.forces)

    @promise("`drift` must be the motion under the forces, in the chart's coordinates")
    def drift(self) -> None:
        found = self.part.drift(self.z.clone(), self.t.clone(), self.forces)
        duration = self.problem.horizon - self.problem.start
        size = self.rates.abs().amax((0, 1)) + spread_of(self.z) / duration
        require_close(found, self.rates, _CLOSED_FORM * size, "autograd of `forward` gives")

    @promise("`log_jacobian_rate` and `cartesian_divergence` must be the rates of volumes")
    def volume_rates(self) -> None:
        duration = self.problem.horizon - self.problem.start
        for name, last in (
            ("log_jacobian_rate", self.rates),
            ("cartesian_divergence", self.forces),
        ):
            found = getattr(self.part, name)(self.z, self.t, last)
            due = getattr(OrbitChart, name)(self.part, self.z, self.t, last)
            require_close(found, due, _CLOSED_FORM * (due.abs() + 1 / duration), "autograd gives")

    @promise("With `starts_with_position`, the first half of z must not depend on velocity")
    def position_first(self) -> None:
        if self.part.starts_with_position:
            position, velocity = halves(self.x)
            z = self.part.forward(torch.cat([position, velocity.flip(0)], -1), self.t.clone())
            require_same(halves(z)[0], halves(self.z)[0], DOUBLE, "another velocity gives")
