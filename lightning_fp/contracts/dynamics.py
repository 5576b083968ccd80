"""What an SDE promises, and the flow and the extension that it may bring."""

import copy
import math
from functools import cached_property
from itertools import pairwise
from pathlib import PurePath

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from lightning_fp.arrays import VectorArray
from lightning_fp.contracts.charts import STEP, OnStates, spread_of
from lightning_fp.contracts.comparisons import (
    BATCH,
    SINGLE,
    require_close,
    require_same,
)
from lightning_fp.contracts.contract import example_problem, promise, require
from lightning_fp.models.operator import differenced
from lightning_fp.numerics.randomness import normal
from lightning_fp.problems.coefficients import at, noise_terms
from lightning_fp.problems.extension import Extension
from lightning_fp.problems.flows import Flow
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import SDE
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import slices_at

_PATHS = 4  # A budget: the states that a flow carries.
# Steps over the horizon. A flow may take one Runge–Kutta step for each, so they grow until it
# agrees with SciPy.
_STEP_COUNTS = 16, 128, 1024
# In standard deviations: how far a carried state may be off, and how far two ways to it may differ.
_PATH_ERROR, _SAME_PATH = 1e-3, 1e-4
_VOLUME_ERROR, _SAME_VOLUME = 1e-4, 1e-5  # The same for its volume, in nats.
_NUDGE = 0.01  # Of the differences that measure a volume, in standard deviations.
_SOLVED = 0.01  # The share of D[p]'s terms that differences may leave of an exact density's.


def _on_the_example(sde: SDE) -> Problem:
    example = example_problem()
    return Problem(sde, example.initial, example.horizon)


class FlowContract(OnStates):
    base = Flow
    example = "a start in two dimensions"

    @cached_property
    def problem(self) -> Problem:
        return self.given_problem or _on_the_example(self.part.sde)

    @property
    def first(self) -> Tensor:
        return self.x[0, :_PATHS]

    @cached_property
    def spread(self) -> Tensor:
        return spread_of(self.x)

    def _grid(self, steps: int) -> list[float]:
        even = np.linspace(self.problem.start, self.problem.horizon, steps + 1).tolist()
        return sorted({*even, *(self.problem.breakpoints or ())})

    @cached_property
    def true_last(self) -> Tensor:
        def rate(time: float, y: VectorArray) -> VectorArray:
            x = torch.tensor(y).view_as(self.first) * self.spread
            return (self.part.sde.drift(x, at(x, time)) / self.spread).detach().flatten().numpy()

        y = (self.first / self.spread).flatten().numpy()
        for span in pairwise(self._grid(1)):
            found = solve_ivp(rate, span, y, rtol=1e-10, atol=1e-7)
            require(found.success, f"SciPy could not follow the drift: {found.message}")
            y = found.y[:, -1]
        return torch.tensor(y).view_as(self.first) * self.spread

    def _carried(self, x: Tensor, times: list[float]) -> Tensor:
        for span in pairwise(times):
            x = self.part.carry(x.clone(), *span)
        return x

    def _with_volume(self, x: Tensor, times: list[float]) -> tuple[Tensor, Tensor]:
        growth = x.new_zeros(len(x))
        for span in pairwise(times):
            x, more = self.part.carry_with_volume(x.clone(), *span)
            growth = growth + more
        return x, growth

    @cached_property
    def times(self) -> list[float]:
        before = math.inf
        for steps in _STEP_COUNTS:
            gaps = self._carried(self.first, self._grid(steps)) - self.true_last
            error = float((gaps / self.spread).abs().max())
            # An error under one standard deviation that shorter steps leave is the flow's own.
            if error < _SAME_PATH or before / 2 < error < 1:
                break
            before = error
        return self._grid(steps)

    @promise("`carry` must follow the drift, forward and backward in time")
    def paths(self) -> None:
        last = self._carried(self.first, self.times)
        require_close(last, self.true_last, _PATH_ERROR * self.spread, "SciPy gives")
        back = self._carried(last, self.times[::-1])
        require_close(back, self.first, _PATH_ERROR * self.spread, "the path began at")

    @promise("`carry_with_volume` must give the states of `carry` and their log change of volume")
    def volumes(self) -> None:
        last, growth = self._with_volume(self.first, self.times)
        if torch.is_tensor(noise_terms(self.part.sde, self.x, self.t)[1]):
            # Noise that depends on the state adds a drift, which `carry` does not follow.
            due, due_growth = FlowContract(Flow(self.part.sde), self.problem)._with_volume(
                self.first, self._grid(max(len(self.times) - 1, _STEP_COUNTS[1]))
            )
            require_close(last, due, _PATH_ERROR * self.spread, "Runge–Kutta steps give")
            require_close(growth, due_growth, _PATH_ERROR, "Runge–Kutta steps give")
            return
        alone = self._carried(self.first, self.times)
        require_close(last, alone, _SAME_PATH * self.spread, "`carry` gives")
        shrinking = self._with_volume(last, self.times[::-1])[1]
        require_close(-shrinking, growth, _SAME_VOLUME, "the way there gives")
        nudges = _NUDGE * self.spread.diag()
        nudged = torch.cat([self.first[0] + nudges, self.first[0] - nudges])
        ahead, behind = self._carried(nudged, self.times).chunk(2)
        slopes = (ahead - behind) / (2 * _NUDGE * self.spread)
        require_close(growth[0], slopes.logdet(), _VOLUME_ERROR, "nearby paths give")

    @promise("`coefficients` must be those of the SDE's Fokker–Planck equation")
    def coefficients(self) -> None:
        if self.overrides("coefficients") or self.overrides("noise_terms"):
            found = self.part.coefficients(self.x, self.t)
            for own, due in zip(
                found, Flow(self.part.sde).coefficients(self.x, self.t), strict=True
            ):
                require_same(own, due, SINGLE, "autograd gives")


class ExtensionContract(OnStates):
    base = Extension

    @promise("`default_settings` must be settings that a run accepts")
    def settings(self) -> None:
        if self.part.default_settings():
            # It loads Lightning, which no other promise needs.
            from lightning_fp.pipeline.settings import Settings

            problem = copy.copy(self.problem)
            problem.extension = self.part
            Settings(problem).plan()

    @promise("`files` must give a function for each plain file name")
    def files(self) -> None:
        for name, write in self.part.files().items():
            require(PurePath(name).name == name, f"{name!r} is a path")
            require(callable(write), f"{name!r} has a {type(write).__name__}")

    @promise("`exact_density` must start as p₀ and solve the Fokker–Planck equation")
    def exact_density(self) -> None:
        initial = self.problem.initial
        if not self.problem.is_plain or (density := self.part.exact_density(initial)) is None:
            return
        first = density(self.x, at(self.x, 0.0))
        require_same(first, initial.log_prob(self.x).exp(), SINGLE, "p₀ gives")
        frame = self.pilot_under().frame

        def latent(tau: Tensor, z: Tensor) -> Tensor:
            time = frame.clock.time(tau)
            x = frame.decode(time, z)
            return density(x, at(x, time)) * frame.log_volume(time).exp()[:, None]

        time = frame.clock.time(torch.linspace(0.1, 0.9, BATCH[0]).double())
        x = frame.decode(time, normal(self.x.shape, self.generator))
        slices = frame.encode_slices(slices_at(self.problem.sde, time, x))
        value, moved = differenced(latent, slices, STEP)
        left = (moved + slices.decay * value).abs().median()
        size = (moved.abs() + value).median()
        require(left <= _SOLVED * size, f"D[p] is {float(left / size):.2g} times its terms")


class SDEContract(OnStates):
    base = SDE
    example = "a start in two dimensions"

    @cached_property
    def problem(self) -> Problem:
        if (given := self.given_problem) is None:
            return _on_the_example(self.part)
        span = given.start, given.horizon
        return Problem(
            self.part, given.initial, span, breakpoints=given.breakpoints, positive=given.positive
        )

    @promise("Its drift, divergence and noise must pass the checks of a Problem")
    def accepted(self) -> None:
        """Those of the shapes, and of the slopes against differences along many paths."""
        PilotRun(self.problem)

    @promise("What `make_flow` gives must keep the contract of Flow")
    def flow(self) -> None:
        if self.overrides("make_flow"):
            self.require_of(FlowContract(self.problem.sde.make_flow(), self.problem))

    @promise("What `make_extension` gives must keep the contract of Extension")
    def extension(self) -> None:
        if self.overrides("make_extension"):
            self.require_of(ExtensionContract(self.problem.extension, self.problem))
