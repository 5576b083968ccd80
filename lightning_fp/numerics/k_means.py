"""Groups points about centres, by Lloyd's k-means with the seeding of Arthur and Vassilvitskii."""

from typing import NamedTuple

import torch

from lightning_fp.tensors import Indices, Matrix, Particles, ParticleValues


class Clusters(NamedTuple):
    """K centres (K, n), and the number of the centre to which each point belongs, (N,)."""

    centres: Matrix
    owners: Indices

    @property
    def members(self) -> Matrix:
        """(K, N): 1 where a point belongs to a centre, and else 0."""
        return (self.owners == torch.arange(len(self.centres))[:, None]).to(self.centres)


def spread_centres(x: Particles, size: int, generator: torch.Generator) -> Matrix:
    """Picks `size` of the points by k-means++, so that far groups get a centre however small."""
    centres = x[:1]
    for _ in range(size - 1):
        distances = torch.cdist(x, centres).amin(1).square() + 1e-12
        centres = torch.cat([centres, x[torch.multinomial(distances, 1, generator=generator)]])
    return centres


def nearest_centres(x: Particles, centres: Matrix) -> Clusters:
    """Gives each point to the centre that is nearest."""
    return Clusters(centres, torch.cdist(x, centres).argmin(1))


def k_means(
    x: Particles,
    centres: Matrix,
    steps: int,
    weights: ParticleValues | None = None,
    inertia: float = 0.0,
) -> Clusters:
    """Moves each centre to the mean of its nearest points, `steps` ≥ 1 times.

    A centre without points stays where it is. The owners are those of the last means.

    Args:
        weights: What each point counts for. It is 1 by default.
        inertia: What a centre's old place counts for in its mean.
    """
    weights = x.new_ones(len(x)) if weights is None else weights
    weighted = x * weights[:, None]
    for _ in range(steps):
        owners = nearest_centres(x, centres).owners
        totals = x.new_full((len(centres),), inertia).index_add(0, owners, weights)[:, None]
        sums = (inertia * centres).index_add(0, owners, weighted)
        centres = (sums / totals).where(totals > 0, centres)
    return Clusters(centres, owners)
