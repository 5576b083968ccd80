"""Telling sets in many dimensions, which are chosen by the moments in which two samples differ.

A search over all sets would find only noise there. If p ≈ p̂ (1 + θ (s − E s)) for a statistic s,
then the set on which they differ most is s > E s, so only the statistic has to be found.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from lightning_fp.checks.witness_sets import Region, band_of_density
from lightning_fp.numerics.whitening import whiteners
from lightning_fp.problems.densities import Density
from lightning_fp.tensors import Matrix, Particles, ParticleValues

_FARTHEST = 5.0  # In σ. A few paths beyond it must not decide a moment.
Features = Callable[[Tensor], Tensor]


def _bounded(z: Matrix) -> Matrix:
    return z.nan_to_num(_FARTHEST).clamp(-_FARTHEST, _FARTHEST)


def _most_unlike(features: Features, ours: Matrix, theirs: Matrix) -> int:
    """The column whose mean differs by the most standard errors."""
    first, second = features(ours), features(theirs)
    return int(((first.mean(0) - second.mean(0)) / second.std(0)).abs().argmax())


def _most_unlike_product(ours: Matrix, theirs: Matrix) -> tuple[int, int]:
    def products(z: Matrix) -> Matrix:
        return z.T @ z / len(z)

    # Single precision is ample for a choice.
    ours, theirs = ours.float(), theirs.float()
    usual = products(theirs)
    spread = (products(theirs.square()) - usual.square()).sqrt()
    gaps = ((products(ours) - usual) / spread).abs().nan_to_num(0.0, 0.0)
    return divmod(int(gaps.argmax()), len(gaps))


def telling_sets(simulated: Particles, modelled: Particles, density: Density) -> Iterator[Region]:
    """One for each kind of error: in a mean, a covariance, a shape, all moments, and the height."""
    n, centre, whiten = modelled.shape[1], modelled.mean(0), whiteners(modelled)
    # Each coordinate, and then each one less what the others predict of it, all of unit variance.
    views = torch.cat(
        [modelled.std(0).reciprocal().diag(), whiten.T @ whiten / whiten.norm(dim=0)], 1
    )

    def seen(x: Particles, columns: list[int] | slice = slice(None)) -> Matrix:
        return _bounded((x - centre) @ views[:, columns])

    def above_its_mean(score: Callable[[Particles], ParticleValues], kind: str) -> Region:
        return Region(score, float(score(modelled).mean()), math.inf, kind)

    ours, theirs = seen(simulated), seen(modelled)
    i = _most_unlike(lambda z: z, ours, theirs)
    yield above_its_mean(lambda x: seen(x, [i])[:, 0], f"a half-space along coordinate {i % n}")
    j, k = _most_unlike_product(ours, theirs)
    named = f"coordinate {j % n}" if j % n == k % n else f"coordinates {j % n} and {k % n}"
    yield above_its_mean(lambda x: seen(x, [j, k]).prod(1), f"a quadric in {named}")

    def shapes(z: Matrix) -> Matrix:
        return torch.cat([(2 * z).sin(), (2 * z).cos()], 1)

    wave, own = divmod(_most_unlike(shapes, ours[:, :n], theirs[:, :n]), n)
    yield above_its_mean(lambda x: shapes(seen(x, [own]))[:, wave], f"bands of coordinate {own}")

    def white(x: Particles) -> Matrix:
        return _bounded((x - centre) @ whiten.T)

    ours, theirs = white(simulated), white(modelled)
    shift = ours.mean(0) - theirs.mean(0)
    stretch = (ours.T.cov() - theirs.T.cov()) / 2

    def discriminant(x: Particles) -> ParticleValues:
        z = white(x)
        return ((z @ stretch + shift) * z).sum(1)

    yield above_its_mean(discriminant, "a region that a classifier chose")
    yield band_of_density(simulated, modelled, density)
