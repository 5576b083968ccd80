"""An SDE's coefficients, and those that its Fokker–Planck operator has, by autograd."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from lightning_fp.tensors import Matrices, States, Values, Vectors


class Dynamics(Protocol):
    """What is needed of an `SDE` here."""

    def drift(self, x: States, t: Values) -> States: ...

    def diffusion(self, x: States, t: Values) -> Matrices: ...

    def drift_and_divergence(self, x: States, t: Values) -> tuple[States, Values]: ...


def gradient(value: Values, x: Vectors, *, create_graph: bool = False) -> Vectors:
    """The gradient of each point's `value` at its own point: zero if it does not depend on `x`."""
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(
        value.sum(), x, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]


def divergence(field: States, x: States, *, create_graph: bool = False) -> Values:
    """Σᵢ ∂fieldᵢ/∂xᵢ, of shape (...), for a field of shape (..., n)."""
    rows = (gradient(row, x, create_graph=create_graph) for row in field.unbind(-1))
    return torch.stack([row[..., i] for i, row in enumerate(rows)]).sum(0)


def noise_matrix(sde: Dynamics, x: States, t: Values) -> Vectors:
    """g at every point, (..., n, m), also where the SDE returns one matrix for all."""
    noise = sde.diffusion(x, t).to(x)
    return noise.expand(*x.shape, noise.shape[-1])


def at(x: States, time: float | Tensor) -> Values:
    """`time` in the shape that an SDE expects beside `x`. Slices (M, P, n) may have one each."""
    if isinstance(time, Tensor) and time.ndim:
        return time[:, None].expand(x.shape[:-1])
    return x.new_full(x.shape[:-1], float(time))


def at_time(field: Callable[[Tensor, Tensor], Tensor], time: float) -> Callable[[Tensor], Tensor]:
    """A function of states and times, as one of the states alone."""
    return lambda x: field(x, at(x, time))


def noise_terms(
    sde: Dynamics, x: States, t: Values
) -> tuple[Vectors, States | float, Values | float]:
    """g, ∇·A and ∇·∇·A. The last two are plain zeros if g does not depend on the state."""
    with torch.inference_mode(False), torch.enable_grad():
        probe = x.detach().clone().requires_grad_()
        noise = noise_matrix(sde, probe, t.clone())
        if not noise.requires_grad:
            return noise, 0.0, 0.0
        rows = (noise @ noise.mT).unbind(-2)
        flux = torch.stack([divergence(row, probe, create_graph=True) for row in rows], -1)
        return noise.detach(), flux.detach(), divergence(flux, probe).detach()


def tracked(x: States) -> States:
    return x.clone() if x.requires_grad else x.clone().requires_grad_()


def slope(function: Callable[[Tensor], Tensor], x: States, direction: States) -> Vectors:
    """The derivative of `function` at x along `direction`. It can be differentiated again."""
    differentiable = torch.is_grad_enabled() and (x.requires_grad or direction.requires_grad)
    with torch.inference_mode(False), torch.enable_grad():
        probe = tracked(x)
        value = function(probe)
        weights = torch.zeros_like(value, requires_grad=True)
        pulled = gradient(value * weights, probe, create_graph=True)
        return gradient(pulled * direction.clone(), weights, create_graph=differentiable)
