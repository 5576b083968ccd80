"""How long each path stays within the radius, and when it first gets there."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_fp.tensors import Mask, Matrices, Matrix, Times, Values, Vector, Vectors

# The paths `rows` at the times s → their relative states (N, 6)
Follow = Callable[[Tensor, Tensor], Tensor]
# Parts of a step that are searched for a crossing, and a limit on memory.
_PARTS, _POINTS_AT_ONCE = 4, 2**14


def _dot(a: Vectors, b: Vectors) -> Vectors:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _cubics(first: Matrix, last: Matrix, length: Vector) -> Matrices:
    """Hermite's coefficients (4, 3, N) on [0, 1], from the states (6, N) at the ends."""
    chord, early, late = last[:3] - first[:3], first[3:] * length, last[3:] * length
    return torch.stack([first[:3], early, 3 * chord - 2 * early - late, early + late - 2 * chord])


def _squared(cubics: Matrices, s: Values) -> Vector:
    x = ((cubics[3] * s + cubics[2]) * s + cubics[1]) * s + cubics[0]
    return _dot(x, x)


def _nearest(cubics: Matrices) -> Vector:
    places = torch.linspace(0, 1, _PARTS + 1, dtype=cubics.dtype)
    s = places[torch.stack([_squared(cubics, place) for place in places], 1).argmin(1)]
    for _ in range(4):
        x = ((cubics[3] * s + cubics[2]) * s + cubics[1]) * s + cubics[0]
        v = (3 * cubics[3] * s + 2 * cubics[2]) * s + cubics[1]
        a = 6 * cubics[3] * s + 2 * cubics[2]
        step = (_dot(x, v) / (_dot(v, v) + _dot(x, a).clamp_min(0))).nan_to_num()
        s = (s - step.clamp(-1 / _PARTS, 1 / _PARTS)).clamp(0, 1)
    return s


def _crossings(cubics: Matrices, low: Vector, high: Vector, squared_radius: Vector) -> Vector:
    """By false position, on the distance from the nearest point. That is linear on a line."""
    ends = _squared(cubics, low), _squared(cubics, high)
    least = ends[0].minimum(ends[1])
    wanted = (squared_radius - least).clamp_min(0).sqrt()
    at_low, at_high = ((end - least).sqrt() - wanted for end in ends)
    for _ in range(12):
        s = ((low * at_high - high * at_low) / (at_high - at_low)).where(at_high != at_low, high)
        gap = (_squared(cubics, s) - least).clamp_min(0).sqrt() - wanted
        if not (gap.abs() > 1e-4 * wanted).any():
            break
        flipped = gap * at_high < 0
        low, at_low = high.where(flipped, low), at_high.where(flipped, at_low / 2)
        high, at_high = s, gap
    return s


def _inside(cubics: Matrices, squared_radius: Vector) -> tuple[Vector, Vector]:
    """The share of each cubic that is inside, and the first place that is, or infinity."""
    places = torch.linspace(0, 1, _PARTS + 1, dtype=cubics.dtype)
    inside = torch.stack([_squared(cubics, place) < squared_radius for place in places], 1)
    starts, ends = places[:-1].repeat(len(inside), 1), places[1:].repeat(len(inside), 1)
    rows, parts = (inside[:, 1:] != inside[:, :-1]).nonzero().T
    s = _crossings(cubics[..., rows], places[parts], places[parts + 1], squared_radius[rows])
    leaving = inside[rows, parts]
    starts[rows, parts], ends[rows, parts] = (
        places[parts].where(leaving, s),
        s.where(leaving, places[parts + 1]),
    )
    touched = inside[:, 1:] | inside[:, :-1]
    return ((ends - starts) * touched).sum(1), starts.where(touched, torch.inf).amin(1)


def dwell_times(
    follow: Follow, radii: Vector, times: Times, scanned: Mask
) -> tuple[Vector, Vector, Mask]:
    """Each path's time inside over the `scanned` cells between `times`, its first time inside, and
    whether it is inside at each of `times`."""
    size, found = len(radii), []
    for block in times.split(max(_POINTS_AT_ONCE // size, 1)):
        rows = torch.arange(size).repeat(len(block))
        found.append(follow(block.repeat_interleave(size), rows).T.reshape(6, len(block), size))
    states, lengths = torch.cat(found, 1), times.diff()[:, None]
    first, last = states[:, :-1], states[:, 1:]
    chord, distances = last[:3] - first[:3], _dot(states, states).sqrt()
    early, late = first[3:] * lengths - chord, last[3:] * lengths - chord
    bulge = _dot(early, early).maximum(_dot(late, late)).sqrt() / 3
    foot = first[:3] - chord * (_dot(first, chord) / _dot(chord, chord)).nan_to_num().clamp(-1, 0)
    whole = scanned[:, None] & (distances[1:].maximum(distances[:-1]) + bulge < radii)
    total = (whole * lengths).sum(0) + 0 * distances.sum(0)
    entry = times[:, None].where(distances < radii, torch.inf).amin(0)
    grazing = scanned[:, None] & ~whole & (_dot(foot, foot).sqrt() - bulge < radii)
    cells, rows = grazing.nonzero().T
    if len(rows):
        first = first[:, cells, rows]
        last = last[:, cells, rows]
        start = times[cells]
        end = times[cells + 1]
        # The cubic is exact near a true state, so a cell is split at its nearest point.
        split = start.lerp(end, _nearest(_cubics(first, last, end - start)))
        middle = follow(split, rows).T
        halves = (first, middle, start, split), (middle, last, split, end)
        for early, late, opens, closes in halves:
            share, place = _inside(_cubics(early, late, closes - opens), radii[rows].square())
            total.index_add_(0, rows, share * (closes - opens))
            entered = (opens + place * (closes - opens)).nan_to_num(torch.inf, torch.inf)
            entry.scatter_reduce_(0, rows, entered, "amin")
    return total, entry, distances < radii
