"""The dynamics."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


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
    # With `step`: the terms that a user wrote, alone, so that larger ones do not hide their flaws.
    users_part: SDE | None = None


class RipplingSDE(SDE):
    """Coefficients that ripple much faster than the density changes, as an orbit's do.

    Steps that suit the density would alias the ripples, so it integrates its own drift. Its
    diffusion is taken as locally constant.
    """

    # A step of this length resolves the ripples of the noise.
    ripple_time: float

    @abstractmethod
    def flow(self, x: Tensor, start: float, end: float) -> Tensor:
        """The states (N, n) under the drift alone, accurate over any span, forward or backward."""

    @abstractmethod
    def flow_and_expansion(self, x: Tensor, start: float, end: float) -> tuple[Tensor, Tensor]:
        """`flow`, and ∫∇·f along it."""


def gradient(value: Tensor, x: Tensor, *, create_graph: bool = False) -> Tensor:
    """The gradient of each point's `value` at its own point: zero if it does not depend on `x`."""
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(
        value.sum(), x, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]


def divergence(field: Tensor, x: Tensor, *, create_graph: bool = False) -> Tensor:
    """Σᵢ ∂fieldᵢ/∂xᵢ, of shape (...), for a field of shape (..., n)."""
    terms = [
        gradient(field[..., i], x, create_graph=create_graph)[..., i] for i in range(x.shape[-1])
    ]
    return torch.stack(terms).sum(0)


def noise_matrix(sde: SDE, x: Tensor, t: Tensor) -> Tensor:
    """g at every point, (..., n, m), also where the SDE returns one matrix for all."""
    noise = sde.diffusion(x, t).to(x)
    return noise.expand(*x.shape, noise.shape[-1])
