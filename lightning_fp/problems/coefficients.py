"""An SDE's coefficients, and those that its Fokker–Planck operator has, by autograd."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from lightning_fp.problems.jacobians import colouring_of
from lightning_fp.problems.jacobians import gradient as gradient
from lightning_fp.problems.noise import distinct, is_wide, points_at_once, scaled_noise
from lightning_fp.tensors import Matrices, States, Values, Vectors


class Dynamics(Protocol):
    """What is needed of an `SDE` here."""

    def drift(self, x: States, t: Values) -> States: ...

    def diffusion(self, x: States, t: Values) -> Matrices: ...

    def drift_and_divergence(self, x: States, t: Values) -> tuple[States, Values]: ...


def divergence(field: States, x: States, *, create_graph: bool = False) -> Values:
    """Σᵢ ∂fieldᵢ/∂xᵢ, of shape (...), for a field of shape (..., n)."""
    rows = (gradient(row, x, create_graph=create_graph) for row in field.unbind(-1))
    return torch.stack([row[..., i] for i, row in enumerate(rows)]).sum(0)


def sparse_divergence(
    sde: object, name: str, field: States, x: States, *, create_graph: bool = False
) -> Values:
    """`divergence` of the SDE's field of that name, in few passes if its Jacobian is sparse."""
    if not is_wide(x.shape[-1]):
        return divergence(field, x, create_graph=create_graph)
    colouring = colouring_of(sde, name, x.shape[-1])
    return colouring.diagonal(field, x, create_graph=create_graph).sum(-1)


def noise_matrix(sde: Dynamics, x: States, t: Values) -> Vectors:
    """g at every point, (..., n, m), also where the SDE returns one matrix for all."""
    noise = sde.diffusion(x, t).to(x)
    return noise.expand(*x.shape, noise.shape[-1])


def noise_columns(sde: Dynamics, x: States, t: Values) -> int:
    """m, from the first of the points."""
    return sde.diffusion(x.reshape(-1, x.shape[-1])[:1], t.reshape(-1)[:1]).shape[-1]


def numbers_per_point(sde: Dynamics, x: States, t: Values) -> int:
    """How many numbers of g each further point costs, in units of n: m, or 1 if it is not dense."""
    x = x.reshape(-1, x.shape[-1])[:1].repeat(2, 1)
    t = t.reshape(-1)[:1].repeat(2)
    if scaled_noise(sde, x, t):
        return 1
    noise = distinct(noise_matrix(sde, x, t))
    return max(noise.shape[-1], 1) if len(noise) > 1 else 1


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
    if is_wide(x.shape[-1]):
        return _wide_noise_terms(sde, x, t)
    with torch.inference_mode(False), torch.enable_grad():
        probe = x.detach().clone().requires_grad_()
        noise = noise_matrix(sde, probe, t.clone())
        if not noise.requires_grad:
            return noise, 0.0, 0.0
        rows = (noise @ noise.mT).unbind(-2)
        flux = torch.stack([divergence(row, probe, create_graph=True) for row in rows], -1)
        return noise.detach(), flux.detach(), divergence(flux, probe).detach()


def _wide_noise_terms(
    sde: Dynamics, x: States, t: Values
) -> tuple[Vectors, States | float, Values | float]:
    size = points_at_once(x.shape[-1], numbers_per_point(sde, x, t))
    if t.numel() <= size:
        return _terms_by_structure(sde, x, t)
    chunks = zip(x.flatten(0, -2).split(size), t.flatten().split(size), strict=True)
    noises, fluxes, curvatures = [], [], []
    for states, times in chunks:
        noise, flux, curvature = _terms_by_structure(sde, states, times)
        noises.append(noise)
        fluxes.append(flux + torch.zeros_like(states))
        curvatures.append(curvature + torch.zeros_like(times))
    first = noises[0][:1]
    if all(len(one := distinct(noise)) == 1 and one.equal(first) for noise in noises):
        noise = first[0].expand(*x.shape, -1)
    else:
        noise = torch.cat(noises).view(*x.shape, -1)
    return noise, torch.cat(fluxes).view(x.shape), torch.cat(curvatures).view(t.shape)


def _terms_by_structure(
    sde: Dynamics, x: States, t: Values
) -> tuple[Vectors, States | float, Values | float]:
    with torch.inference_mode(False), torch.enable_grad():
        probe, t = x.detach().clone().requires_grad_(), t.clone()
        scaled = scaled_noise(sde, probe, t)
        variances = None
        if scaled and not scaled.scales.requires_grad:
            once = replace(scaled, scales=_without_repeats(scaled.scales, 1))
            return once.matrix().expand(*x.shape, -1), 0.0, 0.0
        if scaled and scaled.is_independent:
            noise = replace(scaled, scales=scaled.scales.detach()).matrix()
            variances = scaled.variances()
        else:
            noise = noise_matrix(sde, probe, t)
            if not noise.requires_grad:
                return _without_repeats(distinct(noise), 2).expand_as(noise), 0.0, 0.0
            if _is_independent(noise, probe):
                variances = noise.square().sum(-1)
        if variances is None:
            flux = _flux_by_columns(sde, noise, probe)
        else:
            colouring = colouring_of(sde, "variances", x.shape[-1])
            flux = colouring.diagonal(variances, probe, create_graph=True)
        return noise.detach(), flux.detach(), sparse_divergence(sde, "flux", flux, probe).detach()


def _without_repeats(values: Vectors, own_axes: int) -> Vectors:
    """With a size of 1 along each axis of points on which the values are all the same."""
    for axis in reversed(range(values.ndim - own_axes)):
        first = values.narrow(axis, 0, min(values.shape[axis], 1))
        if values.equal(first.expand_as(values)):
            values = first.clone()
    return values


def _is_independent(noise: Matrices, x: States) -> bool:
    """Whether each column of g has one entry, and the rest vanish to second order at the points."""
    used = noise.detach().flatten(0, -3).ne(0).any(0) if noise.ndim > 2 else noise.ne(0)
    if (used.sum(0) > 1).any():
        return False
    weights = 1 + torch.rand(used.shape, generator=torch.Generator().manual_seed(0)).to(x)
    slopes = gradient(noise.flatten(-2) @ (weights * ~used).flatten(), x, create_graph=True)
    return not (slopes.any() or gradient(slopes @ weights[:, 0], x).any())


def _flux_by_columns(sde: Dynamics, noise: Matrices, x: States) -> States:
    """∇·A = Σₖ (gₖ·∇) gₖ + gₖ ∇·gₖ over the columns of g. It can be differentiated again."""
    flux = torch.zeros_like(x)
    for index, column in enumerate(noise.unbind(-1)):
        weights = torch.zeros_like(column, requires_grad=True)
        pulled = gradient(column * weights, x, create_graph=True)
        along = gradient(pulled * column, weights, create_graph=True)
        spreading = sparse_divergence(sde, f"column {index}", column, x, create_graph=True)
        flux = flux + along + column * spreading[..., None]
    return flux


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
