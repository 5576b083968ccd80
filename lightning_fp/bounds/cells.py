"""Partitions of the domain, with sound bounds on p̂ in every cell (Theorem 1)."""

from dataclasses import dataclass

import torch

from lightning_fp.events.convex import Box
from lightning_fp.models.snapshot import Snapshot
from lightning_fp.tensors import Indices, Matrix, Vector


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
        return cls(lower, upper, *density.range_in(lower, upper))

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
        least, most = density.range_in(lower, upper)
        least = least.maximum(self.least[rows].repeat(2))
        most = most.minimum(self.most[rows].repeat(2))
        kept = torch.ones(len(self), dtype=torch.bool).index_fill(0, rows, False)
        pairs = zip(vars(self).values(), (lower, upper, least, most), strict=True)
        return Cells(*(torch.cat([old[kept], new]) for old, new in pairs))
