"""A Gaussian for the instant after a start that has no density, such as a point."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from lightning_fp.errors import InputError
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.numerics.whitening import in_deviations
from lightning_fp.problems.densities import GaussianMixture, gaussian_of
from lightning_fp.problems.sde import SDE
from lightning_fp.simulation.paths import Shocks, independent_shocks, simulate
from lightning_fp.tensors import Matrix, Particles, Vector

_PAIRS, _STEPS = 2048, 32  # Budgets of the short simulation: antithetic pairs, and steps.
_FEWER_IN_A_SPAN = 2  # A budget: a span between breakpoints gets that many times fewer steps.
# Shares of the horizon: the instant, and the time from which bounds are to hold.
_TRIES = [(7e-4, 1e-3), (7e-4, 1e-2), (1e-4, 1e-2), (1e-5, 1e-2), (1e-7, 1e-2), (1e-2, 0.25)]
# Total variations: one that ends the search, and the largest that is accepted.
_SMALL_GAP, _LARGEST_GAP = 4e-4, 0.1
# A spread below this share of the state's size, or of another direction's, is lost in rounding.
_THINNEST = 1e-9


@dataclass(frozen=True)
class Opening:
    """The times count from the start. `gap` is in standard deviations, at `sound_from`."""

    gaussian: GaussianMixture
    delay: float
    sound_from: float
    gap: float


def _unspread(x: Particles) -> Vector | None:
    """A direction in which the states (N, n) do not vary."""
    spread = x.std(0)
    if (still := spread <= _THINNEST * x.mean(0).abs()).any():
        return torch.eye(len(spread)).to(x)[int(still.int().argmax())]
    _, sizes, turn = torch.linalg.svd((x - x.mean(0)) / spread, full_matrices=False)
    return turn[-1] / spread if sizes[-1] < 1e3 * _THINNEST * sizes[0] else None


def _last(sde: SDE, x: Particles, times: Vector, shocks: Shocks) -> Particles:
    *_, last = simulate(sde, x, times, shocks)
    return last


def _through(times: Vector, breakpoints: Sequence[float], steps: int) -> Vector:
    """The times, and that many steps in each span that the breakpoints cut them into."""
    first, last = float(times[0]), float(times[-1])
    if not (inside := sorted(time for time in breakpoints if first < time < last)):
        return times
    spans = [np.linspace(a, b, steps + 1) for a, b in pairwise([first, *inside, last])]
    return torch.from_numpy(np.unique(np.concatenate([times.numpy(), *spans])))


def _fitted(
    sde: SDE, first: Callable[[Tensor], Tensor], n: int, times: Vector
) -> tuple[Matrix, Matrix, GaussianMixture]:
    """True states after the delay, their part that is linear in all the draws, and its Gaussian."""
    generator, drawn = stream(0, "flat start"), []

    def opposite(_: Matrix | None, columns: int) -> Matrix:
        half = normal((_PAIRS, columns), generator)
        drawn.append(torch.cat([half, -half]))
        return drawn[-1]

    true = _last(sde, first(opposite(None, n)), times, opposite)
    draws, mean = torch.cat(drawn, 1), true.mean(0)
    slopes = torch.linalg.solve(draws.T @ draws, draws.T @ (true - mean))
    return true, mean + draws @ slopes, gaussian_of(mean, slopes.T)


def opening(
    sde: SDE,
    first: Callable[[Tensor], Tensor],
    names: list[str],
    start: float,
    duration: float,
    breakpoints: Sequence[float] = (),
) -> Opening:
    """`first` gives the start's states from standard normal numbers."""

    def instant(delay: float, steps: int) -> Vector:
        times = start + torch.linspace(0, delay, steps + 1, dtype=torch.float64)
        return _through(times, breakpoints, steps // _FEWER_IN_A_SPAN)

    found: list[Opening] = []
    for delay, sound_from in duration * np.array(_TRIES):
        true, linear, gaussian = _fitted(sde, first, len(names), instant(delay, _STEPS))
        if _unspread(linear) is not None:
            continue
        # Both go on under the same noise, which widens the density while their distance stays.
        times = start + torch.from_numpy(np.geomspace(delay, sound_from, _STEPS))
        times = _through(times, breakpoints, _STEPS // _FEWER_IN_A_SPAN)
        rough = _fitted(sde, first, len(names), instant(delay, _STEPS // 2))[2]
        shifted = linear + torch.from_numpy(rough.mean - gaussian.mean)
        true, linear, shifted = (
            _last(sde, x, times, independent_shocks(stream(0, "flat start", "on")))
            for x in (true, linear, shifted)
        )
        gap = float(in_deviations(linear - true, true).square().sum(1).mean().sqrt())
        # Steps that do not follow the drift, as at a pulse, show in the mean.
        gap += float(in_deviations(shifted - linear, true).mean(0).norm())
        # The steps' own error is a third of what half as many change. A share of a variance is
        # under a quarter as much total variation, and fades as the variance grows.
        ratio = np.linalg.solve(gaussian.factors[0], rough.factors[0])
        gap += float(np.linalg.norm(ratio @ ratio.T - np.eye(len(names))) / 12 * delay / sound_from)
        found.append(Opening(gaussian, float(delay), float(sound_from), gap))
        if gap < _SMALL_GAP:
            break
    if found and (best := min(found, key=lambda one: one.gap)).gap < _LARGEST_GAP:
        return best
    raise _refusal(sde, first, names, start, duration)


def _refusal(
    sde: SDE, first: Callable[[Tensor], Tensor], names: list[str], start: float, duration: float
) -> InputError:
    generator = stream(0, "flat start", "whole")
    times = start + torch.linspace(0, duration, 257, dtype=torch.float64)
    x = first(normal((256, len(names)), generator))
    remedy = "Give the start a small variance there, as in Gaussian(mean, variances)"
    if (direction := _unspread(_last(sde, x, times, independent_shocks(generator)))) is None:
        return InputError(
            "noise does not spread the start in every direction at once, so it has no density at "
            f"first. {remedy}"
        )
    parts = (direction / direction[direction.abs().argmax()]).tolist()
    terms = [
        name if math.isclose(part, 1) else f"{part:.3g} {name}"
        for part, name in zip(parts, names, strict=True)
        if abs(part) > 1e-6
    ]
    return InputError(
        f"noise never spreads {' + '.join(terms).replace('+ -', '- ')}, which the start fixes, so "
        f"the state has no density. {remedy}, or make it a parameter of the SDE"
    )
