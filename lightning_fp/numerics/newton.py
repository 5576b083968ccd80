"""Newton's method on many points at once, each of which stops when it has settled."""

import math
from collections.abc import Callable

import torch

from lightning_fp.tensors import Indices, Matrices, Particles, Vector, Vectors


def newton_step(jacobians: Matrices, gaps: Vectors) -> Vectors:
    """The moves that close the gaps to first order. Not finite where a Jacobian is singular."""
    return torch.linalg.solve_ex(jacobians, gaps[..., None]).result[..., 0]


def iterated(
    step: Callable[[Particles, Indices], Particles],
    guess: Particles,
    tolerance: float,
    most: int,
    longest: float = math.inf,
    units: Vector | float = 1.0,
) -> tuple[Particles, Indices]:
    """The points after `most` steps at most, and the rows that still moved by over `tolerance`.

    `step` gets the unsettled points and their rows. Its moves are cut to the `longest`, in `units`.
    """
    x, rows = guess.clone(), torch.arange(len(guess))
    for _ in range(most):
        sizes = ((moves := step(x[rows], rows)) / units).norm(dim=1)
        x[rows] += moves / (sizes / longest).clamp_min(1)[:, None]
        if not len(rows := rows[sizes > tolerance]):
            break
    return x, rows
