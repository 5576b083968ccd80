"""A solution's density at one time, with all that queries and bounds may ask of it."""

from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_fp.arrays import Array, MatrixArray, VectorArray
from lightning_fp.errors import InputError, brief
from lightning_fp.events.convex import Box
from lightning_fp.events.event import Event
from lightning_fp.inputs.arguments import as_array, as_coordinates
from lightning_fp.models.mass import RISK, Mass, sampled_mass
from lightning_fp.numerics.confidence import clopper_pearson, upper_mean_bound
from lightning_fp.numerics.randomness import stream
from lightning_fp.numerics.whitening import whitening_factor
from lightning_fp.problems.chart import Chart
from lightning_fp.problems.coefficients import at, gradient
from lightning_fp.problems.densities import Density, GaussianMixture, gaussian_of
from lightning_fp.problems.flows import LogDensity
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.problems.pushed import PushedDensity
from lightning_fp.simulation.flow_fit import widened_starts
from lightning_fp.simulation.start_mixture import from_samples
from lightning_fp.tensors import Matrix, Particles, ParticleValues, Vector

NEEDS_SAMPLES = (
    "this query needs a Gaussian mixture or samples, and the density is a plain network. That has "
    "pdf, log_pdf, score, error_bound, linear_program, and probability without relative_error"
)
# Points for the moments and the quantiles. They give those to 0.004σ, or better if they are even.
_POINTS = 2**16
# Budgets: samples that bound a mixture's distance, and that are counted in a program's cells.
_MIXTURE_SAMPLES, _CELL_SAMPLES = 16_384, 2**16
_CELLS_AT_ONCE = 64  # A limit on memory.
# These reach about 5σ, where a Gaussian is under the least B(t) that float32 allows.
_VOLUME_POINTS, _VOLUME_WIDTH = 1024, 1.3


class Snapshot(Density):
    """p̂ at one time. It needs only values and samples, and a subclass may do better."""

    time: float
    # Whether `range_in` bounds the density over whole cells.
    has_cell_bounds = False
    # The `log_density` that it is a snapshot of, which has slopes where `log_prob` may have none.
    log_density_of_model: LogDensity | None = None

    @property
    def bound_factor(self) -> float:
        """What takes a bound on the model's own density to a bound on this one."""
        return 1.0

    def through(self, chart: Chart) -> "Snapshot":
        """The same density in the coordinates that the chart maps from."""
        return self if chart.is_identity else PushedSnapshot(self, chart, self.time)

    def in_own_coordinates(self, logarithms: Logarithms) -> Density:
        """What answers a user's queries, if the `positive` coordinates here are logarithms."""
        return self.through(logarithms) if logarithms.positive else self

    @cached_property
    def points(self) -> MatrixArray:
        """Samples, evenly spread where that is possible. Those that a chart loses are left out."""
        x = widened_starts(self, _POINTS, 1.0)
        return x[x.isfinite().all(1)].numpy()

    @property
    def outline(self) -> GaussianMixture:
        """A mixture that says roughly where the mass is."""
        return gaussian_of(self.mean, whitening_factor(torch.from_numpy(self.points)))

    @property
    def mean(self) -> VectorArray:
        return self.points.mean(0)

    @property
    def covariance(self) -> MatrixArray:
        return np.atleast_2d(np.cov(self.points.T))

    def _score(self, x: Particles) -> Particles:
        if self.log_density_of_model is None:
            return super()._score(x)
        with torch.inference_mode(False), torch.enable_grad():
            probe = x.clone().requires_grad_()
            return gradient(
                self.log_density_of_model(x.new_tensor([self.time]), probe[None]), probe
            )

    def _root_of_spread(self) -> Matrix:
        if self.has_samples:
            return super()._root_of_spread()
        return torch.from_numpy(self.outline.factors[0])

    def entropy(self) -> float:
        if not self.has_samples:
            raise InputError(NEEDS_SAMPLES)
        return super().entropy()

    def _sorted(self, coordinate: int) -> VectorArray:
        return np.sort(self.points[:, as_coordinates([coordinate], self.dimension)[0]])

    def cdf(self, x: ArrayLike, coordinate: int = 0) -> Array:
        x = as_array(x, "x", allow_infinite=True)
        return np.searchsorted(self._sorted(coordinate), x, "right") / len(self.points)

    def quantile(self, q: ArrayLike, coordinate: int = 0) -> Array:
        if not (((q := as_array(q, "q")) >= 0) & (q <= 1)).all():
            raise InputError(f"q must lie between 0 and 1, not {brief(q)}")
        return np.quantile(self._sorted(coordinate), q)

    def marginal(self, coordinates: ArrayLike) -> GaussianMixture:
        """A mixture that is close to the density of those coordinates. It has no bound."""
        chosen = as_coordinates(coordinates, self.dimension)
        return from_samples(torch.from_numpy(self.points[:, chosen]))

    def as_mixture(self) -> GaussianMixture:
        return self.marginal(list(range(self.dimension)))

    def _draw_with_values(
        self, size: int, generator: torch.Generator
    ) -> tuple[Particles, ParticleValues]:
        x = self.draw(size, generator)
        return x, self.log_prob(x)

    def distance_to(self, mixture: GaussianMixture) -> float | None:
        """A bound on the total variation from `as_mixture`. None if it is that mixture itself."""
        x, log_own = self._draw_with_values(_MIXTURE_SAMPLES, stream(0, "split mixture"))
        shortfalls = -(mixture.log_prob(x) - log_own).expm1()
        return upper_mean_bound(shortfalls.clamp_min(0).nan_to_num(1.0), RISK)

    def mass(self, event: Event, chart: Chart | None, samples: int, seed: int) -> Mass:
        """P̂. With a chart, the event is in the coordinates that it maps from."""
        whole = self if chart is None else PushedDensity(self, chart, self.time)
        return sampled_mass(whole, event, samples, seed)

    def weighted_points(self, size: int, generator: torch.Generator) -> tuple[Particles, Vector]:
        """Points whose weights sum to the mass in any region, on average."""
        x = self.draw(size, generator)
        return x, x.new_full((size,), 1 / size)

    def pushed_mass(self, event: Event, chart: Chart, samples: int, seed: int) -> Mass:
        """`mass`, for a chart that bends the density."""
        return self.mass(event, chart, samples, seed)

    def pushed_marginal(self, chart: Chart, coordinates: list[int]) -> GaussianMixture | None:
        """A mixture for those coordinates of `through(chart)`, if it has a way to make one."""
        return None

    def mass_outside(self, box: Box) -> float:
        """At least the mass outside the box."""
        return 1.0

    def range_in(self, lower: Matrix, upper: Matrix) -> tuple[Vector, Vector]:
        """Bounds (N,) from below and above on the mean density in each of the boxes (N, n).

        These are counted from samples. With `has_cell_bounds`, they hold at every point.
        """
        x = self.draw(_CELL_SAMPLES, stream(0, "cells"))
        sides = (side[:, None].split(_CELLS_AT_ONCE) for side in (lower, upper))
        inside = (((x >= low) & (x < high)).all(2) for low, high in zip(*sides, strict=True))
        hits = torch.cat([cells.sum(1) for cells in inside]).tolist()
        # The cells' intervals share the risk.
        masses = [clopper_pearson(one, len(x), RISK / (2 * len(hits))) for one in hits]
        least, most = lower.new_tensor(masses).T / (upper - lower).prod(1)
        return least, most


class PushedSnapshot(PushedDensity, Snapshot):
    """A snapshot in the coordinates that a chart maps from, such as those of the drift's flow."""

    latent: Snapshot
    as_mixture = Snapshot.as_mixture

    @property
    def has_samples(self) -> bool:  # type: ignore[override]
        return self.latent.has_samples

    @cached_property
    def bound_factor(self) -> float:
        """With the largest 1/|det ∂x/∂z| where there is any mass."""
        z = widened_starts(self.latent, _VOLUME_POINTS, _VOLUME_WIDTH)
        logs = -self.chart.log_jacobian(z, at(z, self.time))
        return self.latent.bound_factor * float(logs.nan_to_num(torch.inf).max().exp())

    def marginal(self, coordinates: ArrayLike) -> GaussianMixture:
        chosen = as_coordinates(coordinates, self.dimension)
        return self.latent.pushed_marginal(self.chart, chosen) or super().marginal(chosen)

    def _draw_with_values(
        self, size: int, generator: torch.Generator
    ) -> tuple[Particles, ParticleValues]:
        z = self.latent.draw(size, generator)
        return self.pushed(z), self._log_prob_at(z)

    def mass(self, event: Event, chart: Chart | None, samples: int, seed: int) -> Mass:
        whole = self.chart if chart is None else chart.then(self.chart)
        return self.latent.pushed_mass(event, whole, -(-samples // self.chart.point_cost), seed)
