"""Observed series, as the transitions between their states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from lightning_fp.arrays import Array
from lightning_fp.errors import InputError
from lightning_fp.problems.family_scope import Scope
from lightning_fp.tensors import Indices, Mask, Particles, Vector

_MOST_DISTINCT = 0.75  # As a share. Rounding that leaves more is finer than the values are dense.
_MOST_ROUNDING = 0.01  # Of the horizon. Large whole numbers look like float32, and are exact.


@dataclass(frozen=True)
class Transitions:
    """Each goes from a start to an end in a step. `series` and `places` count from 0."""

    starts: Particles
    ends: Particles
    steps: Vector
    series: Indices
    places: Indices

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, rows: Indices | slice) -> "Transitions":
        return Transitions(*(field[rows] for field in vars(self).values()))

    def resolution(self) -> Vector:
        """For each coordinate, the usual gap between its values if many repeat, and else 0."""
        gaps = self.ends.new_zeros(self.ends.shape[1])
        for i, column in enumerate(self.ends.T):
            if 1 < len(values := column.unique()) < _MOST_DISTINCT * len(column):
                gaps[i] = values.diff().median()
        return gaps

    def where(self, row: int) -> str:
        """As a user would count."""
        series = f" of series {int(self.series[row]) + 1}" * bool(self.series.max() > 0)
        return f"observation {int(self.places[row]) + 1}{series}"


def _numbers(value: Any, name: str) -> Array:
    """A missing value stays NaN."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        if (array := np.asarray(value)).dtype.kind in "mM":
            raise TypeError("count dates as numbers, in the SDE's unit of time")
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of numbers: {error}") from None


def _is_ragged(value: Any) -> bool:
    try:
        return isinstance(value, list | tuple) and len({np.shape(one) for one in value}) > 1
    except ValueError:  # One of them is ragged itself.
        return True


def _each_series(states: Any, times: Any, dimension: int) -> list[tuple[Array, Array]]:
    is_masked = isinstance(states, list | tuple) and any(
        np.ma.isMaskedArray(one) and one.size > dimension for one in states
    )
    if _is_ragged(states) or is_masked:
        series = [_numbers(one, "each series") for one in states]
    else:
        whole = _numbers(states, "states")
        is_many = whole.ndim == 3 or (dimension == 1 and whole.ndim == 2 and whole.shape[1] > 1)
        series = list(whole) if is_many else [whole]
    if _is_ragged(times) or np.ndim(times) == 2:
        clocks = [_numbers(one, "times") for one in times]
    else:
        clocks = [_numbers(times, "times")] * len(series)
    if len(series) == 1 and len(clocks) > 1 and all(one.size == 1 for one in clocks):
        clocks = [np.concatenate(clocks)]
    if len(clocks) != len(series):
        raise InputError(f"there are {len(series)} series of states, and {len(clocks)} of times")
    pairs = []
    for x, t in zip(series, clocks, strict=True):
        x = x[:, None] if x.ndim == 1 and dimension == 1 else x
        if x.ndim != 2 or x.shape[1] != dimension:
            raise InputError(
                f"a series must have the shape (N, {dimension}), with every coordinate of the "
                f"state, not {x.shape}"
            )
        t = t * np.arange(len(x)) if t.ndim == 0 else t
        if t.shape != (len(x),):
            raise InputError(
                f"a series has {len(x)} states, and its times have the shape {t.shape}"
            )
        pairs.append((x, t))
    return pairs


def _steps(t: Array, horizon: float) -> Array:
    """A step that only the rounding of float32 times has put beyond the horizon is the horizon."""
    steps = np.diff(t)
    if (t != t.astype(np.float32)).any():
        return steps
    rounding = min(np.finfo(np.float32).eps * np.abs(t).max(initial=0), _MOST_ROUNDING * horizon)
    return np.where(steps <= horizon + rounding, steps.clip(max=horizon), steps)


def transitions_of(states: Any, times: Any, scope: Scope) -> Transitions:
    """Of one series (N, n) or of many. `times` are (N,), one such for each series, or a step."""
    parts: list[Sequence[Array]] = []
    for number, (x, t) in enumerate(pairs := _each_series(states, times, scope.dimension)):
        if len(missing := np.flatnonzero(~(np.isfinite(x).all(1) & np.isfinite(t)))):
            series = f" of series {number + 1}" * (len(pairs) > 1)
            raise InputError(
                f"observation {missing[0] + 1}{series} has a missing value, as {len(missing):,} "
                "have in all. Leave those out with their times, and start a new series after any "
                "gap that is longer than the horizon"
            )
        places = np.arange(len(x))[:-1]
        steps = _steps(t, scope.horizon)
        parts.append([x[:-1], x[1:], steps, np.full_like(places, number), places])
    if not sum(len(part[0]) for part in parts):
        raise InputError("there is no transition: a series needs two observations or more")
    found = Transitions(
        *(torch.from_numpy(np.concatenate(one)) for one in zip(*parts, strict=True))
    )
    _require_covered(found, scope)
    return found


def _first(wrong: Mask) -> int:
    return int(wrong.nonzero()[0, 0])


def _require_covered(data: Transitions, scope: Scope) -> None:
    if (wrong := data.steps <= 0).any():
        raise InputError(
            f"the times must rise, and do not after {data.where(_first(wrong))}. Sort them, and "
            "give several series one by one"
        )
    if (wrong := ~scope.is_step(data.steps)).any():
        raise InputError(
            f"the step after {data.where(_first(wrong))} is {float(data.steps[wrong][0]):g}, "
            f"beyond the family's horizon of {scope.horizon:g}, as {int(wrong.sum()):,} are in "
            "all. Start a new series after each such gap, or solve a longer horizon"
        )
    if (wrong := scope.is_outside(data.starts)).any():
        column = int(wrong[_first(wrong)].nonzero()[0])
        low, high = data.starts[:, column].aminmax()
        raise InputError(
            f"{data.where(_first(wrong))} is outside the family's box of starts, as "
            f"{int(wrong.any(1).sum()):,} are in all: {scope.names[column]} goes from {low:g} to "
            f"{high:g}, and the box from {scope.lower[column]:g} to {scope.upper[column]:g}. Solve "
            "a family with a wider box"
        )
    if (wrong := (data.ends[:, scope.positive] <= 0).any(1)).any():
        raise InputError(
            f"the state after {data.where(_first(wrong))} is not above 0 in a `positive` coordinate"
        )
