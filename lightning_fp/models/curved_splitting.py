"""Gaussians that follow a bend: each component is split on a grid, and the parts are mapped."""

import math
from collections.abc import Callable

import torch

from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.numerics.whitening import lower_root, whiteners, whitening_factor
from lightning_fp.problems.densities import GaussianMixture, mixture_of, tensors_of
from lightning_fp.tensors import Matrices, Matrix, Particles, States, Vector, Vectors

_MOST_PARTS = 4096  # A budget. A mixture of more is slow to evaluate, and to give to a filter.
# A part's σ over the spacing. The grid then oscillates by 2 exp(−2π² · 0.65²), which is 5e-4.
_OVERLAP = 0.65
_REACH = 4.5  # In σ. A Gaussian has 7e-6 of its mass beyond.
# Budgets for judging a grid: parts that are looked at, and antithetic pairs of points in each.
_JUDGED, _PAIRS = 12, 32
# What a part may lose before it is worth splitting, in nats or in σ; and the nats from which parts
# are far thicker than the density, so that only its marginals can still be served.
_STRAIGHT, _TOO_THIN = 1e-5, 2.0

Map = Callable[[States], Vectors]


def _split(size: int) -> tuple[Vector, Vector, float]:
    """Weights, means and one σ of as many Gaussians that add up to the standard one."""
    if size == 1:
        return torch.ones(1).double(), torch.zeros(1).double(), 1.0
    nodes = min(_REACH, 1.25 * math.sqrt(size - 1)) * torch.linspace(-1, 1, size).double()
    weights, width = (-nodes.square() / 2).softmax(0), _OVERLAP * float(nodes[1] - nodes[0])
    scale = math.sqrt(float(weights @ nodes.square()) + width**2)
    return weights, nodes / scale, width / scale


def _exact_normals(pairs: int, dimension: int) -> Particles:
    """Points with a mean of 0 and the unit covariance, exactly."""
    half = normal((pairs, dimension), stream(0, "splitting"))
    points = torch.cat([half, -half])
    return points @ whiteners(points).T


def _doubled(loss: Callable[[list[int]], float], dimension: int, most: int) -> list[int]:
    """The parts along each axis. It doubles those that lower the loss most, while it may."""
    now = loss(sizes := [1] * dimension)
    while now > _STRAIGHT:
        finer = (
            [*sizes[:i], max(2 * size - 1, 3), *sizes[i + 1 :]] for i, size in enumerate(sizes)
        )
        if not (tried := [(loss(one), one) for one in finer if math.prod(one) <= most]):
            break
        cost = math.prod(sizes)
        now, sizes = min(tried, key=lambda one: (one[0] - now) / math.log(math.prod(one[1]) / cost))
    return sizes


def _grid(mean: Vector, root: Matrix, function: Map, most: int) -> list[int]:
    """Parts that are straight beside their own thickness, or else beside the whole density."""
    n = len(mean)
    points, centres = _exact_normals(max(_PAIRS, 2 * n), n), _exact_normals(max(_JUDGED // 2, n), n)
    whiten = whitening_factor(function(mean + points @ root.T)).inverse().T

    def parts(sizes: list[int]) -> tuple[Matrices, Matrices]:
        """Of some parts: the offsets of their points, and the slopes that explain those best."""
        widths = mean.new_tensor([_split(size)[2] for size in sizes])
        w = (centres * (1 - widths**2).sqrt())[:, None] + points * widths
        y = function(mean + w @ root.T)
        y = (y - y.mean(1, keepdim=True)) @ whiten
        return y, points.T @ y / len(points)

    def nats(sizes: list[int]) -> float:
        y, slopes = parts(sizes)
        whole, linear = lower_root(y / len(points) ** 0.5), lower_root(slopes)
        return float((whole / linear).diagonal(dim1=1, dim2=2).abs().log().sum(1).nanmean())

    def unexplained(sizes: list[int]) -> float:
        y, slopes = parts(sizes)
        return float((y - points @ slopes).norm(dim=2).nanmean())

    if len(whiten) == n and nats(sizes := _doubled(nats, n, most)) < _TOO_THIN:
        return sizes
    return _doubled(unexplained, n, most)


@torch.no_grad()
def split_through(latent: GaussianMixture, axes: Matrix, function: Map) -> GaussianMixture:
    """About the density of function(z). `axes` whiten z, the most stretched direction first."""
    n, parts = latent.dimension, []
    points = _exact_normals(2 * n + 4, n)
    for weight, mean, factor in zip(*tensors_of(latent), strict=True):
        # The root whose first column alone moves z along the first axis.
        root = factor @ torch.linalg.qr(factor.T @ axes).Q
        sizes = _grid(mean, root, function, int(weight * _MOST_PARTS))
        weights, nodes, widths = zip(*map(_split, sizes), strict=True)
        shares, w = (torch.cartesian_prod(*one).reshape(-1, n) for one in (weights, nodes))
        y = function(mean + (w[:, None] + points * mean.new_tensor(widths)) @ root.T)
        offsets = y - y.mean(1, keepdim=True)
        roots = torch.linalg.qr(offsets, mode="r").R.mT / len(points) ** 0.5
        kept = roots.isfinite().all((1, 2))
        parts.append((weight * shares.prod(1)[kept], y.mean(1)[kept], roots[kept]))
    shares, means, roots = (torch.cat(one) for one in zip(*parts, strict=True))
    return mixture_of(shares / shares.sum(), means, roots)
