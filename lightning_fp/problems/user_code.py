"""Float64 copies of users' objects, and the check that a copy computes what its original does."""

import copy
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

from lightning_fp.errors import InputError
from lightning_fp.problems.sde import SDE
from lightning_fp.tensors import SliceStates, SliceValues, States, Values, Vectors

Holder = TypeVar("Holder")
# The original may round to float32, whose unit is 1e-7. Its arguments are moved by ten such units
# to see how much that matters, and a copy may differ by ten times the result.
_NUDGE, _ALLOWED_NUDGES = 1e-6, 10
# And by this share of the values, for the rounding that long sums collect.
_ROUNDING = 1e-4


def snapshot(holder: Holder) -> Holder:
    """A copy that later changes do not reach, as far as the object can be copied."""
    try:
        return copy.deepcopy(holder)
    except (TypeError, RuntimeError, RecursionError, copy.Error):
        return copy.copy(holder)


def in_float64(holder: Holder) -> Holder:
    """A copy with its tensors in float64, as `torch.tensor` makes float32 and `@` will not mix."""
    if isinstance(holder, nn.Module):
        promoted = copy.deepcopy(holder).double().requires_grad_(False)
        # `double` passes over tensors that are no parameter or buffer.
        for module in promoted.modules():
            for name, value in vars(module).items():
                if isinstance(value, Tensor) and value.is_floating_point():
                    vars(module)[name] = value.double()
        return promoted
    copied = copy.copy(holder)
    for name, value in {**vars(type(holder)), **vars(holder)}.items():
        if isinstance(value, Tensor) and value.is_floating_point():
            vars(copied)[name] = value.detach().double()
        elif isinstance(value, nn.Module):
            vars(copied)[name] = in_float64(value)
    return copied


def require_agreement(
    name: str, values: Vectors, original: Callable[[Tensor, Tensor], Tensor], t: Values, x: States
) -> None:
    """`values` must be `original(t, x)`, in float64 or else in float32, if it runs in either."""
    for dtype in (torch.float64, torch.float32):
        try:
            with torch.inference_mode(False), torch.enable_grad():
                factors = 1, 1, 1 + _NUDGE, 1 - _NUDGE
                points = (
                    [(one.detach() * factor).to(dtype) for one in (t, x)] for factor in factors
                )
                own, again, *nudged = (original(*point).detach().clone() for point in points)
        except (RuntimeError, TypeError):
            continue
        # A function that is random is refused by the checks along paths, in better words.
        moved = torch.stack([again, *nudged]).sub(own).abs().amax(0).nan_to_num(torch.inf)
        sizes = own.abs().nan_to_num(0.0, 0.0, 0.0)
        if own.ndim >= x.ndim:
            moved, sizes = moved.amax(0), sizes.amax(0)
        allowed = _ALLOWED_NUDGES * moved + _ROUNDING * sizes + _NUDGE * sizes.max()
        gap = (values.detach() - own).abs().nan_to_num(torch.inf).where(own.isfinite(), 0.0)
        if (wrong := gap > allowed).any():
            ours, theirs = (one.expand(wrong.shape)[wrong][0] for one in (values.detach(), own))
            raise InputError(
                f"{name} gives {theirs:.6g} at t = {t.flatten()[0]:.6g}, and its float64 copy "
                f"gives {ours:.6g}. Make its tensors in float64, and let it write only to "
                "tensors that it makes in the same call"
            )
        return


def require_faithful_copy(copied: SDE, given: SDE, x: SliceStates, t: SliceValues) -> None:
    """A copy differs where, for one, two attributes shared their memory."""
    original = snapshot(given)
    require_agreement("drift", copied.drift(x, t), lambda t, x: original.drift(x, t), t, x)
    if (noise := copied.diffusion(x, t)).numel():
        require_agreement("diffusion", noise, lambda t, x: original.diffusion(x, t), t, x)
