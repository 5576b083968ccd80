"""A density of z as a product over its coordinates, each given the earlier ones.

For coordinate i, w = (zᵢ − a linear function of all earlier z − μ) e⁻ˢ, and a `Monotone` map of w
is standard normal. μ, s and the map's coefficients are the "heads": polynomials in a few earlier
coordinates, its parents. Whatever those are, the density has the mass 1 and exact samples.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lightning_fp.models.monotone import Monotone, inverse
from lightning_fp.models.ordered_axes import Motion
from lightning_fp.numerics.graded_monomials import GradedMonomials
from lightning_fp.tensors import Matrices, Matrix, Vector

# μ in σ, and s, level off here. Else a sample far out would push each later coordinate further.
_MOST_SHIFT, _MOST_STRETCH = 20.0, 3.0
# Coordinates × points in one pass, for each thread. Measured: fewer pay torch's overhead, and more
# leave the cache. A device is kept busy only by many more.
_NUMBERS_AT_ONCE, _NUMBERS_ON_A_DEVICE = 2**13, 2**20
_SAMPLES_AT_ONCE = 2**13
_LEADING = 3  # The parents that carry the terms of the highest degree.


class Levelled(NamedTuple):
    """x / (1 + (x / limit)⁴)^¼, and its first two derivatives."""

    value: Tensor
    slope: Tensor
    bend: Tensor

    @classmethod
    def of(cls, x: Tensor, limit: float) -> "Levelled":
        share = x / limit
        squared = share.square()
        damping = (1 + squared.square()).reciprocal()
        factor = damping.sqrt().sqrt()
        slope = factor * damping
        return cls(x * factor, slope, -5 / limit * slope * damping * squared * share)


class Weights(NamedTuple):
    """The heads' coefficients (n, heads, monomials), and the linear ones (n, n)."""

    heads: Matrices
    linear: Matrix


class Sensitivity(NamedTuple):
    """How log p̂ at N points changes with the coefficients, in factors that take little memory."""

    # (n, monomials, N), or (monomials, N) where all coordinates share their parents.
    monomials: Matrices
    # The derivatives in each head (n, heads, N), and in each linear function (n, N).
    in_heads: Matrices
    in_linear: Matrix
    z: Matrix
    # The largest, over the coordinates, of a point's squared distance in it and its first parents.
    remoteness: Vector


class Evaluation(NamedTuple):
    log_density: Vector
    residual: Vector
    sensitivities: list[Sensitivity]


def _along(first: Matrices, second: Matrices) -> Matrix:
    """Σⱼ over the parents that both have, for two (n, ·, N)."""
    size = min(first.shape[1], second.shape[1])
    return (first[:, :size] * second[:, :size]).sum(1)


class Autoregression(nn.Module):
    """The terms of such a density. Its coefficients are (n, `width`), with `used` ones alone.

    Args:
        parents: For each degree of μ from 1, the parents that its terms may take. Each further head
            has one degree less, so that all add terms of the same degree to log p̂.
    """

    used: Tensor
    _places: Tensor
    _own_terms: Tensor

    def __init__(self, dimension: int, parents: Sequence[int]) -> None:
        super().__init__()
        sizes = [min(size, dimension - 1) for size in parents]
        self.dimension = dimension
        self.parents = sizes[0]
        self.heads = len(sizes) + 1
        self.monomials = GradedMonomials(sizes)
        # The parents on which each head depends.
        self.reach = [*sizes, 0]
        # By the degree of a term plus its head. The linear function has μ's of the first degree.
        allowed = [0, 0, *sizes[1:], *[0] * self.heads]
        terms = [
            (head, place, factors)
            for head in range(self.heads)
            for place, factors in enumerate(self.monomials.factors)
            if not factors or factors[-1] < allowed[head + len(factors)]
        ]
        places = [head * len(self.monomials) + place for head, place, _ in terms]
        last = [*(max(factors, default=-1) for *_, factors in terms), *range(dimension)]
        used = torch.tensor(last) < torch.arange(dimension)[:, None]
        self.width = len(last)
        self.terms = int(used.sum())
        self.register_buffer("used", used, persistent=False)
        self.register_buffer("_places", torch.tensor(places), persistent=False)
        # For each coordinate in turn: the column, the head and the monomial of each used term.
        table = torch.tensor([(column, *term[:2]) for column, term in enumerate(terms)])
        own = [table[row] for row in used[:, : len(terms)]]
        self._counts = [*map(len, own)]
        self.register_buffer("_own_terms", torch.cat(own).T.contiguous(), persistent=False)

    @property
    def points_at_once(self) -> int:
        if self.used.device.type != "cpu":
            return _NUMBERS_ON_A_DEVICE // self.dimension
        return max(_NUMBERS_AT_ONCE // self.dimension, 256) * torch.get_num_threads()

    def unpacked(self, coefficients: Matrix) -> Weights:
        own, linear = (coefficients * self.used).tensor_split([len(self._places)], 1)
        heads = own.new_zeros(self.dimension, self.heads * len(self.monomials))
        heads = heads.index_copy(1, self._places, own)
        return Weights(heads.unflatten(1, (self.heads, -1)), linear)

    def packed(self, weights: Weights) -> Matrix:
        return torch.cat([weights.heads.flatten(1)[:, self._places], weights.linear], 1) * self.used

    def gaussian(self, mean: Vector, root: Matrix) -> Matrix:
        """The coefficients of N(mean, root rootᵀ), for a lower triangular root."""
        spreads = root.diagonal()
        identity = torch.eye(self.dimension).to(root)
        innovations = torch.linalg.solve_triangular(root / spreads, identity, upper=False)
        heads = mean.new_zeros(self.dimension, self.heads, len(self.monomials))
        levels = (innovations @ mean, _MOST_SHIFT), (spreads.log(), _MOST_STRETCH)
        for head, (level, limit) in enumerate(levels):
            heads[:, head, 0] = level / (1 - (level / limit) ** 4).clamp_min(1e-3) ** 0.25
        return self.packed(Weights(heads, identity - innovations))

    def log_density(self, coefficients: Matrix, parents: Matrices, z: Matrix) -> Vector:
        """At z (n, N). It can be differentiated."""
        heads, linear = self.unpacked(coefficients)
        parts = []
        for some in z.split(self.points_at_once, 1):
            shift, stretch, *shape = (heads @ self.monomials(parents @ some)).unbind(1)
            stretch = Levelled.of(stretch, _MOST_STRETCH).value
            w = (some - linear @ some - Levelled.of(shift, _MOST_SHIFT).value) / stretch.exp()
            parts.append((Monotone(w, shape).value - stretch).sum(0))
        return torch.cat(parts) - self.dimension / 2 * math.log(2 * math.pi)

    @torch.no_grad()
    def from_normals(self, coefficients: Matrix, parents: Matrices, y: Matrix) -> Matrix:
        """Samples z (n, N), if y is standard normal."""
        heads, linear = self.unpacked(coefficients)
        parents = parents.expand(self.dimension, -1, -1)
        parts = []
        for normals in y.split(_SAMPLES_AT_ONCE, 1):
            z = torch.zeros_like(normals, memory_format=torch.contiguous_format)
            for i in range(self.dimension):
                shift, stretch, *shape = heads[i] @ self.monomials(parents[i, :, :i] @ z[:i])
                centre = linear[i, :i] @ z[:i] + Levelled.of(shift, _MOST_SHIFT).value
                spread = Levelled.of(stretch, _MOST_STRETCH).value.exp()
                z[i] = centre + spread * inverse(normals[i].contiguous(), shape)
            parts.append(z)
        return torch.cat(parts, 1)

    @torch.no_grad()
    def evaluate(
        self, coefficients: Matrix, rates: Matrix, motion: Motion, keep: bool = False
    ) -> Evaluation:
        """log p̂ and ρ = D[p̂]/p̂ in closed form, and with `keep` their sensitivities."""
        operator = _Operator(self, self.unpacked(coefficients), self.unpacked(rates), motion)
        size = self.points_at_once
        logs, residuals, kept = [], [], []
        for first in range(0, len(motion.decay), size):
            log_density, residual, sensitivity = operator(motion.part(slice(first, first + size)))
            logs.append(log_density)
            residuals.append(residual)
            kept += [sensitivity] * keep
        return Evaluation(torch.cat(logs), torch.cat(residuals), kept)

    def gradients(self, sensitivity: Sensitivity, i: int) -> Matrix:
        """Of log p̂ in the used coefficients of coordinate i, (terms, N)."""
        monomials = sensitivity.monomials
        monomials = monomials[i] if monomials.ndim == 3 else monomials
        _, own_heads, own_monomials = self._terms_of(i)
        heads = sensitivity.in_heads[i].index_select(0, own_heads)
        heads *= monomials.index_select(0, own_monomials)
        return torch.cat([heads, sensitivity.in_linear[i] * sensitivity.z[:i]])

    def columns(self, i: int) -> Tensor:
        """The places of the used coefficients of coordinate i, in the order of `gradients`."""
        first = len(self._places)
        linear = torch.arange(first, first + i, device=self.used.device)
        return torch.cat([self._terms_of(i)[0], linear])

    def _terms_of(self, i: int) -> Tensor:
        return self._own_terms.narrow(1, sum(self._counts[:i]), self._counts[i])


class _Operator:
    """The Fokker–Planck operator on log p̂ at one time, by the chain rule.

    Each coordinate's term depends on its own variable zᵢ − linear and on its parents. Slopes are
    taken in those 1 + d variables, so nothing costs n² for each coordinate.
    """

    def __init__(
        self, terms: Autoregression, weights: Weights, rates: Weights, motion: Motion
    ) -> None:
        self.terms = terms
        self.parents = motion.parents
        n, monomials = terms.dimension, terms.monomials
        own = torch.eye(n, device=motion.z.device) - weights.linear
        self.own = own
        self.variables = torch.cat([own[:, None], motion.parents.expand(n, -1, -1)], 1)
        moving = [-rates.linear[:, None], motion.parents_rate.expand(n, -1, -1)]
        # Takes slopes in the variables to the slope in z, and to the rate at a fixed z.
        self.pulled = torch.cat([self.variables, torch.cat(moving, 1)], 2).flatten(0, 1).T
        left, right = self.variables @ motion.left, self.variables @ motion.right
        slopes = monomials.derivatives(weights.heads)
        self.slopes = torch.cat([slopes[:, h, :size] for h, size in enumerate(terms.reach)], 1)
        changes = rates.heads
        if motion.strengths is None:
            self.diffusion = left @ right.mT
            bends = monomials.derivatives(self.diffusion[:, None, 1:, 1:] @ slopes)
            traces = bends.diagonal(0, 2, 3).sum(-1)
            changes = changes - pad(traces, (0, len(monomials) - traces.shape[-1])) / 2
        else:
            outer = left[:, :, None] * right[:, None]
            self.diffusion = (outer + outer.transpose(1, 2)) / 2
            self.bends = monomials.derivatives(self.slopes)
        self.values = torch.cat([weights.heads, changes], 1)

    def _state_dependent_traces(self, diffusion: Tensor, lower: Matrices) -> Matrices:
        """ggᵀ:∇∇ of each head (n, heads, N), for the variables' diffusion (n, 1 + d, 1 + d, N)."""
        bends = (self.bends.flatten(1, 2) @ lower).unflatten(1, self.bends.shape[1:3])
        each = bends.split(self.terms.reach, 1)
        traces = [(one * diffusion[:, 1 : 1 + one.shape[1], 1:]).sum((1, 2)) for one in each]
        return torch.stack(traces, 1)

    def __call__(self, motion: Motion) -> tuple[Vector, Vector, Sensitivity]:
        terms, z = self.terms, motion.z
        parents = self.parents @ z
        monomials = terms.monomials(parents)
        heads, changes = (self.values @ monomials).split(terms.heads, 1)
        lower = monomials[..., : self.slopes.shape[-1], :]
        slopes = (self.slopes @ lower).split(terms.reach, 1)
        shift = Levelled.of(heads[:, 0], _MOST_SHIFT)
        stretch = Levelled.of(heads[:, 1], _MOST_STRETCH)
        narrowing = (-stretch.value).exp()
        w = (self.own @ z - shift.value) * narrowing
        shape = Monotone(w, list(heads[:, 2:].unbind(1)))

        # The slope of w in the own variable, and then in the parents.
        w_slope = w.new_empty(len(w), 1 + terms.parents, w.shape[1])
        w_slope[:, 0] = narrowing
        torch.mul(slopes[0], (-narrowing * shift.slope)[:, None], out=w_slope[:, 1:])
        _add_slope(w_slope, slopes[1], -w * stretch.slope)
        slope = w_slope * shape.in_w[:, None]
        _add_slope(slope, slopes[1], -stretch.slope)
        for head_slope, factor in zip(slopes[2:], shape.in_shape, strict=True):
            _add_slope(slope, head_slope, factor)
        in_linear = -shape.in_w * narrowing
        in_stretch = -(shape.in_w * w + 1) * stretch.slope
        in_heads = torch.stack([in_linear * shift.slope, in_stretch, *shape.in_shape], 1)

        diffusion = self.diffusion
        if motion.strengths is not None:
            diffusion = diffusion @ motion.strengths
            changes = changes - self._state_dependent_traces(diffusion, lower) / 2
        bend = _bend(shape, w, shift, stretch, w_slope, slopes, diffusion)
        score, rate = (self.pulled @ slope.flatten(0, 1)).chunk(2)
        spread = (motion.left.T @ score) * (motion.right.T @ score)
        spread = spread if motion.strengths is None else spread * motion.strengths
        moved = (in_heads * changes).sum(1) + rate * z + score * motion.velocity - bend / 2
        residual = moved.sum(0) - spread.sum(0) / 2 + motion.decay
        log_density = (shape.value - stretch.value).sum(0) - len(z) / 2 * math.log(2 * math.pi)
        leading = parents[..., :_LEADING, :].square().sum(-2)
        remoteness = (w.square().maximum(shape.y.square()) + leading).amax(0)
        return log_density, residual, Sensitivity(monomials, in_heads, in_linear, z, remoteness)


def _add_slope(total: Matrices, slope: Matrices, factor: Matrix) -> None:
    """Adds a head's slope in its parents (n, ·, N) to one in all 1 + d variables."""
    total[:, 1 : 1 + slope.shape[1]].addcmul_(slope, factor[:, None])


def _bend(
    shape: Monotone,
    w: Matrix,
    shift: Levelled,
    stretch: Levelled,
    w_slope: Matrices,
    slopes: Sequence[Matrices],
    diffusion: Tensor,
) -> Matrix:
    """ggᵀ:∇∇ of each coordinate's term (n, N), as if its heads were linear in the parents."""

    def diffused(slope: Matrices, first: int = 1) -> Matrices:
        own = slice(first, first + slope.shape[1])
        block = diffusion[:, own, own]
        return block @ slope if block.ndim == 3 else (block * slope[:, None]).sum(2)

    w_diffused = diffused(w_slope, 0)
    with_w = [_along(w_diffused[:, 1:], slope) for slope in slopes[1:]]
    shift_square = _along(diffused(slopes[0]), slopes[0])
    stretch_square = _along(diffused(slopes[1]), slopes[1])
    w_bend = -w_slope[:, 0] * shift.bend * shift_square - 2 * stretch.slope * with_w[0]
    w_bend -= w * (stretch.slope.square() + stretch.bend) * stretch_square
    bend = shape.in_w_twice() * _along(w_diffused, w_slope) + shape.in_w * w_bend
    bend -= stretch.bend * stretch_square
    # The last head is a constant.
    for j, slope in enumerate(slopes[2:-1]):
        bend.addcmul_(shape.in_w_and_shape(j), with_w[1 + j], value=2)
        spread = diffused(slope)
        for k, other in enumerate(slopes[2 + j : -1], j):
            bend.addcmul_(shape.in_shape_twice(j, k), _along(spread, other), value=1 + (j != k))
    return bend
