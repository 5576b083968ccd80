"""Float64 copies of users' objects on the CPU, and the check that a copy is faithful."""

import copy
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from lightning_fp.errors import InputError
from lightning_fp.problems.sde import SDE
from lightning_fp.tensors import SliceStates, SliceValues, States, Values, Vectors

Holder = TypeVar("Holder")
# The original may round to float32, whose unit is 1e-7. Its arguments are moved by ten such units
# to see how much that matters, and a copy may differ by ten times the result.
_NUDGE, _ALLOWED_NUDGES = 1e-6, 10
# And by this share of the values, for the rounding that long sums collect.
_ROUNDING = 1e-4
_CPU = torch.device("cpu")


def snapshot(holder: Holder) -> Holder:
    """A copy that later changes do not reach, as far as the object can be copied."""
    try:
        return copy.deepcopy(holder)
    except (TypeError, RuntimeError, RecursionError, copy.Error):
        return copy.copy(holder)


def _attributes(holder: object) -> dict[str, object]:
    return {**vars(type(holder)), **vars(holder)}


def _devices_in(value: object) -> list[torch.device]:
    """Those beside the CPU, of a tensor or a module, or of a list, tuple or dict of them."""
    try:
        leaves = tree_leaves(value)
    except RecursionError:  # A list that holds itself.
        return []
    for module in [leaf for leaf in leaves if isinstance(leaf, nn.Module)]:
        leaves += [*module.parameters(), *module.buffers(), *vars(module).values()]
    return [leaf.device for leaf in leaves if isinstance(leaf, Tensor) and not leaf.is_cpu]


def device_of(holder: object) -> torch.device:
    """Where a user's object has its tensors."""
    return next(iter(_devices_in(_attributes(holder))), _CPU)


def _promoted(value: object) -> object:
    """An attribute as the copy holds it. It is moved first, since a GPU may lack float64."""
    if isinstance(value, Tensor):
        return value.detach().cpu().double() if value.is_floating_point() else value.cpu()
    if isinstance(value, nn.Module):
        return in_float64(value)
    if isinstance(value, torch.device):
        return _CPU
    return tree_map(_promoted, value) if _devices_in(value) else value


def in_float64(holder: Holder) -> Holder:
    """A copy with its tensors in float64, as `torch.tensor` makes float32 and `@` will not mix.

    They are on the CPU, where an SDE is evaluated whichever device trains.
    """
    if isinstance(holder, nn.Module):
        promoted = copy.deepcopy(holder).cpu().double().requires_grad_(False)
        # `double` passes over tensors that are no parameter or buffer.
        for module in promoted.modules():
            for name, value in vars(module).items():
                # Its children have their own turn, and a module kept otherwise may be its parent.
                if name != "_modules" and not isinstance(value, nn.Module):
                    vars(module)[name] = _promoted(value)
        return promoted
    copied = copy.copy(holder)
    for name, value in _attributes(holder).items():
        if (own := _promoted(value)) is not value:
            vars(copied)[name] = own
    return copied


def require_agreement(
    name: str,
    values: Vectors,
    original: Callable[[Tensor, Tensor], Tensor],
    t: Values,
    x: States,
    device: torch.device = _CPU,
) -> None:
    """`values` must be `original(t, x)`, on its device in float64 or else float32, if it runs."""
    for dtype in (torch.float64, torch.float32):
        try:
            with torch.inference_mode(False), torch.enable_grad():
                factors = 1, 1, 1 + _NUDGE, 1 - _NUDGE
                points = (
                    [(one.detach() * factor).to(device, dtype) for one in (t, x)]
                    for factor in factors
                )
                own, again, *nudged = (
                    original(*point).detach().to(_CPU, copy=True) for point in points
                )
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
    device = device_of(original)
    require_agreement("drift", copied.drift(x, t), lambda t, x: original.drift(x, t), t, x, device)
    if (noise := copied.diffusion(x, t)).numel():
        require_agreement("diffusion", noise, lambda t, x: original.diffusion(x, t), t, x, device)
