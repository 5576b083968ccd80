"""The dynamics."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from lightning_fp.problems.chart import Chart
from lightning_fp.problems.coefficients import sparse_divergence
from lightning_fp.problems.extension import Extension
from lightning_fp.problems.flows import Flow
from lightning_fp.tensors import Matrices, States, Values

_USUAL_DEPTH = 3.0  # In σ: as far out as the usual paths of the check go.


class SDE(ABC):
    """The Itô equation dx = f(x, t) dt + g(x, t) dW, written in differentiable torch code.

    `x` has shape (..., n) and `t` has shape (...). Both are float64, on the CPU. Set the attribute
    `sde_type` to "stratonovich" for that form, and `noise_type` to "diagonal" for a g of shape
    (..., n).

    >>> class Pendulum(lfp.SDE):
    ...     def drift(self, x, t):
    ...         return torch.stack([x[..., 1], -x[..., 0].sin()], -1)
    >>> lfp.Problem(Pendulum(), lfp.Gaussian([1, 0], [0.01, 0.01]), 2.0).dimension
    2
    """

    # The constructor's arguments, from which a `Family` makes its members.
    _made_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, /, *positional: Any, **named: Any) -> Self:
        made = super().__new__(cls)
        vars(made)["_made_with"] = positional, named
        return made

    @abstractmethod
    def drift(self, x: States, t: Values) -> States:
        """f, of shape (..., n)."""

    def diffusion(self, x: States, t: Values) -> Matrices:
        """g, of shape (..., n, m), or (n, m) if it is constant. Leave it out for no noise."""
        return x.new_zeros(x.shape[-1], 0)

    def summary(self) -> list[str]:
        """Lines for the report that say what is modelled."""
        return [f"Dynamics: {type(self).__name__}"]

    def drift_and_divergence(self, x: States, t: Values) -> tuple[States, Values]:
        """f and ∇·f, by autograd. Override it where a closed form is cheaper."""
        with torch.inference_mode(False), torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            drift = self.drift(x, t.clone())
            return drift.detach(), sparse_divergence(self, "drift", drift, x).detach()

    def make_flow(self) -> Flow:
        """How states and volumes move, and at what cost. Override it to bring an integrator."""
        return Flow(self)

    def make_extension(self) -> Extension:
        """Override it to bring default settings, an exact density, baselines or more files."""
        return Extension()

    def as_written(self) -> "Written":
        """The equation before any change of coordinates, which is what the witness simulates."""
        return Written(self)


@dataclass(frozen=True)
class Written:
    """An SDE in its author's coordinates, and the maps between those and a solution's."""

    sde: SDE
    # The solution's states and their times → the author's.
    from_state: Callable[[Tensor, Tensor], Tensor] = lambda z, t: z
    # And back. An angle goes onto the turn that is nearest to the states in the third argument.
    to_state: Callable[[Tensor, Tensor, Tensor], Tensor] = lambda x, t, near: x
    # Set where the solver's steps say nothing of these coordinates: one that suits the 8th order.
    step: float | None = None
    # Set where the SDE that is solved only stands for this one, whose values have no slopes. From
    # times, a number of paths and a generator, it gives the witness's paths.
    own_paths: Callable[..., "OwnPaths"] | None = None

    def behind(self, chart: Chart, step: float | None) -> "Written":
        """For a solution in the coordinates that the chart maps this one's to."""

        def to_state(x: States, t: Values, near: States) -> States:
            return chart.forward_near(self.to_state(x, t, chart.inverse(near, t)), t, near)

        return Written(
            self.sde, lambda z, t: self.from_state(chart.inverse(z, t), t), to_state, step
        )


@dataclass(frozen=True)
class Gap:
    """How far the solved SDE's paths are from the true ones, in standard deviations."""

    paths: int
    usual: float
    # On paths as far out as rare events are.
    far: float

    def factor(self, probability: float) -> float:
        """By which that can change a probability. A tail at kσ changes by k + 1 for each σ."""
        depth = math.sqrt(-2 * math.log(min(max(probability, 1e-300), 1.0)))
        return math.exp(min((depth + 1) * (self.far if depth > _USUAL_DEPTH else self.usual), 700))


@dataclass(frozen=True)
class OwnPaths:
    states: dict[float, Tensor]
    steps: int
    gap: Gap
