"""The comparisons that several contracts make."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lightning_fp.contracts.contract import Broken, require
from lightning_fp.models.encoders import Encoder
from lightning_fp.models.networks import Network
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.problems.chart import jacobian
from lightning_fp.storage.description import describe, rebuild

# Shares of a value that rounding may change in a long calculation, in float32 and in float64.
SINGLE, DOUBLE = 1e-3, 1e-7
# Times, and points at each. No state has either size, so that a mixed-up axis shows.
BATCH = 17, 19
# A central difference is good to this share of the slope, and to so many roundings of the value.
_DIFFERENCE_ERROR, _ROUNDINGS = 0.02, 8
# Added to each weight, since a layer that starts at zero hides all that lies before it.
_SHAKE = 0.02


def require_tensor(
    value: object, shape: tuple[int, ...], dtype: torch.dtype | None = None, name: str = "it"
) -> None:
    """Of that shape and type, and finite."""
    if not isinstance(value, Tensor):
        raise Broken(f"{name} is a {type(value).__name__} and no tensor")
    require(value.shape == shape, f"{name} has shape {tuple(value.shape)}, not {tuple(shape)}")
    require(dtype in (None, value.dtype), f"{name} has the type {value.dtype}, not {dtype}")
    require(value.isfinite().all(), f"{name} is NaN or infinite at some points")


def require_close(found: Tensor, due: Tensor, tolerance: Tensor | float, source: str) -> None:
    """`source` says where `due` is from, as in "autograd gives"."""
    require_tensor(found, due.shape)
    excess = ((found - due).abs() - tolerance).detach().nan_to_num(torch.inf).flatten()
    if (excess > 0).any():
        own, other = (float(one.detach().flatten()[excess.argmax()]) for one in (found, due))
        raise Broken(f"it gives {own:.8g} where {source} {other:.8g}")


def require_same(found: Tensor, due: Tensor, share: float, source: str) -> None:
    """To that share of the value, or of the usual value where this is larger."""
    sizes = due.detach().abs()
    require_close(found, due, share * (sizes + sizes.mean()), source)


def require_independent_points(
    function: Callable[[Tensor, Tensor], Tensor], x: Tensor, time: Tensor, share: float
) -> None:
    """For a function of points (M, P, n) and their times, which are (M,) or (M, P)."""
    whole = function(x.clone(), time.clone())
    sizes = whole.detach().abs().double()
    for row, column in ((0, 0), (len(x) // 2, 1), (len(x) - 1, x.shape[1] - 1)):
        place = slice(row, row + 1), slice(column, column + 1)
        alone = function(x[place].clone(), time[place[: time.ndim]].clone())
        tolerance = share * (sizes[place] + sizes.mean((0, 1)))
        require_close(alone.double(), whole[place].double(), tolerance, "a batch with it gives")


def require_true_slopes(
    function: Callable[[Tensor], Tensor], x: Tensor, step: Tensor | float, rounding: torch.dtype
) -> None:
    """Autograd against central differences, for a function from points (M, P, n) to (M, P, ...).

    It judges by the median over the points, so that a kink among them does no harm.
    """

    def values(x: Tensor) -> Tensor:
        return function(x).reshape(*x.shape[:2], -1)

    move = step * normal(x.shape, stream(0, "slopes")).clamp(-2, 2).to(x)
    with torch.no_grad():
        ahead, behind = values(x + move), values(x - move)
    due = (ahead - behind) / 2
    found = (jacobian(values, x) @ move[..., None])[..., 0]
    error, size, value = (
        one.abs().flatten(0, 1).median(0).values for one in (found - due, due, ahead)
    )
    allowed = _DIFFERENCE_ERROR * size + _ROUNDINGS * torch.finfo(rounding).eps * value
    require(
        (error <= allowed).all(),
        "autograd misses how its values change: look for detach, no_grad, item or NumPy",
    )


def shaken(module: nn.Module) -> Any:
    """The module, with its trainable weights moved a little at random."""
    with torch.no_grad():
        for weight in module.parameters():
            weight.add_(_SHAKE * weight.requires_grad * torch.randn_like(weight))
    return module


def require_gradients(value: Tensor, module: nn.Module) -> None:
    """A weight that no gradient reaches is never trained, and stops a run on several devices."""
    weights = {name: one for name, one in module.named_parameters() if one.requires_grad}
    require(weights, "it has no parameters: keep them in an nn.Parameter, Module or ModuleList")
    require(value.requires_grad, "its values depend on none of them")
    found = torch.autograd.grad(value.sum(), [*weights.values()], allow_unused=True)
    for name, gradient in zip(weights, found, strict=True):
        if gradient is None or not gradient.any():
            raise Broken(f"none reaches `{name}`")
        require(gradient.isfinite().all(), f"that of `{name}` is NaN or infinite")


def made_again(part: Any, base: type, build: Callable[[Any], object] = lambda _: None) -> Any:
    """As a checkpoint makes it: from its constructor's arguments, then `build` and its weights."""
    again = rebuild(describe(part), base, Encoder, Network)
    build(again)
    if isinstance(part, nn.Module):
        again.load_state_dict(part.state_dict())
    return again
