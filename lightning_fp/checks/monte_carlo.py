"""The paper's reference: Euler–Maruyama samples, with a mixture fit or a histogram.

It keeps that scheme, and not the solver's, so as to be what the paper measured against.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import torch

from lightning_fp.arrays import Array, MatrixArray
from lightning_fp.checks.reference import Reference
from lightning_fp.numerics.expectation_maximisation import WhitenedSamples, fit_by_em
from lightning_fp.numerics.integrators import just_inside
from lightning_fp.numerics.k_means import k_means, spread_centres
from lightning_fp.numerics.randomness import stream
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.densities import GaussianMixture, mixture_of
from lightning_fp.problems.problem import Problem
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.forcing import Forcing
from lightning_fp.simulation.paths import independent_shocks, kick
from lightning_fp.tensors import SliceStates, SliceValues, Times

_MOST_HISTOGRAM_DIMENSIONS = 3  # Beyond this, most bins would be empty.
# Budgets of a mixture's fit.
_K_MEANS_STEPS = 30
_MOST_EM_STEPS = 300
# In nats for each sample. At 1e-3, EM stops next to its start, which leaves a hole at the peak.
_TOLERANCE = 1e-5
_NARROWEST = 1e-3  # In the samples' σ. It only keeps a covariance from becoming singular.


def fit_mixture(
    samples: MatrixArray, candidates: tuple[int, ...], seed: int = 0
) -> GaussianMixture:
    """The fit by EM, with whichever of the numbers of components has the least BIC."""
    whitened = WhitenedSamples(torch.from_numpy(samples))
    white = whitened.white
    fits = []
    for size in candidates:
        centres = spread_centres(white, size, stream(seed, "mixture fit", size))
        shares = k_means(white, centres, _K_MEANS_STEPS).members
        fits.append(fit_by_em(white, shares, _MOST_EM_STEPS, _NARROWEST, _TOLERANCE))
    best = min(fits, key=lambda fit: fit.information_criterion(white))
    return mixture_of(*whitened.in_own_units(best))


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
