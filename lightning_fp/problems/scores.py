"""Slopes of a log density from its values alone, and even points for its means."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_fp.tensors import Matrices, Matrix, Particles

# In σ. The rule is of the fourth order, so its error and float64's rounding are both near 1e-10.
_STEP = 3e-3


def slopes_along(function: Callable[[Tensor], Tensor], x: Particles, root: Matrix) -> Matrices:
    """(N, ..., n): the derivatives of `function` along each column of a root of the covariance."""

    def along(step: Tensor) -> Tensor:
        near, far = (function(x + k * step) - function(x - k * step) for k in (1, 2))
        return (8 * near - far) / (12 * _STEP)

    return torch.stack([along(step) for step in _STEP * root.T], -1)


def even_normals(size: int, dimension: int) -> Particles:
    """Standard normal points from a scrambled Sobol sequence, the same at every call."""
    engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=size)
    return torch.special.ndtri(engine.draw(size, dtype=torch.float64).clamp(1e-9, 1 - 1e-9))
