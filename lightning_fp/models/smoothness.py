"""Compares a model's slopes with its values, since ε(t) takes the residual from autograd.

Autograd gives a jump no slope and a kink no curvature, and it misses a term that left torch. Along
a line, the change of the value must be the integral of the slope, and likewise for the slope.
"""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from lightning_fp.errors import InputError, cause_of
from lightning_fp.problems.coefficients import gradient
from lightning_fp.tensors import Matrix, SliceStates, Times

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
_DIFFERENCE_STEP = 0.05


class _Lines(NamedTuple):
    """From the points (t, x) in the rows of `start` to those of `end`, each (N, 1 + n)."""

    start: Matrix
    end: Matrix


class _Mismatch(NamedTuple):
    """For each cell (N, cells): the change less the integral of its rate, and their size."""

    left: Matrix
    size: Matrix
    rounding: Matrix


def _derivatives(model: "DensityModel", lines: _Lines, order: int) -> list[Tensor]:
    """log p̂ and its derivatives along the lines, at the ends and the middles of their cells."""
    with torch.inference_mode(False), torch.enable_grad():
        shares = torch.linspace(0, 1, 2 * _CELLS + 1).double().repeat(len(lines.start), 1)
        shares.requires_grad_()
        points = lines.start[:, None] + shares[..., None] * (lines.end - lines.start)[:, None]
        points = points.flatten(0, 1)
        found = [model.log_density(points[:, 0], points[:, None, 1:]).view_as(shares)]
        for _ in range(order):
            found.append(gradient(found[-1], shares, create_graph=True))
    return [one.detach().double() for one in found]


def _mismatch(model: "DensityModel", lines: _Lines, order: int) -> _Mismatch:
    *_, values, rates = _derivatives(model, lines, order)
    change = values[:, 2::2] - values[:, :-2:2]
    integral = (rates[:, :-2:2] + 4 * rates[:, 1::2] + rates[:, 2::2]) / (6 * _CELLS)
    parts = change - integral, change.abs() + integral.abs(), _ROUNDING * values[:, 1::2].abs()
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
    beyond = found.left.abs() - _WRONG_SHARE * found.size - found.rounding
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
    return _DIFFERENCE_STEP if has_kinks else None


_WRONG_SLOPE = (
    "autograd gets the density's slope in {name} wrong, as it does {time:.6g} after the start. "
    "Write every term with torch's functions, without NumPy, detach, item or no_grad"
)
_JUMP = (
    "the density jumps in {name}, {time:.6g} after the start. Autograd takes a jump's slope for "
    "zero, which would make the bound wrong. Interpolate across it"
)
