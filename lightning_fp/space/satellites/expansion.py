"""A satellite's paths under real forces, as a polynomial in their whitened start w.

    (y, θ) = c(t) + M(t) u,    u = w + N(t) φ(w).

c is the nominal path and M the motion to first order, with every oscillation and burn. So the
density of u hardly moves, and only the bends N φ are left to learn.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_fp.numerics.piecewise import PiecewisePolynomial, in_slices, interpolating
from lightning_fp.numerics.polynomial_flow import Monomials, PolynomialFlow, monomials
from lightning_fp.numerics.randomness import normal
from lightning_fp.problems.densities import Density, Gaussian, GaussianMixture
from lightning_fp.problems.outputs import LinearChart
from lightning_fp.tensors import (
    Matrices,
    Matrix,
    Particles,
    ParticleValues,
    States,
    Values,
    Vector,
    Vectors,
)

# For each degree past the second, how many of the leading directions of w have terms in it.
_LEADING = 3, 2, 2, 1, 1
# In σ: far under the gap to the real paths, which is about 1e-5 at best.
_SETTLED = 1e-8
_POINTS_AT_ONCE = 2048  # What stays in the cache.
# In σ: bends this small are the same at u as at w, to their own square.
_SLIGHT = 1e-4


def expansion_basis(dimension: int) -> Monomials:
    return monomials(dimension, 2, _LEADING)


class Expansion:
    """`bends` holds Nᵀ, (pieces, powers, terms past the first degree, n)."""

    def __init__(self, output_chart: LinearChart, bends: PiecewisePolynomial) -> None:
        self.output_chart, self.bends, self.dimension = output_chart, bends, bends.powers.shape[-1]
        self.basis = expansion_basis(self.dimension)

    @classmethod
    def fitted(
        cls, edges: Vector, offsets: Matrices, w: Particles, parameters: Matrix
    ) -> "Expansion":
        """To the paths' offsets (pieces, shares, N, 6), of which the first is the nominal one.

        They start from w (N, n), and have θ = `parameters` · w.
        """
        n, linear, bends = w.shape[1], [], []
        for part in offsets.split(64):
            flow = PolynomialFlow.fitted(expansion_basis(n), w, part, through_first=True)
            fit = pad(flow.coefficients, (0, n - 6)).mT
            fit[:, :, 6:, 1 : 1 + n] = parameters
            linear.append(interpolating(fit[..., : 1 + n].contiguous()))
            bend = torch.linalg.solve(fit[..., 1 : 1 + n], fit[..., 1 + n :])
            bends.append(interpolating(bend.mT.contiguous()))
        output_chart = LinearChart(edges, torch.cat(linear), 6)
        return cls(output_chart, PiecewisePolynomial(edges, torch.cat(bends)))

    def higher_terms(self, w: Particles) -> Matrix:
        """φ(w): the monomials past the first degree."""
        return self.basis(w)[..., 1 + self.dimension :]

    def _flow(self, bends: Vectors, slope: float = 1.0) -> PolynomialFlow:
        """w ↦ slope · w + N φ(w). With N's rates and the slope 0, it is the rate of u."""
        coefficients = pad(bends, (0, 0, 1 + self.dimension, 0))
        coefficients[..., 1 : 1 + self.dimension, :] = slope * torch.eye(self.dimension)
        return PolynomialFlow(self.basis, coefficients)

    @torch.no_grad()
    def start_of(self, u: Particles, time: float) -> tuple[Particles, ParticleValues]:
        """w (N, n) for the states u, and log det ∂u/∂w."""
        flow = self._flow(self.bends(u.new_tensor([time]))[0])
        parts = (flow.inverse(part, _SETTLED) for part in u.split(_POINTS_AT_ONCE))
        found = [(w, flow.jacobian(features).logdet()) for w, features in parts]
        return torch.cat([w for w, _ in found]), torch.cat([volume for _, volume in found])

    @torch.no_grad()
    def state_of(self, w: Particles, time: float) -> tuple[Particles, ParticleValues]:
        """u (N, n), and log det ∂u/∂w."""
        flow = self._flow(self.bends(w.new_tensor([time]))[0])
        features = map(self.basis, w.split(_POINTS_AT_ONCE))
        parts = [(found @ flow.coefficients, flow.jacobian(found).logdet()) for found in features]
        return torch.cat([u for u, _ in parts]), torch.cat([volume for _, volume in parts])

    @torch.no_grad()
    def carried(self, u: Particles, start: float, end: float) -> Particles:
        (before, after), moved = self.bends(u.new_tensor([start, end])), []
        for part in u.split(_POINTS_AT_ONCE):
            if not ((bent := self.higher_terms(part)) @ before).abs().max() < _SLIGHT:
                bent = self._flow(before).inverse(part, _SETTLED)[1][:, 1 + self.dimension :]
            moved.append(part + bent @ (after - before))
        return torch.cat(moved)

    @torch.no_grad()
    def states_of(self, w: Particles, t: ParticleValues) -> Particles:
        """u (N, n), each at its own time."""
        return w + (self.higher_terms(w)[:, None] @ self.bends(t))[:, 0]

    @torch.no_grad()
    def drift_and_divergence(
        self, x: States, t: Values, rates_at: Callable[[Tensor], Tensor]
    ) -> tuple[States, Values]:
        """`rates_at` gives the rates of `bends`."""
        times, points = in_slices(x, t)
        rows, parts = min(max(_POINTS_AT_ONCE // points.shape[1], 1), 256), []
        for time, u in zip(times.split(rows), points.split(rows), strict=True):
            flow, rates = self._flow(self.bends(time)), self._flow(rates_at(time), 0.0)
            parts.append(flow.drift_and_divergence(flow.inverse(u, _SETTLED)[1], rates))
        drifts, divergences = map(torch.cat, zip(*parts, strict=True))
        return drifts.reshape(x.shape), divergences.reshape(x.shape[:-1])


class ExpandedStart(Density):
    """The density of u at t = 0, where w is standard normal."""

    def __init__(self, expansion: Expansion) -> None:
        self.expansion = expansion
        self._normal = Gaussian([0.0] * self.dimension, [1.0] * self.dimension)

    @property
    def dimension(self) -> int:
        return self.expansion.dimension

    def log_prob(self, x: States) -> Values:
        w, volume = self.expansion.start_of(x.reshape(-1, self.dimension).double(), 0.0)
        logs = (self._normal.log_prob(w) - volume).reshape(x.shape[:-1])
        return logs.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        return self.from_normals(normal((size, self.dimension), generator), generator)

    def from_normals(self, z: Particles, generator: torch.Generator) -> Particles:
        return self.expansion.state_of(z, 0.0)[0]

    def as_mixture(self) -> GaussianMixture:
        return self._normal
