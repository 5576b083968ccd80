"""The steps that paths need to follow a model's residual through time.

ε(t) integrates the residual from its values at the steps. The SDE chose those, and a model that
was not made from it may change between them.
"""

import torch

from lightning_fp.errors import InputError
from lightning_fp.models.density_model import DensityModel
from lightning_fp.models.smoothness import unexplained_change
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import slices_at
from lightning_fp.simulation.stepping import Stepping
from lightning_fp.tensors import Matrices, Matrix, SliceStates, Vector

# Budgets: the cells of the finest grid, the fewest in a step, the curves, and the times in a call.
_FINEST, _FEWEST_PARTS, _CURVES, _TIMES_AT_ONCE = 4096, 4, 16, 512
# The integral may be off by this many nats, far below the least ε, and by this share of itself.
_NEGLIGIBLE, _SHARE = 5e-4, 0.05
_INSIDE = 1e-4  # The share of a step that keeps its ends off a breakpoint.


def path_steps_for(model: DensityModel, pilot: PilotRun, clouds: SliceStates) -> int:
    """0 if the usual steps will do. The latent particles (M, P, n) are at evenly spaced τ."""
    stepping = pilot.stepping
    if type(stepping) is not Stepping:
        return 0  # The others choose their own steps.
    intervals = len(stepping.weight_times) - 1
    steps = max(stepping.steps, intervals if stepping.noise_is_faint else 2 * intervals)
    parts = max(_FINEST // steps, _FEWEST_PARTS)
    shares = torch.linspace(0, 1, parts + 1).double().clamp(_INSIDE, 1 - _INSIDE)
    tau = (torch.arange(steps)[:, None] + shares) / steps
    times = pilot.clock.time(tau.flatten())
    z = _curves(clouds[:, :_CURVES], tau.flatten(), stepping.noise_is_faint, parts + 1)
    x = pilot.frame.decode(times, z)
    chunks = zip(times.split(_TIMES_AT_ONCE), x.split(_TIMES_AT_ONCE), strict=True)
    rates = torch.cat([model.residual_in_states(slices_at(pilot.problem.sde, *c)) for c in chunks])
    # Per unit of the paths' τ. A path on which ρ is not finite counts in full anyway.
    own = model.frame.clock
    pace = pilot.clock.rate(tau.flatten()) / own.rate(own.tau(times))
    rates = (rates.double() * pace[:, None]).nan_to_num(0.0, 0.0, 0.0).unflatten(0, tau.shape)
    finest = _integral(rates, 1)
    # What all curves share is the function's scale, which is no error.
    size = (finest - finest.mean(1, True)).abs().mean(1).cummax(0).values
    allowed = _NEGLIGIBLE + _SHARE * size

    ends = times.view_as(tau)[:, ::parts]
    unseen = unexplained_change(model, ends, x.unflatten(0, tau.shape)[:, ::parts]).mean(1)
    if (is_off := unseen > allowed[parts - 1 :: parts]).any():
        raise _too_quick(float(ends[is_off][0, 0]))
    stride = parts
    while (is_off := (_integral(rates, stride) - finest).abs().mean(1) > allowed).any():
        if (stride := stride // 2) == 1:
            raise _too_quick(float(times.view_as(tau)[:, 1:].flatten()[is_off][0]))
    return 0 if stride == parts else steps * parts // stride


def _curves(clouds: SliceStates, tau: Vector, are_smooth: bool, nodes: int) -> SliceStates:
    """Latent points near the particles, smooth within each step of that many nodes."""
    place = tau * (len(clouds) - 1)
    span = place[nodes // 2 :: nodes].long().repeat_interleave(nodes)
    if not are_smooth:
        return clouds[span]
    return clouds[span].lerp(clouds[span + 1], (place - span)[:, None, None])


def _integral(rates: Matrices, stride: int) -> Matrix:
    """Up to the end of each cell, from every `stride`-th of the rates (steps, 1 + cells, P)."""
    nodes = rates[:, ::stride, None]
    middles = (torch.arange(stride).double()[:, None] + 0.5) / stride
    cells = nodes[:, :-1].lerp(nodes[:, 1:], middles).flatten(0, 2)
    return cells.cumsum(0) / len(cells)


def _too_quick(time: float) -> InputError:
    return InputError(
        f"the density changes too abruptly for the paths' steps, {time:.6g} after the start, which "
        "would make the bound wrong. Smooth it, or put `breakpoints` about a brief change"
    )
