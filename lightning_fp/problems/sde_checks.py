"""Finds mistakes in a user's SDE before any time is spent on it."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from lightning_fp.errors import InputError
from lightning_fp.problems.densities import Density
from lightning_fp.problems.sde import SDE, RipplingSDE, gradient, noise_matrix
from lightning_fp.randomness import normal, stream

Field = Callable[[Tensor, Tensor], Tensor]
# Two batch axes whose sizes no state has, so that a mixed-up axis shows.
_PROBE_SHAPE = (17, 19)


def in_float64(sde: SDE) -> SDE:
    """A copy with its tensors in float64, as `torch.tensor` makes float32 and `@` will not mix."""
    if isinstance(sde, nn.Module):
        return copy.deepcopy(sde).double().requires_grad_(False)
    promoted = copy.copy(sde)
    for name, value in {**vars(type(sde)), **vars(sde)}.items():
        if isinstance(value, Tensor) and value.is_floating_point():
            vars(promoted)[name] = value.detach().double()
        elif isinstance(value, nn.Module):
            vars(promoted)[name] = copy.deepcopy(value).double().requires_grad_(False)
    return promoted


def require_finite(values: Tensor, name: str, x: Tensor, t: Tensor) -> None:
    if torch.isfinite(values.sum()):
        return
    bad = ~torch.isfinite(values).reshape(t.numel(), -1).all(1)
    first = int(bad.int().argmax())
    state = ", ".join(f"{value:.6g}" for value in x.reshape(t.numel(), -1)[first].tolist())
    raise InputError(f"{name} is NaN or infinite at x = [{state}], t = {t.flatten()[first]:.6g}")


def check_sde(sde: SDE, initial: Density) -> None:
    generator = stream(0, "probe")
    x = initial.draw(_PROBE_SHAPE[0] * _PROBE_SHAPE[1], generator).reshape(*_PROBE_SHAPE, -1)
    t = torch.zeros(_PROBE_SHAPE, dtype=torch.float64)
    n = x.shape[-1]

    drift = _call(sde.drift, "drift", x, t)
    if drift.shape != x.shape:
        raise InputError(
            f"drift must return the shape of x, {tuple(x.shape)}, not {tuple(drift.shape)}"
        )
    noise = _call(sde.diffusion, "diffusion", x, t)
    if noise.shape[:-1] not in (x.shape, (n,), (1, 1, n)):
        raise InputError(
            f"diffusion must return shape (..., {n}, m) or ({n}, m), "
            f"not {tuple(noise.shape)} for x of shape {tuple(x.shape)}"
        )
    spread = x.std((0, 1))
    direction = normal(tuple(x.shape), generator) * spread
    fields: dict[str, Field] = {
        "drift": sde.drift,
        "diffusion": lambda x, t: noise_matrix(sde, x, t).sum(-1),
    }
    for name, field in fields.items():
        require_finite(field(x, t), name, x, t)
        # What is left of a rippling drift can be below the rounding of a difference.
        if not isinstance(sde, RipplingSDE):
            _check_derivative(field, name, x, t, direction, spread)


def _call(field: Field, name: str, x: Tensor, t: Tensor) -> Tensor:
    probe = x.clone()
    try:
        value = field(probe, t)
    except Exception as error:
        raise InputError(
            f"{name} failed on float64 x of shape {tuple(x.shape)} and t of shape "
            f"{tuple(t.shape)}: {type(error).__name__}: {error}"
        ) from error
    if not isinstance(value, Tensor):
        raise InputError(f"{name} must return a torch tensor, not {type(value).__name__}")
    if not torch.equal(probe, x):
        raise InputError(f"{name} must not change x in place")
    return value


def _check_derivative(
    field: Field, name: str, x: Tensor, t: Tensor, direction: Tensor, spread: Tensor
) -> None:
    """A detour through NumPy or `detach` would drop terms from the equation without any sign."""
    step = 1e-3
    ahead, behind = (field(x + sign * step * direction, t) / spread for sign in (1, -1))
    expected = (ahead - behind).sum(-1) / (2 * step)
    rounding = torch.finfo(torch.float32).eps * ahead.abs().sum(-1).nanmedian() / step
    with torch.inference_mode(False), torch.enable_grad():
        probe = x.clone().requires_grad_()
        value = (_call(field, name, probe, t.clone()) / spread.clone()).sum(-1)
        slope = (gradient(value, probe) * direction).sum(-1)
    if (slope - expected).abs().nanmedian() > 0.01 * expected.abs().nanmedian() + rounding:
        raise InputError(f"{name} must be differentiable torch code: autograd gets its slope wrong")
