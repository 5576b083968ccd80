"""The steps of a problem's paths, and every way of walking them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

import torch
from torch import Tensor

from lightning_fp.problems import path_checks
from lightning_fp.problems.flows import just_inside
from lightning_fp.problems.problem import Problem
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.forcing import Forcing
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.paths import independent_shocks, simulate

_FAINT_NOISE = 5e-5
_LEAST_STEPS, _MOST_SNAPSHOTS, _WEIGHT_INTERVALS = 64, 256, 64

# One time and the states (N, n) → (N,)
Along = Callable[[Tensor, Tensor], Tensor]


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

    @property
    def clock(self) -> Clock:
        return self.forcing.clock

    @property
    def noise_is_faint(self) -> bool:
        """Whether training may ignore the noise. ε(t) and the references never do."""
        return self.noise_strength < _FAINT_NOISE

    @property
    def fewest_steps(self) -> int:
        """For a path that is wanted only at its end."""
        return self.steps

    def grid(self, at_least: int = 1) -> Tensor:
        return self.clock.grid(max(self.steps, at_least))

    @property
    def times(self) -> Tensor:
        """Those of the survey and of clouds."""
        return self.grid(_LEAST_STEPS)

    def through(self, times: Tensor) -> Tensor:
        """The nodes of paths that are wanted at these times."""
        return torch.cat([self.times, times]).unique()

    def frame(self, centres: Tensor, scales: Tensor) -> Frame:
        """Through the particles' means and roots of covariance at `times`."""
        return Frame.through(self.clock, centres, scales, self.forcing.pieces)

    def inspect(self, nodes: Tensor, times: Tensor, clouds: Tensor) -> None:
        """Checks the SDE on particles (M, P, n) from the times `nodes`, at `times` just after."""
        path_checks.check_along_paths(self.problem.sde, times, clouds, self.problem.horizon)

    def paths(self, size: int, times: Tensor, generator: torch.Generator) -> Iterator[Tensor]:
        """Fresh, independent paths at each of `times`, which start at 0."""
        first = self.problem.initial.draw(size, generator)
        return simulate(self.problem.sde, first, times, independent_shocks(generator))

    def _snapshots(self, frame: Frame, times: Tensor, states: Iterator[Tensor]) -> Tensor:
        stride = max((len(self.times) - 1) // _MOST_SNAPSHOTS, 1)
        pairs = islice(zip(times, states, strict=True), 0, None, stride)
        return torch.cat([frame.encode(t[None], x[None]).float() for t, x in pairs])

    def cloud(self, frame: Frame, size: int, generator: torch.Generator) -> Tensor:
        """Latent snapshots of fresh paths. They are locations to train on, and may be rough."""
        return self._snapshots(frame, self.times, self.paths(size, self.times, generator))

    def arrivals(self, frame: Frame, size: int, generator: torch.Generator) -> Tensor:
        """Such locations at the horizon, as states."""
        *_, last = self.paths(size, self.grid(), generator)
        return last

    def flown(self, frame: Frame, x: Tensor, times: Tensor) -> Tensor:
        """Latent snapshots of the noiseless paths from x, along `times` in either order."""

        def walk(x: Tensor) -> Iterator[Tensor]:
            yield x
            for start, end in pairwise(times.tolist()):
                yield (x := flow.carry(x, start, end))

        flow = self.problem.sde.make_flow()
        return self._snapshots(frame, times, walk(x))

    @property
    def weight_times(self) -> Tensor:
        return self.clock.grid(_WEIGHT_INTERVALS)

    def least_weights(
        self,
        log_density: Along,
        residual: Along,
        clock: Clock,
        size: int,
        generator: torch.Generator,
    ) -> Iterator[Tensor]:
        """log W = log(p̂/p₀)(X₀) + ∫ρ on fresh paths: at 0, then its least between `weight_times`.

        `residual` gives ρ for a unit of τ on `clock`.
        """
        times = self.grid(_WEIGHT_INTERVALS if self.noise_is_faint else 2 * _WEIGHT_INTERVALS)
        stride, taus = (len(times) - 1) // _WEIGHT_INTERVALS, clock.tau(times)
        states, fresh_starts = self.paths(size, times, generator), {0.0, *self.clock.breakpoints}
        last = next(states)
        yield (log_weight := log_density(times[0], last) - self.problem.initial.log_prob(last))
        lowest = log_weight
        for step, x in enumerate(states, 1):
            start, end = times[step - 1 : step + 1].tolist()
            early, late = times.new_tensor(just_inside(start, end))
            if start in fresh_starts:
                before = residual(early, last)
            after, duration, last = residual(late, x), taus[step] - taus[step - 1], x
            # The least W may lie between two steps, where ρ changes sign.
            dip = before.clamp_max(0).square() / (after - before).abs().clamp_min(1e-300) / 2
            inside = log_weight - torch.where(after > 0, dip, 0.0) * duration
            log_weight, before = log_weight + (before + after) / 2 * duration, after
            lowest = lowest.minimum(inside).minimum(log_weight)
            if not step % stride:
                yield lowest
                lowest = log_weight
