"""The range of a Mahalanobis distance over boxes."""

import torch
from torch.nn.functional import pad

from lightning_fp.tensors import Matrices, Matrix

_SWEEPS = 6  # Any number gives a valid bound, and more give a sharper one.
# Up to this dimension all 2ⁿ vertices are tried.
_MOST_ENUMERATED = 8
_ROUNDING = 1e-12  # float64's 1e-16, with room for the sums.


def distance_range(
    lower: Matrix, upper: Matrix, centres: Matrix, whiten: Matrices
) -> tuple[Matrix, Matrix]:
    """Bounds (N, K) from below and above on |whiten (x − centre)|, over each of N boxes.

    Both are sound, however thin the ellipsoids: neither needs an iteration to have converged.
    """
    half, middle = (upper - lower).T / 2, (upper + lower).T / 2
    # In a box, the whitened point is `offset + Σⱼ sⱼ edges[j]`, for s in [−1, 1]ⁿ. Axes: (n, K, N).
    columns = whiten.permute(2, 1, 0)[..., None]
    offset = (columns * (middle[:, None, None] - centres.T[:, None, :, None])).sum(0)
    edges = columns * half[:, None, None]
    size = (columns.abs() * (middle.abs() + half)[:, None, None]).sum((0, 1)) + offset.abs().sum(0)
    slack = _ROUNDING * size
    return (_nearest(offset, edges) - slack).clamp_min(0).T, (_furthest(offset, edges) + slack).T


def _nearest(offset: Matrices, edges: Matrices) -> Matrix:
    """Coordinate descent gives a direction. The box's support along it is a dual bound."""
    lengths = edges.square().sum(1).clamp_min(1e-300)
    steps, point, best = torch.zeros_like(lengths), offset.clone(), torch.zeros_like(offset[0])
    for _ in range(_SWEEPS if len(edges) > 1 else 1):
        for j, edge in enumerate(edges):
            moved = (steps[j] - (edge * point).sum(0) / lengths[j]).clamp(-1, 1)
            point.addcmul_(edge, moved - steps[j])
            steps[j] = moved
        support = (point * offset).sum(0) - (edges * point).sum(1).abs().sum(0)
        best = best.maximum(support / point.square().sum(0).sqrt().clamp_min(1e-150))
    return best


def _furthest(offset: Matrices, edges: Matrices) -> Matrix:
    """A convex function is largest at a vertex."""
    n = len(edges)
    if n > _MOST_ENUMERATED:
        return (offset.abs() + edges.abs().sum(0)).square().sum(0).sqrt()
    signs = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0]).to(edges)] * n).reshape(-1, n)
    signs = pad(signs, (1, 0), value=1.0)
    vectors = torch.cat([offset[None], edges]).flatten(2)
    rows, columns = torch.triu_indices(n + 1, n + 1)
    gram = torch.cat([(vectors[i] * vectors[i:]).sum(1) for i in range(n + 1)])
    pairs = signs[:, rows] * signs[:, columns] * (1 + (rows != columns))
    return (pairs @ gram).amax(0).clamp_min(0).sqrt().view_as(offset[0])
