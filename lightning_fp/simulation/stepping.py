"""The steps of a problem's paths, and every way of walking them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, islice, pairwise

import torch
from torch import Tensor

from lightning_fp.numerics.integrators import just_inside
from lightning_fp.numerics.randomness import stream
from lightning_fp.problems import path_checks
from lightning_fp.problems.coefficients import at, numbers_per_point
from lightning_fp.problems.dependence import reads_state
from lightning_fp.problems.noise import is_wide, points_at_once
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.whitened_coefficients import known
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.forcing import Forcing
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.paths import carried, independent_shocks, simulate
from lightning_fp.tensors import (
    Matrices,
    Matrix,
    Particles,
    ParticleValues,
    SliceStates,
    Times,
    Vector,
)

_FAINT_NOISE = 5e-5  # A share of the variance that moves less mass than ε can resolve.
STRONG_NOISE = 0.1  # Noise that adds this share of the variance scatters groups of particles.
# Steps of a path, a limit on memory for the cloud, and the intervals at whose ends ε is found.
_LEAST_STEPS, _MOST_SNAPSHOTS, _WEIGHT_INTERVALS = 64, 256, 64
_FEWEST_NESTED = 8  # Steps up to an early time, so that two grids can show their order.
# What a spike in one value of ρ may add to log W. (1 − W)₊ then counts nearly 90 % of it.
_MOST_SPIKE = 0.25
# Budgets: the paths that look for spikes, in few dimensions and in many.
_SPIKE_PATHS, _WIDE_SPIKE_PATHS = 256, 64

_POINTS_AT_ONCE = 2**14  # A limit on memory.
# log p̂ takes one time and the states (N, n). ρ takes times (M,) and the states (M, N, n).
Along = Callable[[Tensor, Tensor], Tensor]
# The stepping, and then the arguments of its `inspect`.
PathCheck = Callable[["Stepping", Tensor, Tensor, Tensor], None]


@dataclass(frozen=True)
class AlongPaths:
    """A density as paths ask for it. `residual` gives ρ for a unit of τ on `clock`."""

    log_density: Along
    residual: Along
    clock: Clock
    # ρ may be that of a function f which p̂ cuts off and scales. This is log(p̂/f).
    log_factor: Along


@dataclass(frozen=True)
class Stepping:
    """Steps evenly spaced on `clock`, and the variance that noise adds in units of the state's.

    These are Runge–Kutta steps, which must be short. A `Flow` whose paths are exact or costly
    brings a subclass, so that nothing that uses paths has to ask which kind it has.
    """

    problem: Problem
    forcing: Forcing
    steps: int
    noise_strength: float
    # In place of the usual checks along paths, where the SDE's values are not the user's own code.
    own_check: PathCheck | None = None
    # The steps from one value of ρ to the next, in each interval of ε(t). By default 1.
    strides: tuple[int, ...] | None = field(default=None, kw_only=True)

    @property
    def clock(self) -> Clock:
        return self.forcing.clock

    @property
    def jumps(self) -> Sequence[float]:
        """The times at which the SDE may jump."""
        return self.clock.breakpoints

    @property
    def noise_is_faint(self) -> bool:
        """Whether training may ignore the noise. ε(t) and the references never do."""
        return self.noise_strength < _FAINT_NOISE

    @property
    def oscillation(self) -> float:
        """In standard deviations, how far paths swing about those of `training_sde`."""
        return 0.0

    @property
    def training_sde(self) -> SDE:
        """What training takes the operator from. ε(t) and the references take the true one."""
        return self.problem.sde

    @property
    def fewest_steps(self) -> int:
        """For a path that is wanted only at its end."""
        return self.steps

    def grid(self, at_least: int = 1) -> Vector:
        return self.clock.grid(max(self.steps, at_least))

    @property
    def times(self) -> Vector:
        """Those of the pilot run and of clouds."""
        return self.grid(_LEAST_STEPS)

    def through(self, times: Times) -> Vector:
        """The nodes of paths that are wanted at these times."""
        return torch.cat([self.times, times]).unique()

    @cached_property
    def noise_is_additive(self) -> bool:
        """Whether g is certain to be the same at every state."""
        sde, x = self.problem.sde, self.problem.initial.draw(1, stream(0, "pilot"))
        has_slopes = isinstance(sde.make_flow().noise_terms(x, at(x, 0.0))[1], Tensor)
        return not (has_slopes or reads_state(sde.diffusion, x, at(x, 0.0)))

    @property
    def noise_columns(self) -> int:
        x = self.problem.initial.draw(1, stream(0, "pilot"))
        return self.problem.sde.diffusion(x, at(x, 0.0)).shape[-1]

    def nested_grids(self, time: float, refinement: int) -> list[Vector]:
        """A coarse and a fine grid from 0 to `time`. The first has four times the other's error."""
        share = max(self.clock.tau_of(time), 1e-9)
        least = self.steps // 4, self.forcing.pieces, self.clock.cells
        steps = max(*least, 2 ** math.ceil(math.log2(_FEWEST_NESTED / share)))
        size = math.ceil(share * steps)
        nodes = self.clock.time(torch.arange(size).double() / steps)
        for mark, stop in zip(self.clock.marks, self.clock.breakpoints, strict=True):
            nodes[round(mark * steps) :][:1] = stop
        nodes = torch.cat([nodes[1:][nodes[1:] < time], nodes.new_tensor([0.0, time])]).unique()
        # A rare path goes furthest out at its end, where the drift is steepest.
        for last in (size // 8, size // 8):
            nodes = torch.cat([nodes[: -last - 1], subdivided(nodes[-last - 1 :], 2)])
        coarse = subdivided(nodes, 2**refinement)
        # Several columns of noise that depend on the state leave an error of the first order.
        second_order = self.noise_is_additive or self.noise_columns == 1
        return [coarse, subdivided(coarse, 2 if second_order else 4)]

    def frame(self, centres: Matrix, scales: Matrices) -> Frame:
        """Through the particles' means and roots of covariance at `times`."""
        return Frame.through(self.clock, centres, scales, self.forcing.pieces)

    def inspect(self, nodes: Vector, times: Times, clouds: SliceStates) -> None:
        """Checks the SDE on particles (M, P, n) from the times `nodes`, at `times` just after."""
        if self.own_check:
            return self.own_check(self, nodes, times, clouds)
        path_checks.check_along_paths(self.problem.sde, times, clouds, self.problem.horizon)

    def paths(self, size: int, times: Times, generator: torch.Generator) -> Iterator[Particles]:
        """Fresh, independent paths at each of `times`, which start at 0."""
        first = self.problem.initial.draw(size, generator)
        return simulate(self.problem.sde, first, times, independent_shocks(generator))

    def _snapshots(self, frame: Frame, times: Times, states: Iterator[Particles]) -> Matrices:
        stride = max((len(self.times) - 1) // _MOST_SNAPSHOTS, 1)
        pairs = islice(zip(times, states, strict=True), 0, None, stride)
        return torch.cat([frame.encode(t[None], x[None]).float() for t, x in pairs])

    def cloud(self, frame: Frame, size: int, generator: torch.Generator) -> SliceStates:
        """Latent snapshots of fresh paths. They are locations to train on, and may be rough."""
        return self._snapshots(frame, self.times, self.paths(size, self.times, generator))

    def arrivals(self, frame: Frame, size: int, generator: torch.Generator) -> Particles:
        """Such locations at the horizon, as states."""
        *_, last = self.paths(size, self.grid(), generator)
        return last

    def flown(self, frame: Frame, x: Particles, times: Vector) -> Matrices:
        """Latent snapshots of the noiseless paths from x, along `times` in either order."""

        return self._snapshots(frame, times, carried(self.problem.sde.make_flow().carry, x, times))

    @property
    def weight_times(self) -> Vector:
        return self.clock.grid(_WEIGHT_INTERVALS)

    @cached_property
    @torch.no_grad()
    def _steepest_spike(self) -> float:
        """The most by which the decay on a path stands out from the steps around it, in τ.

        A thin feature of the SDE gives ρ such spikes, however smooth the density is.
        """
        sde, times, n = self.problem.sde, self.times, self.problem.dimension
        size = _WIDE_SPIKE_PATHS if is_wide(n) else _SPIKE_PATHS
        states = torch.stack([*self.paths(size, times, stream(0, "spikes"))])
        x, flow = states[0, :2], sde.make_flow()
        rows = max(points_at_once(n, max(numbers_per_point(sde, x, at(x, 0.0)), n)) // size, 1)
        parts = zip(states.split(rows), times.split(rows), strict=True)
        decay = torch.cat([flow.coefficients(x, at(x, t))[2] for x, t in parts])
        spikes = known(decay.diff(2, 0)).abs() / 2 * self.clock.pace(times[1:-1])[:, None]
        return float(spikes.max())

    def resolving(self, times: Times) -> "Stepping":
        """For a costly residual, which needs values only as dense as those times."""
        spacings = self.clock.tau(times).diff()
        starts = torch.bucketize(self.weight_times, times[1:-1]).tolist()
        finest = torch.stack([spacings[a : b + 1].min() for a, b in pairwise(starts)])
        needed = (1 / (_WEIGHT_INTERVALS * finest)).log2().round().clamp_min(0).exp2()
        steps = max(self.steps, int(needed.max()) * _WEIGHT_INTERVALS, 2 * _WEIGHT_INTERVALS)
        # The SDE itself may change faster in time than the model has followed.
        if self.forcing.pieces or self.jumps or steps & (steps - 1):
            return replace(self, steps=steps)
        # A few paths would take a spike for far too long, and all others would miss it.
        for_spikes = max(self._steepest_spike / _MOST_SPIKE / _WEIGHT_INTERVALS, 1.0)
        needed = needed.clamp_min(2 ** math.ceil(math.log2(for_spikes)))
        strides = (steps / _WEIGHT_INTERVALS / needed).clamp_min(1).long().tolist()
        return replace(self, steps=steps, strides=tuple(strides))

    def least_weights(
        self,
        density: AlongPaths,
        size: int,
        generator: torch.Generator,
    ) -> Iterator[Vector]:
        """log W on fresh paths: at 0, and then its least between `weight_times`."""
        times = self.grid(_WEIGHT_INTERVALS if self.noise_is_faint else 2 * _WEIGHT_INTERVALS)
        stride, lowest = (len(times) - 1) // _WEIGHT_INTERVALS, torch.tensor(math.inf)
        each = self.strides or (1,) * _WEIGHT_INTERVALS
        steps = [k * stride + j for k, one in enumerate(each) for j in range(0, stride, one)]
        steps.append(len(times) - 1)
        places = steps if self.strides else None
        paths = self.weighted_paths(density, times, size, generator, places)
        for step, (_, log_weight, least) in zip(steps, paths, strict=False):
            lowest = least.minimum(lowest)
            if not step % stride:
                yield lowest
                lowest = log_weight

    def weighted_paths(
        self,
        density: AlongPaths,
        times: Times,
        size: int,
        generator: torch.Generator,
        places: Sequence[int] | None = None,
    ) -> Iterator[tuple[Particles, ParticleValues, ParticleValues]]:
        """At each time: the states, log W = log(p̂/p₀)(X₀) + ∫ρ, and its least in the last step.

        With `places`, the paths take every step, and the rest is done at those of the times alone.
        """
        states = self.paths(size, times, generator)
        if places is not None:
            is_kept = torch.isin(torch.arange(len(times)), torch.tensor(places))
            states, times = compress(states, is_kept.tolist()), times[is_kept]
        fresh_starts = {0.0, *self.clock.breakpoints}
        taus = density.clock.tau(times)
        last = next(states)
        log_weight = density.log_density(times[0], last) - self.problem.initial.log_prob(last)
        yield last, log_weight, log_weight
        factor = density.log_factor(times[0], last)
        inside = times.new_tensor([just_inside(*step) for step in pairwise(times.tolist())])
        # A call costs as much as thousands of points, so few paths are taken many steps at once.
        for steps in torch.arange(len(inside)).split(max(_POINTS_AT_ONCE // size, 1)):
            ends = torch.stack([*islice(states, len(steps))])
            rates = density.residual(inside[steps, 1], ends)
            for step, x, after in zip(steps.tolist(), ends, rates, strict=True):
                if float(times[step]) in fresh_starts:
                    before = density.residual(inside[step, :1], last[None])[0]
                duration = taus[step + 1] - taus[step]
                # The least W may lie between two steps, where ρ changes sign.
                dip = before.clamp_max(0).square() / (after - before).abs().clamp_min(1e-300) / 2
                least = log_weight - torch.where(after > 0, dip, 0.0) * duration
                later_factor = density.log_factor(times[step + 1], x)
                log_weight = log_weight + (before + after) / 2 * duration + (later_factor - factor)
                yield x, log_weight, least.minimum(log_weight)
                last = x
                before = after
                factor = later_factor


def subdivided(nodes: Vector, parts: int) -> Vector:
    inner = nodes[:-1, None] + nodes.diff()[:, None] * torch.arange(parts) / parts
    return torch.cat([inner.flatten(), nodes[-1:]])
