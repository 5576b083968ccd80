"""Compares a model's slopes with its values, since ε(t) takes the residual from autograd.

Autograd gives a jump no slope and a kink no curvature, and it misses a term that left torch. Along
a line, the change of the value must be the integral of the slope, and likewise for the slope.
"""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from lightning_fp.errors import InputError, cause_of
from lightning_fp.problems.coefficients import at, gradient
from lightning_fp.tensors import Matrix, SliceStates, Times, Vector

if TYPE_CHECKING:
    from lightning_fp.models.density_model import DensityModel

# Budgets: lines at each time in each direction, the cells of a line, and times that one is cut.
_LINES, _CELLS, _ZOOMS = 16, 16, 3
# In nats: a mismatch that moves less mass than ε resolves, and float32's rounding of a value.
_NEGLIGIBLE, _ROUNDING = 1e-4, 2e-6
# The integral's own error falls 16-fold or more with each cut, and that of a jump not at all.
_LASTING = 0.5
# A slope that is wrong everywhere leaves this share of a cell's change, however short the cell.
_WRONG_SHARE = 0.02
# In the frame's σ. Differences over it are within 0.1 % for a smooth term, and above float32's.
DIFFERENCE_STEP = 0.05
_COARSEST = 0.01  # The most mass that the rounding of its arguments may move.


class _Lines(NamedTuple):
    """From the points (t, x) in the rows of `start` to those of `end`, each (N, 1 + n)."""

    start: Matrix
    end: Matrix


class _Mismatch(NamedTuple):
    """For each cell (N, cells): the change less the integral of its rate, and their size."""

    left: Matrix
    size: Matrix
    rounding: Matrix
    # What a cruder rule changes. It is large where the cell is too long for the integral.
    doubt: Matrix


class _Derivatives(NamedTuple):
    """At each point: a value, its rate along a direction, and what rounding the point changes."""

    values: Vector
    rates: Vector
    blur: Vector


def _derivatives(
    model: "DensityModel", points: Matrix, directions: Matrix, order: int
) -> _Derivatives:
    """Of the derivative of log p̂ of `order` − 1 along the directions, at points (t, x)."""
    with torch.inference_mode(False), torch.enable_grad():
        probe = points.clone().requires_grad_()
        rates = model.log_density(probe[:, 0], probe[:, None, 1:])[:, 0]
        for later in reversed(range(order)):
            values = rates
            slopes = gradient(values, probe, create_graph=bool(later))
            rates = (slopes * directions.clone()).sum(1)
    blur = (slopes.abs() * model.spacing(points)).sum(1)
    return _Derivatives(*(one.detach().double() for one in (values, rates, blur)))


def _mismatch(model: "DensityModel", lines: _Lines, order: int) -> _Mismatch:
    shares = torch.linspace(0, 1, 2 * _CELLS + 1).double()[:, None]
    directions = (lines.end - lines.start)[:, None].expand(-1, len(shares), -1)
    points = lines.start[:, None] + shares * directions
    found = _derivatives(model, points.flatten(0, 1), directions.flatten(0, 1), order)
    values, rates, blur = (one.view(-1, len(shares)) for one in found)
    change = values[:, 2::2] - values[:, :-2:2]
    integral = (rates[:, :-2:2] + 4 * rates[:, 1::2] + rates[:, 2::2]) / (6 * _CELLS)
    parts = _Mismatch(
        left=change - integral,
        size=change.abs() + integral.abs(),
        rounding=_ROUNDING * values[:, 1::2].abs() + blur[:, :-2:2] + blur[:, 2::2],
        doubt=(integral - rates[:, 1::2] / _CELLS).abs(),
    )
    return _Mismatch(*(part.nan_to_num(0.0, 0.0, 0.0) for part in parts))


def _jump(model: "DensityModel", lines: _Lines, order: int) -> Tensor | None:
    """A point (t, x) at which the derivative of `order` − 1 jumps, if there is one."""
    sizes = []
    for zoom in range(_ZOOMS):
        found = _mismatch(model, lines, order)
        # A slope along a line that is shorter by a factor is smaller by that factor.
        scale = _CELLS ** (zoom * (order - 1))
        size, cell = ((found.left.abs() - found.rounding) * scale).max(1)
        step = (lines.end - lines.start) / _CELLS
        start = lines.start + cell[:, None] * step
        lines = _Lines(start, start + step)
        sizes.append(size)
    lasting = (sizes[-1] > _NEGLIGIBLE * 10 ** (order - 1)) & (sizes[-1] > _LASTING * sizes[-2])
    return lines.start[lasting][0] if lasting.any() else None


def _wrong_slope(model: "DensityModel", lines: _Lines) -> Tensor | None:
    """A point (t, x) about which autograd misses a part of the slope, if there is one."""
    found = _mismatch(model, lines, 1)
    # Most of a line's cells must be wrong. A kink or a steep spot spoils only a few.
    beyond = found.left.abs() - _WRONG_SHARE * found.size - found.rounding - found.doubt
    wrong = beyond.median(1).values > _NEGLIGIBLE / _CELLS
    return lines.start[wrong][0] if wrong.double().mean() > _WRONG_SHARE else None


def difference_step_for(
    model: "DensityModel", times: Times, clouds: SliceStates, has_noise: bool
) -> float | None:
    """The step of the differences that its kinks need, if it has any that the equation feels.

    It refuses a model that jumps, or whose slopes are wrong. The particles (M, P, n) are those at
    the rising `times` (M,).
    """
    points = torch.cat([times[:, None, None].expand(-1, 2 * _LINES, 1), clouds[:, : 2 * _LINES]], 2)
    own, others = points.split(_LINES, 1)
    in_state = _Lines(own.flatten(0, 1), own.lerp(others, 0.5).flatten(0, 1))
    later = torch.cat([own[1:, :, :1], own[:-1, :, 1:]], 2)
    in_time = _Lines(own[:-1].flatten(0, 1), later.flatten(0, 1))
    try:
        for name, lines in (("x", in_state), ("t", in_time)):
            if (point := _wrong_slope(model, lines)) is not None:
                raise InputError(_WRONG_SLOPE.format(name=name, time=float(point[0])))
            if (point := _jump(model, lines, 1)) is not None:
                raise InputError(_JUMP.format(name=name, time=float(point[0])))
        has_kinks = has_noise and _jump(model, in_state, 2) is not None
    except RuntimeError as error:
        raise InputError(
            f"the density must be torch code that autograd can follow twice: {cause_of(error)}"
        ) from error
    return DIFFERENCE_STEP if has_kinks else None


def rounded_mass(model: "DensityModel", times: Times, clouds: SliceStates) -> float:
    """The most mass that it moves by rounding x and t, which gives it steps without a slope."""
    particles = clouds[:, : 4 * _LINES]
    points = torch.cat([at(particles, times)[..., None], particles], 2).flatten(0, 1)
    blur = _derivatives(model, points, torch.zeros_like(points), 1).blur
    # Rounding moves a point by half of the spacing at most.
    moved = float(blur.nan_to_num(0.0, 0.0).view(len(times), -1).mean(1).max()) / 2
    if moved > _COARSEST:
        raise InputError(
            "the density takes x or t in float32, which is too coarse for numbers so far from 0. "
            "Compute in float64, or subtract their offset before you convert them"
        )
    return moved


def unexplained_change(model: "DensityModel", times: Times, x: SliceStates) -> Matrix:
    """In nats (M, P): the most that the slopes miss, from x (M, 2, P, n) at the times (M, 2)."""
    points = torch.cat([times[..., None, None].expand(*x.shape[:-1], 1), x], -1)
    found = _mismatch(model, _Lines(*(end.flatten(0, 1) for end in points.unbind(1))), 1)
    return (found.left.abs() - found.rounding).amax(1).clamp_min(0).view(len(x), -1)


_WRONG_SLOPE = (
    "autograd gets the density's slope in {name} wrong, as it does {time:.6g} after the start. "
    "Write every term with torch's functions, without NumPy, detach, item or no_grad"
)
_JUMP = (
    "the density jumps in {name}, {time:.6g} after the start. Autograd takes a jump's slope for "
    "zero, which would make the bound wrong. Interpolate across it"
)
