"""Noise as the flow's coordinates see it, where x = T(z, t) and J = ∂T/∂z.

    dz = G ∘ dW + a dt,    with G = J⁻¹ g and a = −½ J⁻¹ Σⱼ (gⱼ·∇) gⱼ.

Each value of J takes a flight, so a polynomial stands for (G, a). Paths that take the same shocks
in x and in z show how far that is from the truth, and the bounds count it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_fp.numerics.integrators import gauss_rule, just_inside, runge_kutta
from lightning_fp.numerics.piecewise import PiecewisePolynomial, in_slices, interpolating, lobatto
from lightning_fp.numerics.polynomial_flow import Monomials, PolynomialFlow, graded_monomials
from lightning_fp.numerics.randomness import stream
from lightning_fp.problems.chart import jacobian
from lightning_fp.problems.coefficients import at, noise_matrix, slope
from lightning_fp.problems.densities import GaussianMixture, mixture_of, tensors_of
from lightning_fp.problems.sde import SDE
from lightning_fp.simulation.flow_charts import FlowChart, IntegratedChart
from lightning_fp.simulation.stepping import subdivided
from lightning_fp.tensors import (
    Matrices,
    Matrix,
    Particles,
    ParticleValues,
    SliceStates,
    States,
    Times,
    Values,
    Vector,
    Vectors,
)

# x (N, n) → the columns (N, n, m + 1) that multiply the shocks and, last, the duration.
Columns = Callable[[Tensor], Tensor]
# Along the most stretched direction and across it, the smallest first.
_DEGREES = (1, 1), (2, 2), (3, 3), (6, 3), (4, 4), (5, 5), (6, 6), (9, 9)
# Steps of the integrator in one piece of the coefficients' curve, and its degree.
_STEPS_PER_PIECE, _TIME_DEGREE = 2, 6
# Budgets: the least steps of the compared paths, and fitted points for each term and at first.
_FEWEST_STEPS, _POINTS_PER_TERM, _FIRST_POINTS = 64, 3, 256
_FITTED_WIDTH = 1.4  # Of the points, over the last cloud, so that the tails are served too.
_POINTS_AT_ONCE = 1024  # What stays in the cache.


def stratonovich_columns(sde: SDE, x: Particles, time: float) -> Matrices:
    """g, and what the drift gains when the equation is put into Stratonovich's form."""
    t = at(x, time)
    noise, flux, _ = sde.make_flow().noise_terms(x, t)
    gain = torch.zeros_like(x)
    for j in range(noise.shape[-1] if isinstance(flux, Tensor) else 0):
        gain -= slope(lambda y, j=j: noise_matrix(sde, y, t)[..., j], x, noise[..., j]) / 2  # type: ignore[misc]
    return torch.cat([noise, gain[..., None]], -1)


def increments(size: int, columns: int, duration: float, generator: torch.Generator) -> Matrices:
    """(size, columns + 1, 1): ΔW and Δt."""
    shocks = torch.randn(size, columns, 1, generator=generator).double() * math.sqrt(duration)
    return pad(shocks, (0, 0, 0, 1), value=duration)


def _kicked(columns: Columns, x: Particles, moves: Matrices) -> Particles:
    """Along the columns' own flow, which gives the same point in any coordinates."""
    return runge_kutta(lambda y, _: (columns(y) @ moves)[..., 0], x, 0.0, 1.0)


@dataclass(frozen=True, eq=False)
class PolynomialNoise:
    """(G, a) in w = (z − centre) @ axes, with coefficients that are piecewise polynomials in t."""

    centre: Vector
    axes: Matrix
    degrees: list[int]
    edges: Vector
    powers: Matrices

    @cached_property
    def _basis(self) -> Monomials:
        return graded_monomials(len(self.centre), *self.degrees)

    def _derivatives(self, coefficients: Vectors) -> Vectors:
        """(M, terms, ...) → (M, terms, n, ...), by each coordinate of z."""
        places, factors = self._basis.derivatives
        by_w = coefficients.flatten(2)[:, places] * factors
        return (self.axes @ by_w).unflatten(-1, coefficients.shape[2:])

    def _evaluated(
        self,
        z: States,
        t: Values,
        tables: Callable[[Tensor], list[Tensor]],
        combine: Callable[..., list[Tensor]],
    ) -> list[Tensor]:
        """`combine` gets the values (M, ..., P) of the polynomials that `tables` makes.

        With the points last, sums over the short axes are several times quicker.
        """
        (times, points), found = in_slices(z.detach(), t), []
        own = PiecewisePolynomial(self.edges, self.powers)(times).unflatten(2, (z.shape[-1], -1))
        parts = [(part.flatten(2).mT.contiguous(), part.shape[2:]) for part in tables(own)]
        for w in ((points - self.centre) @ self.axes).split(_POINTS_AT_ONCE, 1):
            features = self._basis(w).mT
            found.append(combine(*((rows @ features).unflatten(1, shape) for rows, shape in parts)))
        joined = (torch.cat(one, -1).movedim(-1, 1) for one in zip(*found, strict=True))
        return [one.reshape(z.shape[:-1] + one.shape[2:]) for one in joined]

    def columns(self, z: States, t: Values) -> Matrices:
        return self._evaluated(z, t, lambda own: [own], lambda columns: [columns])[0]

    def terms(self, z: States, t: Values) -> list[Tensor]:
        """G, Itô's drift, and the v and c of the Fokker–Planck operator."""

        def tables(own: Vectors) -> list[Tensor]:
            slopes = self._derivatives(own)
            spreading = slopes.diagonal(0, 2, 3).sum(-1)
            return [own, slopes[..., :-1], spreading, self._derivatives(spreading)[..., :-1]]

        def combine(
            own: Tensor, slopes: Tensor, spreading: Tensor, steepening: Tensor
        ) -> list[Tensor]:
            noise, gain = own[:, :, :-1], own[:, :, -1]
            turning = slopes.mul_(noise[:, :, None]).sum(1).sum(2) / 2
            velocity = gain - turning - (noise * spreading[:, None, :-1]).sum(2)
            curvature = ((noise * steepening).sum(1) + spreading[:, :-1].square()).sum(1)
            return [noise, gain + turning, velocity, spreading[:, -1] - curvature / 2]

        return self._evaluated(z, t, tables, combine)

    def spread(self, start: GaussianMixture, times: Times) -> list[GaussianMixture]:
        """The start at each of the times, if every component felt only the noise at its mean."""
        weights, means, roots = tensors_of(start)
        edges = torch.cat([self.edges, times]).unique()
        shares, rule, _ = gauss_rule(_TIME_DEGREE + 1)
        nodes = edges[:-1, None].lerp(edges[1:, None], shares).flatten()
        z = means.expand(len(nodes), -1, -1)
        noise = self.columns(z, at(z, nodes))[..., :-1].unflatten(0, (-1, len(shares)))
        added = torch.einsum("e,q,eqkim,eqkjm->ekij", edges.diff(), rule, noise, noise)
        totals = torch.cat([0 * added[:1], added.cumsum(0)])[torch.searchsorted(edges, times)]
        factors = torch.linalg.cholesky(roots @ roots.mT + totals)
        return [mixture_of(weights, means, one) for one in factors]

    def paths(self, z: Particles, times: Times, generator: torch.Generator) -> Iterator[Particles]:
        """By the midpoint rule. Euler's steps would thicken a density that is still curved in z."""
        yield z
        for start, end in pairwise(times.tolist()):
            first = self.columns(z, t := at(z, (start + end) / 2))
            moves = increments(len(z), first.shape[-1] - 1, end - start, generator).mT
            middle = z + (first * moves).sum(-1) / 2
            yield (z := z + (self.columns(middle, t) * moves).sum(-1))


class NoisyPaths:
    """True paths in x from the states `first`, and their shocks, to be taken again in z."""

    def __init__(
        self, flow: IntegratedChart, first: Particles, looks: int, width: Vector | float = 1.0
    ) -> None:
        """They are kept at `looks` times. `width` multiplies each path's shocks."""
        self.first, generator = first, stream(0, "noisy paths", len(first))
        nodes = subdivided(flow.nodes, math.ceil(_FEWEST_STEPS / (len(flow.nodes) - 1)))
        self._rows = torch.linspace(0, len(nodes) - 1, looks + 1)[1:].round().long()
        self.times, x, before, kept = nodes[self._rows], first, 0.0, []
        self._steps: list[tuple[float, Tensor]] = []
        for row, (start, end) in enumerate(pairwise(nodes.tolist()), 1):
            columns = partial(stratonovich_columns, flow.sde, time=(middle := (start + end) / 2))
            x = flow.carry(x, before, before := middle)
            moves = increments(len(x), columns(x[:1]).shape[-1] - 1, end - start, generator)
            moves[:, :-1] *= torch.as_tensor(width).view(-1, 1, 1)
            self._steps.append((middle, moves))
            x = _kicked(columns, x, moves)
            if row in self._rows:
                kept.append(flow.carry(x, middle, end))
        self.states = torch.stack(kept)

    def in_chart(self, chart: FlowChart) -> SliceStates:
        return chart.forward(self.states, at(self.states, self.times))

    def repeated(self, noise: PolynomialNoise) -> SliceStates:
        z, kept = self.first, []
        for row, (time, moves) in enumerate(self._steps, 1):
            z = _kicked(partial(noise.columns, t=at(z, time)), z, moves)
            kept += [z] * (row in self._rows)
        return torch.stack(kept)


def _true_columns(flow: IntegratedChart, z: Particles, times: Times) -> Matrices:
    """(N, M, n, m + 1). K = J⁻¹ follows K̇ = −K ∇f, which keeps a thin direction's digits."""
    n, found = z.shape[1], []

    def rates(state: Matrix, t: ParticleValues) -> Matrix:
        x, inverse = state[:, :n], state[:, n:].unflatten(1, (n, n))
        slopes = jacobian(lambda y: flow.sde.drift(y, t.clone()), x)
        return torch.cat([flow.sde.drift(x, t), -(inverse @ slopes).flatten(1)], 1)

    state, before = torch.cat([z, torch.eye(n).flatten().expand(len(z), -1)], 1), 0.0
    for row, time in enumerate(times.flatten().tolist()):
        state = flow.carry_by(rates, state, before, before := time)
        # Noise may jump at the ends of a piece.
        early, late = just_inside(*times[row // times.shape[1], [0, -1]].tolist())
        own = stratonovich_columns(flow.sde, state[:, :n], min(max(time, early), late))
        found.append(state[:, n:].unflatten(1, (n, n)) @ own)
    return torch.stack(found, 1)


def polynomial_noises(
    flow: IntegratedChart, cloud: Particles, stops: Vector
) -> Iterator[PolynomialNoise]:
    """Ever larger ones, by least squares about the states `cloud` that paths reach in z."""
    centre, n = cloud.mean(0), cloud.shape[1]
    points = centre + _FITTED_WIDTH * (cloud - centre)
    edges = torch.cat([flow.nodes[::_STEPS_PER_PIECE], flow.nodes[-1:], stops]).unique()
    times = edges[:-1, None].lerp(edges[1:, None], lobatto(_TIME_DEGREE))
    true = points.new_zeros(0)
    for degrees in _DEGREES:
        basis = graded_monomials(n, *degrees)
        if (needed := _POINTS_PER_TERM * len(basis.terms)) > len(points):
            continue
        if needed > len(true):
            more = points[len(true) : len(points) if len(true) else max(needed, _FIRST_POINTS)]
            true = torch.cat([true, _true_columns(flow, more, times).flatten(1)])
        w = (points[: len(true)] - centre) @ flow.axes
        values = PolynomialFlow.fitted(basis, w, true).coefficients
        pieces = values.unflatten(1, (*times.shape, -1)).movedim(0, 2).contiguous()
        yield PolynomialNoise(centre, flow.axes, [*degrees], edges, interpolating(pieces))
