"""The paper's reference: Euler–Maruyama samples, with a mixture fit or a histogram.

It keeps that scheme, and not the solver's, so as to be what the paper measured against.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import torch

from lightning_fp.arrays import Array, MatrixArray
from lightning_fp.checks.reference import Reference
from lightning_fp.numerics.integrators import just_inside
from lightning_fp.numerics.randomness import stream
from lightning_fp.numerics.whitening import whitening_factor
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.problems.problem import Problem
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.forcing import Forcing
from lightning_fp.simulation.paths import independent_shocks, kick
from lightning_fp.tensors import SliceStates, SliceValues, Times

_MOST_HISTOGRAM_DIMENSIONS = 3  # Beyond this, most bins would be empty.


def fit_mixture(
    samples: MatrixArray, candidates: tuple[int, ...], seed: int = 0
) -> GaussianMixture:
    """scikit-learn's fit with whichever of the numbers of components has the least BIC."""
    from sklearn import mixture
    from sklearn.exceptions import ConvergenceWarning

    # Whitened first, since k-means and the fit's regulariser depend on units.
    centre, scale = samples.mean(0), whitening_factor(torch.from_numpy(samples)).numpy()
    white = np.linalg.solve(scale, (samples - centre).T).T
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        # The default tolerance stops next to the k-means start, which leaves a hole at the peak.
        options = {"random_state": seed, "tol": 1e-5, "max_iter": 300}
        fits = [mixture.GaussianMixture(k, **options).fit(white) for k in candidates]
    best = min(fits, key=lambda fit: fit.bic(white))
    roots = scale @ np.linalg.cholesky(best.covariances_)
    return GaussianMixture.from_roots(best.weights_, centre + best.means_ @ scale.T, roots)


def histogram(samples: MatrixArray) -> Callable[[Array], Array]:
    """The density of a histogram whose bins follow Scott's rule."""
    size, n = samples.shape
    widths = 3.5 * samples.std(0) * size ** (-1 / (n + 2))
    bins = np.ceil(np.ptp(samples, axis=0) / widths).astype(int)
    heights, edges = np.histogramdd(samples, bins, density=True)
    padded = np.pad(heights, 1)
    return lambda x: padded[tuple(np.digitize(x[:, i], edges[i]) for i in range(n))]


@dataclass(frozen=True)
class MonteCarloReference(Reference):
    """Too coarse to audit B(t) with: its own error is of the order of a percent."""

    problem: Problem
    paths: int = 100_000
    steps: int = 2000
    components: tuple[int, ...] = (1, 2, 4, 8, 16)
    seed: int = 0
    _estimates: dict[float, Callable[[Array], Array]] = field(default_factory=dict, init=False)
    name = "Monte Carlo"

    def refined(self) -> "MonteCarloReference":
        return replace(self, paths=2 * self.paths, steps=2 * self.steps, seed=self.seed + 1)

    def _estimate(self, times: list[float]) -> None:
        sde, generator = self.problem.sde, stream(self.seed, "Euler–Maruyama")
        x, now = self.problem.initial.draw(self.paths, generator), 0.0
        shocks = independent_shocks(generator)
        stops = Forcing.at_the_start(self.problem).clock.breakpoints
        clock = Clock(self.problem.horizon).through(stops)
        grid = sorted({*clock.grid(self.steps).tolist(), *stops})
        for end in times:
            for start, stop in pairwise([now, *(one for one in grid if now < one < end), end]):
                time, step = just_inside(start, stop)[0], stop - start
                x = kick(sde, x, time, step, shocks) + step * sde.drift(x, at(x, time))
            samples, now = x.numpy(), end
            if x.shape[1] <= _MOST_HISTOGRAM_DIMENSIONS:
                self._estimates[end] = histogram(samples)
            else:
                self._estimates[end] = fit_mixture(samples, self.components, self.seed).pdf

    @torch.no_grad()
    def pdf(
        self, time: Times, x: SliceStates, generator: torch.Generator, effort: int = 1
    ) -> tuple[SliceValues, SliceValues]:
        self._estimate(sorted(set(time.tolist()) - set(self._estimates)))
        pairs = zip(time.tolist(), x.numpy(), strict=True)
        values = torch.from_numpy(np.stack([self._estimates[now](points) for now, points in pairs]))
        return values, torch.full_like(values, torch.nan)
