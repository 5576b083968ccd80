"""Sets on which two samples differ most. They are chosen on some points and counted on others."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_fp.numerics.randomness import normal
from lightning_fp.problems.densities import Density
from lightning_fp.problems.noise import MANY_DIMENSIONS
from lightning_fp.tensors import Matrix, Particles, ParticleValues

# Budgets: random half-spaces, centres of boxes, and points that choose among them.
_DIRECTIONS, _CENTRES, _MOST_POINTS = 12, 16, 2048
_COUNTED_AT_ONCE = 4096  # What stays in the cache.
_BAND = "a band between two levels of the density"


@dataclass(frozen=True)
class Region:
    """The states at which `score` lies between two levels. A state that is NaN lies in none."""

    score: Callable[[Tensor], Tensor]
    low: float
    high: float
    kind: str
    volume: float = math.inf

    def count(self, x: Particles) -> int:
        many = x.shape[1] >= MANY_DIMENSIONS
        values = torch.cat([*map(self.score, x.split(_COUNTED_AT_ONCE if many else len(x)))])
        return int(((values > self.low) & (values <= self.high)).sum())


def _leads(ours: Matrix, theirs: Matrix) -> tuple[Matrix, Matrix]:
    """For each column of scores, its sorted values and how far one sample's CDF leads there."""
    signs = torch.cat(
        [ours.new_ones(len(ours)) / len(ours), -ours.new_ones(len(theirs)) / len(theirs)]
    )
    levels, order = torch.cat([ours, theirs]).T.contiguous().nan_to_num(math.inf, math.inf).sort()
    return levels, (signs[order] * (levels < math.inf)).cumsum(1)


def _whitener(x: Particles) -> Callable[[Tensor], Tensor]:
    root = torch.linalg.qr(x - x.mean(0), mode="r").R / len(x) ** 0.5
    centre = x.mean(0)
    inverse = torch.linalg.inv(root)
    return lambda x: (x - centre) @ inverse


def _quadratic(z: Particles) -> Matrix:
    lifted = torch.nn.functional.pad(z.clamp(-6, 6), (1, 0), value=1.0)
    rows, columns = torch.triu_indices(lifted.shape[1], lifted.shape[1])
    return lifted[:, rows] * lifted[:, columns]


def widest_gap(
    simulated: Matrix, modelled: Matrix, density: Density, generator: torch.Generator
) -> Region:
    """Of slabs, bands between level sets of p̂ and a small classifier's sets, the most telling."""
    simulated, modelled = simulated[:_MOST_POINTS], modelled[:_MOST_POINTS]
    white = _whitener(modelled)
    n = density.dimension
    ours, theirs = white(simulated).nan_to_num(6.0, 6.0, -6.0), white(modelled)
    near = ours.clamp(-6, 6)
    axes = torch.linalg.eigh(torch.atleast_2d(near.T.cov())).eigenvectors
    turned = normal((n, _DIRECTIONS * (n > 1)), generator)
    directions = torch.cat([near.mean(0)[:, None], axes, turned], 1)
    centres = theirs[:_CENTRES]

    def features(z: Particles) -> Matrix:
        bumps = (torch.cdist(z, centres).square() * (-2 / n)).exp()
        return torch.cat([_quadratic(z), bumps], 1)

    # Least squares on the labels, which is Fisher's discriminant.
    first, second = features(ours), features(theirs)
    moments = first.T @ first / len(first) + second.T @ second / len(second)
    ridge = torch.eye(len(moments)).to(moments) * (10 / len(first))
    weights = torch.linalg.solve(moments + ridge, first.mean(0) - second.mean(0))
    scores: list[tuple[str, Callable[[Tensor], Tensor]]] = [
        ("a range of coordinate {}", lambda x: x),
        ("a slab", lambda x: white(x) @ directions),
        (_BAND, lambda x: density.log_prob(x)[:, None]),
        ("a region that a classifier chose", lambda x: features(white(x)) @ weights[:, None]),
    ]
    found = [_best_range(kind, score, simulated, modelled) for kind, score in scores]
    return max(found, key=lambda pair: pair[0])[1]


def band_of_density(simulated: Matrix, modelled: Matrix, density: Density) -> Region:
    """The most telling band between level sets of p̂."""
    samples = simulated[: 2 * _MOST_POINTS], modelled[: 2 * _MOST_POINTS]
    return _best_range(_BAND, lambda x: density.log_prob(x)[:, None], *samples)[1]


def _best_range(
    kind: str, score: Callable[[Tensor], Tensor], simulated: Matrix, modelled: Matrix
) -> tuple[float, Region]:
    """The range of one column of scores in which the samples differ most, and by how much."""
    levels, leads = _leads(score(simulated), score(modelled))
    levels = torch.nn.functional.pad(levels, (1, 0), value=-math.inf).clamp_max(1e300)
    leads = torch.nn.functional.pad(leads, (1, 0))
    gap, i = (leads.amax(1) - leads.amin(1)).max(0)
    low, high = sorted(levels[i, [int(leads[i].argmin()), int(leads[i].argmax())]].tolist())
    return float(gap), Region(_column(score, int(i)), low, high, kind.format(int(i)))


def _column(score: Callable[[Tensor], Tensor], index: int) -> Callable[[Tensor], Tensor]:
    return lambda x: score(x)[:, index]


def fullest_ball(simulated: Matrix, modelled: Matrix, height: float) -> Region:
    """The ellipsoid in which the samples differ by most beyond `height` times its volume."""
    simulated, modelled = simulated[:_MOST_POINTS], modelled[:_MOST_POINTS]
    sound, n = modelled[modelled.isfinite().all(1)], modelled.shape[1]
    root = torch.linalg.qr(sound - sound.mean(0), mode="r").R / len(sound) ** 0.5
    middle, inverse = sound.mean(0), torch.linalg.inv(root)
    centres = torch.cat([middle[None], simulated[: _CENTRES // 2], sound[: _CENTRES // 2]])
    unit = math.pi ** (n / 2) / math.gamma(n / 2 + 1) * float(root.diagonal().prod().abs())
    centres = ((centres - middle) @ inverse).nan_to_num(0.0, 0.0, 0.0)
    levels, leads = _leads(
        *(torch.cdist((x - middle) @ inverse, centres) for x in (simulated, modelled))
    )
    excess = (leads.abs() - height * unit * levels**n).nan_to_num(-math.inf)
    i, j = divmod(int(excess.argmax()), excess.shape[1])
    radius = float(levels[i, j])

    def distance(x: Particles) -> ParticleValues:
        return ((x - middle) @ inverse - centres[i]).norm(dim=1)

    return Region(distance, -1.0, radius, "an ellipsoid", unit * radius**n)
