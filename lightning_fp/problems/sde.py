"""The dynamics."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_fp.problems.coefficients import divergence
from lightning_fp.problems.flows import Flow


class SDE(ABC):
    """The Itô equation dx = f(x, t) dt + g(x, t) dW, written in differentiable torch code.

    `x` has shape (..., n) and `t` has shape (...). Both are float64.
    """

    @abstractmethod
    def drift(self, x: Tensor, t: Tensor) -> Tensor:
        """f, of shape (..., n)."""

    def diffusion(self, x: Tensor, t: Tensor) -> Tensor:
        """g, of shape (..., n, m), or (n, m) if it is constant. Leave it out for no noise."""
        return x.new_zeros(x.shape[-1], 0)

    def summary(self) -> list[str]:
        """Lines for the report that say what is modelled."""
        return [f"Dynamics: {type(self).__name__}"]

    def drift_and_divergence(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """f and ∇·f, by autograd. Override it where a closed form is cheaper."""
        with torch.inference_mode(False), torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            drift = self.drift(x, t.clone())
            return drift.detach(), divergence(drift, x).detach()

    def make_flow(self) -> Flow:
        """How states and volumes move, and at what cost. Override it to bring an integrator."""
        return Flow(self)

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
