"""The paper's Algorithm 1: the extreme probabilities of all densities within B of p̂."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.bounds.cells import Cells
from lightning_fp.errors import InputError
from lightning_fp.events.convex import Box, ConvexEvent, outline_of
from lightning_fp.inputs.arguments import count
from lightning_fp.models.mixture_snapshot import MixtureSnapshot
from lightning_fp.models.snapshot import Snapshot
from lightning_fp.problems.densities import Gaussian
from lightning_fp.tensors import Mask

Partition = Literal["guided", "uniform"]
MAX_CELLS = 1_000_000  # A limit on memory, which grows with the cells.
# Cells away from the event count only through the total mass.
_FAR_PRIORITY = 0.2


@dataclass(frozen=True)
class LinearProgram:
    """The bounds, the N cells, and each cell's mean density in the two extreme solutions."""

    lower: float
    upper: float
    cell_lower: MatrixArray  # (N, n)
    cell_upper: MatrixArray  # (N, n)
    density_floor: VectorArray  # p⁻, (N,)
    density_ceiling: VectorArray  # p⁺, (N,)
    inside: np.ndarray  # (N,)
    touching: np.ndarray  # (N,)
    minimiser: VectorArray  # (N,)
    maximiser: VectorArray  # (N,)


def solve_cells(
    cells: Cells, bound: float, inside: Mask, touching: Mask, contained: bool = True
) -> LinearProgram:
    """The closed form. Every cell starts at its floor, and the event's share what mass is left.

    If the event is not `contained` in the domain, all of that mass may be in it.
    """
    volumes = cells.volumes
    floor, ceiling = (cells.least - bound).clamp_min(0), cells.most + bound
    room = (ceiling - floor) * touching
    spare, wanted = max(1 - float(floor @ volumes), 0.0), float(room @ volumes)
    added = min(spare, wanted)
    maximiser = floor + room * (added / wanted if wanted else 0.0)
    lower = float(floor[inside] @ volumes[inside])
    upper = float(floor[touching] @ volumes[touching]) + (added if contained else spare)
    arrays = cells.lower, cells.upper, floor, ceiling, inside, touching, floor, maximiser
    return LinearProgram(min(lower, 1.0), min(upper, 1.0), *(array.numpy() for array in arrays))


def checked_budget(cells: int | None, dimension: int, partition: str) -> int:
    if partition not in ("guided", "uniform"):
        raise InputError(f"partition must be 'guided' or 'uniform', not {partition!r}")
    if cells is None:
        return 2048 if dimension <= 2 else 128
    return count(cells, "cells", maximum=MAX_CELLS)


def linear_program(
    density: Snapshot,
    bound: float,
    domain: Box,
    event: ConvexEvent,
    cells: int | None = None,
    tolerance: float = 0.0,
    partition: Partition = "guided",
) -> LinearProgram:
    """Refines until there are `cells` cells, or they add less than `tolerance` to the width.

    A larger budget continues the same refinement, so it never gives a wider interval.
    """
    if density.has_samples and not density.has_cell_bounds:
        spread = MixtureSnapshot(Gaussian(density.mean, density.covariance.diagonal()))
        shape_only = linear_program(spread, bound, domain, event, cells, tolerance, partition)
        return _counted(density, shape_only, bound, domain, event)
    n = density.dimension
    budget, chosen = checked_budget(cells, n, partition), event.coordinates_in(n)
    outline = outline_of(event, n)
    contained = domain.encloses(outline)
    shape = density.outline
    steepness = (torch.from_numpy(shape.weights) @ shape.whitening[0].square().sum(1)).sqrt()
    grid = Cells.whole(density, domain)
    if partition == "guided":
        grid = _cut_around(grid, density, outline, budget)
    while True:
        inside, touching = event.classify(grid.lower[:, chosen], grid.upper[:, chosen])
        heights = torch.where(touching & ~inside, grid.most + bound, grid.most - grid.least)
        gaps = grid.volumes * heights
        if len(grid) >= budget or (tolerance and float(gaps[touching].sum()) <= tolerance):
            return solve_cells(grid, bound, inside, touching, contained)
        if partition == "guided":
            priority = gaps * torch.where(touching, 1.0, _FAR_PRIORITY)
            rows = priority.argsort(descending=True, stable=True)[: len(grid) // 2 + 1]
        else:
            rows = torch.arange(len(grid))
            steepness = torch.from_numpy(1 / (domain.upper - domain.lower))
        rows = rows[: budget - len(grid)]
        axes = ((grid.upper - grid.lower)[rows] * steepness).argmax(1)
        grid = grid.split(density, rows, axes, (grid.lower + grid.upper)[rows, axes] / 2)


def _counted(
    density: Snapshot, like: LinearProgram, bound: float, domain: Box, event: ConvexEvent
) -> LinearProgram:
    """On the cells of another program, since counting them anew at each refinement is too slow."""
    lower, upper = torch.from_numpy(like.cell_lower), torch.from_numpy(like.cell_upper)
    cells = Cells(lower, upper, *density.range_in(lower, upper))
    inside, touching = torch.from_numpy(like.inside), torch.from_numpy(like.touching)
    contained = domain.encloses(outline_of(event, density.dimension))
    return solve_cells(cells, bound, inside, touching, contained)


def _cut_around(grid: Cells, density: Snapshot, outline: Box, budget: int) -> Cells:
    """Makes the event's bounding box a cell, so that no cell straddles a side of it."""
    for axis in range(outline.dimension):
        for cut in (outline.lower[axis], outline.upper[axis]):
            crossed = (grid.lower[:, axis] < cut) & (grid.upper[:, axis] > cut)
            rows = (crossed & outline.classify(grid.lower, grid.upper)[1]).nonzero()[:, 0]
            if 0 < len(rows) <= budget - len(grid):
                cuts = grid.lower.new_full((len(rows),), cut)
                grid = grid.split(density, rows, torch.full_like(rows, axis), cuts)
    return grid
