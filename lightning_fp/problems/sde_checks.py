"""Finds mistakes in a user's SDE before any time is spent on it."""

import copy
from collections.abc import Callable
from difflib import get_close_matches

import torch
from torch import Tensor, nn

from lightning_fp.problems.coefficients import noise_matrix
from lightning_fp.problems.densities import Density
from lightning_fp.problems.sde import SDE
from lightning_fp.support.errors import InputError
from lightning_fp.support.randomness import stream

Field = Callable[[Tensor, Tensor], Tensor]
# Two batch axes whose sizes no state has, so that a mixed-up axis shows.
_PROBE_SHAPE = (17, 19)
_NOISE_NAMES = {"g", "noise", "sigma", "volatility", "dispersion", "g_prod", "f_and_g"}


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


def place(x: Tensor, t: Tensor) -> str:
    return f"x = [{', '.join(f'{value:.6g}' for value in x.tolist())}], t = {float(t):.6g}"


def require_finite(values: Tensor, name: str, x: Tensor, t: Tensor) -> None:
    if torch.isfinite(values.sum()):
        return
    bad = ~torch.isfinite(values).reshape(t.numel(), -1).all(1)
    first = int(bad.int().argmax())
    where = place(x.reshape(t.numel(), -1)[first], t.flatten()[first])
    raise InputError(f"{name} is NaN or infinite at {where}")


def check_sde(sde: SDE, initial: Density) -> None:
    x = initial.draw(_PROBE_SHAPE[0] * _PROBE_SHAPE[1], stream(0, "probe"))
    x = x.reshape(*_PROBE_SHAPE, -1)
    t = torch.zeros(_PROBE_SHAPE, dtype=torch.float64)
    n = x.shape[-1]

    drift = called(sde.drift, "drift", x, t)
    if drift.shape != x.shape:
        raise InputError(
            f"drift must return the shape of x, {tuple(x.shape)}, not {tuple(drift.shape)}"
        )
    noise = called(sde.diffusion, "diffusion", x, t)
    if noise.shape[:-1] not in (x.shape, (n,), (1, 1, n)):
        raise InputError(
            f"diffusion must return shape (..., {n}, m) or ({n}, m), "
            f"not {tuple(noise.shape)} for x of shape {tuple(x.shape)}"
        )
    require_finite(drift, "drift", x, t)
    require_finite(noise_matrix(sde, x, t), "diffusion", x, t)


def called(field: Field, name: str, x: Tensor, t: Tensor) -> Tensor:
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


def unused_noise(sde: SDE) -> str | None:
    """A caution, if the SDE has no `diffusion` but has what looks like one under another name."""
    if type(sde).diffusion is not SDE.diffusion or "diffusion" in vars(sde):
        return None
    for name in dir(sde):
        alike = name.lower() in _NOISE_NAMES or get_close_matches(
            name.lower(), ["diffusion"], 1, 0.8
        )
        if alike and name != "diffusion":
            value = getattr(sde, name, None)
            if callable(value) or getattr(value, "ndim", 0) == 2:
                return (
                    f"{type(sde).__name__} has `{name}` but no `diffusion`, so it is solved "
                    "without noise. If that is its noise, return it from diffusion(self, x, t)."
                )
    return None
