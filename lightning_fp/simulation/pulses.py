"""Pulses too short for any scan, found about the numbers that the SDE's own code uses."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lightning_fp.numerics.whitening import whiteners
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.whitened_coefficients import (
    NEGLIGIBLE,
    known,
    white_drift,
    white_spreading,
)
from lightning_fp.simulation.clock import Clock
from lightning_fp.tensors import SliceStates, Times

# Shares of the horizon. The scan sees whatever is wider than the last.
_OFFSETS = torch.logspace(-13, -4.5, 18, dtype=torch.float64)
# Budgets: states at which the SDE is watched, and numbers taken from one tensor.
_STATES, _MOST_NUMBERS = 7, 1024


class _Numbers(TorchFunctionMode):
    """Notes the constants that are given to torch's functions."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: dict[float, None] = {}

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: tuple = (),
        kwargs: dict | None = None,
    ) -> object:
        for value in args:
            if isinstance(value, Tensor) and value.ndim <= 1 and value.is_floating_point():
                self.seen |= dict.fromkeys(value.flatten()[:_MOST_NUMBERS].tolist())
            elif isinstance(value, int | float):
                self.seen[float(value)] = None
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def spike_edges(sde: SDE, clock: Clock, times: Times, clouds: SliceStates) -> list[float]:
    """Times that fence in such pulses, as the states (M, P, n) at the times (M,) feel them."""
    x, horizon = clouds[:1, :_STATES], clock.horizon
    t = at(x, 0.0)
    with _Numbers() as numbers:
        sde.drift(x, t), sde.diffusion(x, t)
    reach = horizon * _OFFSETS
    seen = (number - getattr(sde, "time_offset", 0.0) for number in numbers.seen)
    named = x.new_tensor([time for time in seen if 0 < time < horizon][:_MOST_NUMBERS])
    # Between two breakpoints that are this close, the scan has looked already.
    fenced = ((named[:, None] - x.new_tensor(clock.breakpoints)).abs() < reach[-1]).sum(1) > 1
    if not len(named := named[~fenced]):
        return []
    after = torch.searchsorted(times, named).clamp_max(len(times) - 1)
    nearest, rows = after.unique(return_inverse=True)
    offsets, whiten = torch.cat([-reach.flip(0), reach]), whiteners(clouds[nearest])[rows]
    x = clouds[nearest, :_STATES][rows].repeat_interleave(len(offsets), 1)
    t = (named[:, None] + offsets).clamp(0, horizon).repeat(1, _STATES)
    values = torch.cat([white_drift(sde, x, t, whiten), white_spreading(sde, x, t, whiten)], -1)
    values = values.unflatten(1, (_STATES, -1))
    low, high = values[:, :, [0, -1]].aminmax(dim=2, keepdim=True)
    excess = known(torch.maximum(values - high, low - values)).amax((1, 3))
    edges: list[float] = []
    for time, felt in zip(named.tolist(), excess * offsets.abs() > NEGLIGIBLE / 10, strict=True):
        if felt.any() and all(abs(time - edge) > reach[-1] for edge in edges):
            width = min(10 * float(offsets.abs()[felt].max()), float(reach[-1]))
            edges += [time - width, time + width]
    return edges
