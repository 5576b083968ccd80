"""A satellite's paths under real forces, as a polynomial in their whitened start w.

    (y, θ) = c(t) + M(t) u,    u = w + N(t) φ(w).

c is the nominal path and M the motion to first order, with every ripple and burn. So the density of
u hardly moves, and only the bends N φ are left to learn.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from lightning_fp.problems.densities import Density, Gaussian, GaussianMixture
from lightning_fp.satellites.tables import Table, View, in_slices, interpolating
from lightning_fp.support.randomness import normal

# For each degree past the second, how many of the leading directions of w have terms in it.
_LEADING = {3: 3, 4: 2, 5: 2, 6: 1, 7: 1}
_NEWTON_STEPS, _SETTLED, _POINTS_AT_ONCE = 12, 1e-8, 2048
# Bends this small need no slopes to be undone.
_SLIGHT = 1e-4


@cache
def terms(n: int) -> list[tuple[int, ...]]:
    """The factors of each monomial. Leaving a factor out of one gives an earlier one."""
    sizes = {0: n, 1: n, 2: n, **_LEADING}
    return [t for d, size in sizes.items() for t in combinations_with_replacement(range(size), d)]


@cache
def _recipe(n: int) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
    """For each degree, its terms' earlier terms and last factors. And ∂term/∂wᵢ in the terms."""
    place = {term: i for i, term in enumerate(terms(n))}
    with torch.inference_mode(False):
        slopes = torch.zeros(len(place), n, len(place), dtype=torch.float64)
        for term, i in place.items():
            for k, factor in enumerate(term):
                slopes[place[term[:k] + term[k + 1 :]], factor, i] += 1
        groups = ([term for term in place if len(term) == d] for d in range(2, max(_LEADING) + 1))
        steps = [
            (torch.tensor([place[t[:-1]] for t in group]), torch.tensor([t[-1] for t in group]))
            for group in groups
        ]
    return steps, slopes


def features(w: Tensor) -> Tensor:
    """(..., n) → (..., terms)."""
    n, rows = w.shape[-1], w.movedim(-1, 0)
    found, done = w.new_ones(len(terms(n)), *w.shape[:-1]), 1 + n
    found[1:done] = rows
    for earlier, factors in _recipe(n)[0]:
        found[done : (done := done + len(earlier))] = found[earlier] * found[1 + factors]
    return found.movedim(0, -1)


class Expansion:
    """`bends` holds Nᵀ, (pieces, powers, terms past the first degree, n)."""

    def __init__(self, view: View, bends: Table) -> None:
        self.view, self.bends, self.dimension = view, bends, bends.powers.shape[-1]

    @classmethod
    def fitted(cls, edges: Tensor, offsets: Tensor, w: Tensor, parameters: Tensor) -> "Expansion":
        """To the paths' offsets (pieces, shares, N, 6), of which the first is the nominal one.

        They start from w (N, n), and have θ = `parameters` · w.
        """
        n, solver = w.shape[1], torch.linalg.pinv(features(w[1:])[:, 1:])
        views, bends = [], []
        for part in offsets.split(64):
            fit = solver @ (part[:, :, 1:] - part[:, :, :1])
            fit = torch.nn.functional.pad(torch.cat([part[:, :, :1], fit], 2), (0, n - 6)).mT
            fit[:, :, 6:, 1 : 1 + n] = parameters
            views.append(interpolating(fit[..., : 1 + n].contiguous()))
            bend = torch.linalg.solve(fit[..., 1 : 1 + n], fit[..., 1 + n :])
            bends.append(interpolating(bend.mT.contiguous()))
        return cls(View(edges, torch.cat(views)), Table(edges, torch.cat(bends)))

    def _weights(self, t: Tensor, rates: Tensor | None = None) -> Tensor:
        """(M, terms, n + n²), which give u and then ∂u/∂w transposed. With N's rates, theirs."""
        n = self.dimension
        weights = torch.nn.functional.pad(
            self.bends(t) if rates is None else rates, (0, 0, 1 + n, 0)
        )
        if rates is None:
            weights[:, 1 : 1 + n] = torch.eye(n)
        slopes = (_recipe(n)[1].flatten(0, 1) @ weights).view(len(t), -1, n * n)
        return torch.cat([weights, slopes], 2)

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        n = self.dimension
        return values[..., :n], values[..., n:].unflatten(-1, (n, n)).mT

    def _start_of(self, u: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """w, its features and ∂u/∂w, for u (M, P, n). NaN where Newton's method finds none."""
        w = u
        for done in range(_NEWTON_STEPS):
            reached, slopes = self._split((found := features(w)) @ weights)
            gaps = u - reached
            if not (open_ := gaps.abs().amax(-1, keepdim=True) > _SETTLED).any():
                return w, found, slopes
            if not done and gaps.abs().max() < _SLIGHT:
                w = w + gaps
                continue
            w = w + torch.linalg.solve_ex(slopes, gaps[..., None]).result[..., 0]
        return w.masked_fill(open_, torch.nan), found.masked_fill(open_, torch.nan), slopes

    @torch.no_grad()
    def start_of(self, u: Tensor, time: float) -> tuple[Tensor, Tensor]:
        """w (N, n) for the states u, and log det ∂u/∂w."""
        weights = self._weights(u.new_tensor([time]))
        parts = [self._start_of(part[None], weights) for part in u.split(_POINTS_AT_ONCE)]
        return torch.cat([p[0][0] for p in parts]), torch.cat([p[2][0].logdet() for p in parts])

    @torch.no_grad()
    def state_of(self, w: Tensor, time: float) -> tuple[Tensor, Tensor]:
        """u (N, n), and log det ∂u/∂w."""
        weights = self._weights(w.new_tensor([time]))[0]
        parts = [self._split(features(part) @ weights) for part in w.split(_POINTS_AT_ONCE)]
        return torch.cat([u for u, _ in parts]), torch.cat([slopes.logdet() for _, slopes in parts])

    @torch.no_grad()
    def carried(self, u: Tensor, start: float, end: float) -> Tensor:
        before, after = self.bends(u.new_tensor([start, end]))
        moved = []
        for part in u.split(_POINTS_AT_ONCE):
            bent = features(part)[:, 1 + self.dimension :]
            if not (bent @ before).abs().max() < _SLIGHT:
                bent = features(self.start_of(part, start)[0])[:, 1 + self.dimension :]
            moved.append(part + bent @ (after - before))
        return torch.cat(moved)

    @torch.no_grad()
    def states_of(self, w: Tensor, t: Tensor) -> Tensor:
        """u (N, n), each at its own time."""
        return w + (features(w)[:, None, 1 + self.dimension :] @ self.bends(t))[:, 0]

    @torch.no_grad()
    def drift_and_divergence(
        self, x: Tensor, t: Tensor, rates_at: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """`rates_at` gives the rates of `bends`."""
        times, points = in_slices(x, t)
        rows, drifts, divergences = min(max(_POINTS_AT_ONCE // points.shape[1], 1), 256), [], []
        for time, u in zip(times.split(rows), points.split(rows), strict=True):
            _, found, slopes = self._start_of(u, self._weights(time))
            drift, turning = self._split(found @ self._weights(time, rates_at(time)))
            drifts.append(drift)
            spreading = torch.linalg.solve_ex(slopes, turning).result
            divergences.append(spreading.diagonal(dim1=-2, dim2=-1).sum(-1))
        return torch.cat(drifts).reshape(x.shape), torch.cat(divergences).reshape(x.shape[:-1])


class ExpandedStart(Density):
    """The density of u at t = 0, where w is standard normal."""

    def __init__(self, expansion: Expansion) -> None:
        self.expansion = expansion
        self._normal = Gaussian([0.0] * self.dimension, [1.0] * self.dimension)

    @property
    def dimension(self) -> int:
        return self.expansion.dimension

    def log_prob(self, x: Tensor) -> Tensor:
        w, volume = self.expansion.start_of(x.reshape(-1, self.dimension).double(), 0.0)
        logs = (self._normal.log_prob(w) - volume).reshape(x.shape[:-1])
        return logs.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def draw(self, size: int, generator: torch.Generator) -> Tensor:
        return self.from_normals(normal((size, self.dimension), generator), generator)

    def from_normals(self, z: Tensor, generator: torch.Generator) -> Tensor:
        return self.expansion.state_of(z, 0.0)[0]

    def as_mixture(self) -> GaussianMixture:
        return self._normal
