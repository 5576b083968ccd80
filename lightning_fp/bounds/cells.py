"""Partitions of the domain, with sound bounds on p̂ in every cell (Theorem 1)."""

from dataclasses import dataclass

import torch

from lightning_fp.bounds.relaxation import network_range
from lightning_fp.events.convex import Box
from lightning_fp.events.distances import distance_range
from lightning_fp.models.mlp_density import NetworkDensity
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.tensors import Indices, Matrix, Vector

_ELEMENTS_AT_ONCE = 2**19  # 4 MB of float64, which stays in the cache.
# float64's 1e-16, grown by exponents of up to 700 and by the sum over components.
_ROUNDING = 1e-11
# p̂ at one time.
Snapshot = GaussianMixture | NetworkDensity


def density_range(density: Snapshot, lower: Matrix, upper: Matrix) -> tuple[Vector, Vector]:
    """Bounds (N,) from below and above on the density over each of the boxes (N, n)."""
    if isinstance(density, NetworkDensity):
        return network_range(density, lower, upper)
    n, means = density.dimension, torch.from_numpy(density.means)
    whiten, log_peaks = density.whitening
    size = max(_ELEMENTS_AT_ONCE // (len(means) * max(n * n, 2 ** min(n, 8))), 1)
    least, most = [], []
    for low, high in zip(lower.split(size), upper.split(size), strict=True):
        nearest, furthest = distance_range(low, high, means, whiten)
        least.append((log_peaks - furthest.square() / 2).exp().sum(1))
        most.append((log_peaks - nearest.square() / 2).exp().sum(1))
    return torch.cat(least) * (1 - _ROUNDING), torch.cat(most) * (1 + _ROUNDING)


@dataclass(frozen=True)
class Cells:
    """Boxes (N, n) that fill a domain, and the least and the most of the density in each (N,)."""

    lower: Matrix
    upper: Matrix
    least: Vector
    most: Vector

    @classmethod
    def whole(cls, density: Snapshot, domain: Box) -> "Cells":
        lower, upper = torch.from_numpy(domain.lower)[None], torch.from_numpy(domain.upper)[None]
        return cls(lower, upper, *density_range(density, lower, upper))

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def volumes(self) -> Vector:
        return (self.upper - self.lower).prod(1)

    def split(self, density: Snapshot, rows: Indices, axes: Indices, cuts: Vector) -> "Cells":
        """Cuts each chosen cell in two. A part's bounds are never looser than the whole's."""
        on_axis = torch.nn.functional.one_hot(axes, self.lower.shape[1]).bool()
        lower, upper = self.lower[rows], self.upper[rows]
        lower = torch.cat([lower, torch.where(on_axis, cuts[:, None], lower)])
        upper = torch.cat([torch.where(on_axis, cuts[:, None], upper), upper])
        least, most = density_range(density, lower, upper)
        least = least.maximum(self.least[rows].repeat(2))
        most = most.minimum(self.most[rows].repeat(2))
        kept = torch.ones(len(self), dtype=torch.bool).index_fill(0, rows, False)
        pairs = zip(vars(self).values(), (lower, upper, least, most), strict=True)
        return Cells(*(torch.cat([old[kept], new]) for old, new in pairs))
