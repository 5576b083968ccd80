"""Any problem as a plain one: a smooth start at t = 0, and a state that may take any value."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import distributions

from lightning_fp.errors import InputError, ModelWarning
from lightning_fp.numerics.randomness import stream
from lightning_fp.problems.change_of_variables import MappedDensity
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.densities import Density, Gaussian, GaussianMixture
from lightning_fp.problems.logarithms import Logarithms, LogMixture
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.reduced_sde import Delayed, InLogarithms
from lightning_fp.problems.reduction import Reduction
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.starts import InheritedStart, Samples, TorchStart
from lightning_fp.simulation import start_mixture
from lightning_fp.simulation.flat_start import opening
from lightning_fp.simulation.paths import independent_shocks, simulate
from lightning_fp.tensors import Particles

# How fast noise may be in logarithms, in variances for each horizon, and what slowing it may cost.
_FASTEST, _CHEAP, _DEAREST = (128, 512), 1e-3, 0.05
# Trial paths, a logarithm that stands for zero (e⁻³⁰), and the σ that keep a start off it.
_SLOWED_PATHS, _FAR_DOWN, _CLEAR_OF_ZERO = 4096, 30.0, 8
_UNKNOWN_GAP = (
    "The start is a Gaussian mixture fitted to {size:,} samples. How far that is from their true "
    "density cannot be known, and no bound includes it."
)


@dataclass(frozen=True)
class StandardForm:
    given: Problem
    solved: Problem
    reduction: Reduction

    @property
    def first_time(self) -> float:
        """The true start, in the solver's time."""
        return self.reduction.start - self.reduction.offset

    def first_states(self, z: Particles, generator: torch.Generator) -> Particles:
        """Then, in the solver's coordinates, from standard normal numbers (N, n)."""
        if self.given.initial.is_smooth or self.reduction.misfit is None:
            return self.solved.initial.from_normals(z, generator)
        chart = Logarithms(self.reduction.positive)
        return chart.forward(chart.clamped(self.given.initial.from_normals(z, generator), 1e-30))

    def cautions(self) -> list[str]:
        start = self.given.initial
        if not isinstance(start, Samples):
            return self.given.cautions()
        return [*self.given.cautions(), _UNKNOWN_GAP.format(size=len(start.states))]

    def about_places(self) -> str:
        """What an error's x and t mean, where they are the solver's."""
        reduction = self.reduction
        shifted = f" Here t counts from {reduction.offset:.6g}." * bool(reduction.start)
        return shifted + " Here `positive` coordinates are logarithms." * bool(reduction.positive)


def _exactly(start: Density, chart: Logarithms) -> Density | None:
    """The start in the solver's coordinates, if it needs no stand-in."""
    if not chart.positive:
        return start if start.is_smooth else None
    if isinstance(start, TorchStart) and len(chart.positive) == start.dimension:
        one = start.distribution
        one = one.base_dist if isinstance(one, distributions.Independent) else one
        if isinstance(one, distributions.LogNormal):
            return Gaussian(one.loc.flatten(), one.scale.double().square().flatten())
    if isinstance(start, GaussianMixture) and start.is_smooth:
        room = start.means / start.covariances.diagonal(0, 1, 2) ** 0.5
        if (room[:, chart.positive] > _CLEAR_OF_ZERO).all():
            return MappedDensity(start, chart)
    return None


def _stand_in(start: Density, chart: Logarithms) -> tuple[GaussianMixture, float | None]:
    if isinstance(start, Samples):
        if (start.states[:, chart.positive] <= 0).any():
            raise InputError("a sample is not above 0 in a `positive` coordinate: leave it out")
        return start_mixture.from_samples(chart.forward(torch.from_numpy(start.states))), None
    if isinstance(start, InheritedStart):
        if not chart.positive:
            return start.stand_in()
        if isinstance(own := start.density, LogMixture) and own.positive == chart.positive:
            return own.logs, start.tv_bound
    mixture, misfit = start_mixture.from_density(
        lambda size, generator: chart.forward(start.draw(size, generator)),
        lambda z: start.log_prob(chart.inverse(z).nan_to_num(1.0)) + chart.log_jacobian(z),
    )
    return mixture, min(misfit + _inherited(start), 1.0)


def _inherited(start: Density) -> float:
    return start.tv_bound if isinstance(start, InheritedStart) else 0.0


def _tamed(problem: Problem, chart: Logarithms) -> tuple[SDE, float]:
    """The SDE in logarithms, and what it costs to slow it where it is too fast."""
    sde, duration = InLogarithms(problem.sde, chart), problem.horizon - problem.start
    generator = stream(0, "slowing")
    first = chart.forward(chart.clamped(problem.initial.draw(_SLOWED_PATHS, generator), 1e-30))
    low = first[:64] - _FAR_DOWN * chart.mask(first)
    when = torch.linspace(problem.start, problem.horizon, len(low), dtype=torch.float64)
    near, far = (float(sde.diffusion(z, when).square().sum()) for z in (first[:64], low))
    if far <= max(2 * near, len(low) * _FASTEST[0] / duration):
        return sde, 0.0
    for fastest in _FASTEST:
        sde = replace(sde, fastest=fastest / duration)
        times = torch.linspace(problem.start, problem.horizon, 2 * fastest + 1, dtype=torch.float64)
        paths = zip(times, simulate(sde, first, times, independent_shocks(generator)), strict=True)
        lost = torch.stack([sde.slowing(z, at(z, float(t))).mean() for t, z in paths])
        # Once for the mass that lingers near zero, and once for the time that paths have lost.
        if (cost := 2 * float(lost[1:].view(16, -1).mean(1).max())) < _CHEAP:
            break
    if not cost < _DEAREST:
        raise InputError(
            "the paths reach 0 in a `positive` coordinate, or come too close for a density of its "
            "logarithm. Cox–Ingersoll–Ross needs 2κθ well above σ²: lower the noise, or shorten "
            "the horizon. Walls that reflect or absorb are not solved"
        )
    return sde, cost


@torch.no_grad()
def in_standard_form(problem: Problem) -> StandardForm:
    """It does not depend on a run's seed."""
    if problem.is_plain:
        return StandardForm(problem, problem, Reduction.plain(problem.horizon))
    chart, start, first = Logarithms(problem.positive or []), problem.initial, problem.start
    sde, slowed = _tamed(problem, chart) if chart.positive else (problem.sde, 0.0)
    reduction = Reduction(first, problem.horizon, first, first, chart.positive, slowed=slowed)
    if isinstance(start, Gaussian) and not start.is_smooth:

        def states(z: Particles) -> Particles:
            return chart.forward(chart.clamped(start.from_normals(z, stream(0)), 1e-30))

        duration = problem.horizon - first
        found = opening(sde, states, problem.names, first, duration, problem.breakpoints or ())
        initial: Density | None = found.gaussian
        offset, sound_from = first + found.delay, first + found.sound_from
        reduction = replace(reduction, offset=offset, sound_from=sound_from, moved=found.gap)
    elif (initial := _exactly(start, chart)) is None:
        initial, misfit = _stand_in(start, chart)
        reduction = replace(reduction, misfit=misfit, inherited=_inherited(start))
    assert initial is not None
    offset = reduction.offset
    stops = [time - offset for time in problem.breakpoints or () if time > offset]
    sde = Delayed(sde, offset) if offset else sde
    domain = problem.domain and chart.box(problem.domain, problem.dimension)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        solved = Problem(sde, initial, problem.horizon - offset, domain, breakpoints=stops or None)
    return StandardForm(problem, solved, reduction)
