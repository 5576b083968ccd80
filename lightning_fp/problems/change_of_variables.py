"""A problem in a chart: the SDE follows by Itô's lemma, and the density by the Jacobian."""

import math

import torch

from lightning_fp.errors import InputError
from lightning_fp.events.convex import Box
from lightning_fp.problems.chart import Chart, linearised, rate_along
from lightning_fp.problems.coefficients import at, noise_matrix, slope
from lightning_fp.problems.densities import Density, GaussianMixture
from lightning_fp.problems.ito_form import ito_form
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import SDE, Written
from lightning_fp.problems.sde_checks import called
from lightning_fp.tensors import Matrices, Matrix, Particles, States, Values, Vectors


class MappedSDE(SDE):
    """The SDE of z = Φ(x, t): drift ∂ₜΦ + ∇Φ f + ½ ggᵀ:∇∇Φ and diffusion ∇Φ g.

    >>> problem = lfp.load_problem("cubic_1d")
    >>> sde = lfp.MappedSDE(problem.sde, lfp.Deviation(problem))
    """

    def __init__(self, sde: SDE, chart: Chart) -> None:
        self.sde, self.chart = ito_form(sde), chart

    def drift(self, x: States, t: Values) -> States:
        original = self.chart.inverse(x, t)
        # The checks see only this SDE's x, and not what the inner one does to its own.
        velocity = self.sde.drift(original.clone(), t)
        total = rate_along(self.chart.forward, original, t, velocity)
        for column in noise_matrix(self.sde, original, t).unbind(-1):
            total = total + self._curvature(original, t, column) / 2
        return total

    def diffusion(self, x: States, t: Values) -> Matrices:
        original = self.chart.inverse(x, t)
        noise = noise_matrix(self.sde, original, t)
        columns = [self._push(original, t, column) for column in noise.unbind(-1)]
        return torch.stack(columns, -1) if columns else super().diffusion(x, t)

    def as_written(self) -> Written:
        inner = self.sde.as_written()
        return inner.behind(self.chart, inner.step)

    def _push(self, original: Vectors, t: Vectors, column: Vectors) -> Vectors:
        return slope(lambda point: self.chart.forward(point, t.clone()), original, column)

    def _curvature(self, original: Vectors, t: Vectors, column: Vectors) -> Vectors:
        return slope(lambda point: self._push(point, t, column), original, column)


class MappedDensity(Density):
    """The density of z = Φ(x, 0), where x has the given density.

    It is p(Φ⁻¹(z)) |det ∂x/∂z|.

    >>> cartesian = lfp.Gaussian([7e6, 0, 0, 0, 7546, 0], [100, 100, 100, 0.01, 0.01, 0.01])
    >>> lfp.MappedDensity(cartesian, lfp.orbits.Equinoctial()).sample(10, seed=0).shape
    (10, 6)
    """

    def __init__(self, density: Density, chart: Chart) -> None:
        if not density.is_smooth:
            raise InputError(
                "only a smooth density can be mapped into a chart: give the start in the chart's "
                "own coordinates, as in Problem(MappedSDE(sde, chart), Point(z), horizon)"
            )
        self.density, self.chart = density, chart
        mean = torch.from_numpy(density.as_mixture().mean)
        self._centre = called(chart.forward, "the chart's forward", mean, at(mean, 0.0))
        back = called(chart.inverse, "the chart's inverse", self._centre, at(mean, 0.0))
        spread = torch.from_numpy(density.as_mixture().covariance).diagonal().sqrt()
        if back.shape != mean.shape or not ((back - mean).abs() <= 1e-3 * spread).all():
            raise InputError("the chart's inverse does not undo its forward map at the mean")

    @property
    def dimension(self) -> int:
        return self.density.dimension

    def log_prob(self, x: States) -> Values:
        start = at(x, 0.0)
        value = self.density.log_prob(self.chart.inverse(x, start))
        # Outside the chart's range the inverse is NaN, and the density is zero.
        return (value + self.chart.log_jacobian(x, start)).nan_to_num(-math.inf, neginf=-math.inf)

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        return self._mapped(self.density.draw(size, generator))

    def from_normals(self, z: Particles, generator: torch.Generator) -> Particles:
        return self._mapped(self.density.from_normals(z, generator))

    def _mapped(self, original: Matrix) -> Matrix:
        return self.chart.forward_near(original, at(original, 0.0), self._centre)

    def as_mixture(self) -> GaussianMixture:
        return linearised(self.density.as_mixture(), self._mapped)


def in_chart(problem: Problem, chart: Chart, domain: Box | None = None) -> Problem:
    """The same problem in the coordinates z = Φ(x, t).

    >>> problem = lfp.load_problem("cubic_1d")
    >>> lfp.in_chart(problem, lfp.Deviation(problem)).dimension
    1
    """
    if problem.start or problem.positive:
        raise InputError(
            "in_chart needs a horizon that starts at 0, and no `positive`: shift t in the SDE, and "
            "let the chart take the logarithm"
        )
    sde, initial = MappedSDE(problem.sde, chart), MappedDensity(problem.initial, chart)
    return Problem(
        sde, initial, problem.horizon, domain, None, None, problem.time_unit, problem.breakpoints
    )
