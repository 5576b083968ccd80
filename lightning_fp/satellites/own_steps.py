"""A satellite's paths. Its flow sees to the drift over any span, so only noise asks for steps."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from lightning_fp.problems import path_checks
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import SDE
from lightning_fp.satellites.surrogate import interpolated_paths
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.forcing import Forcing, first_unresolved
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.pilot import MAX_STEPS, STEPS_PER_CELL, Pilot
from lightning_fp.simulation.stepping import Along, Stepping
from lightning_fp.support.errors import InputError

_TRUE_PATHS, _MOST_TRUE_PATHS, _CHECKED_PARTICLES = 512, 4096, 512
_WEIGHT_INTERVALS = 24


@dataclass(frozen=True)
class _SatelliteStepping(Stepping):
    # A user's own forces alone, so that gravity does not hide their flaws.
    users_part: SDE | None

    def inspect(self, nodes: Tensor, times: Tensor, clouds: Tensor) -> None:
        if self.users_part is None:
            return
        written, z = self.problem.sde.as_written(), clouds[:, :_CHECKED_PARTICLES]
        assert written.step is not None
        x = written.from_state(z, nodes[:, None].expand(z.shape[:-1]))
        path_checks.check_along_paths(self.users_part, times, x, self.problem.horizon)
        if (
            time := first_unresolved(self.users_part, self.clock, nodes, x, written.step)
        ) is not None:
            raise InputError(
                f"a force switches or changes too fast near t = {time:.6g} for an OrbitProblem, "
                "whose steps would pass over it. End the horizon before that, or write the problem "
                "as an Orbit in a Problem, which takes `breakpoints`"
            )


class RipplingStepping(_SatelliteStepping):
    """With noise, which ripples within each revolution."""

    @classmethod
    def of(cls, problem: Problem, users_part: SDE | None, ripple_time: float) -> Stepping:
        forcing = Forcing(Clock.suited_to(problem))
        steps = STEPS_PER_CELL * forcing.clock.cells
        while forcing.clock.grid(steps).diff().max() > ripple_time:
            if (steps := 2 * steps) > MAX_STEPS:
                raise InputError(f"noise needs more than {MAX_STEPS} steps: shorten the horizon")
        return cls(problem, forcing, steps, Pilot(problem, forcing, steps).strength, users_part)

    def frame(self, centres: Tensor, scales: Tensor) -> Frame:
        """The ripples are real, so they get all the knots that the frames can carry."""
        pieces = len(centres) // 2 if self.clock.marks else 2 * len(centres) // 3
        return Frame.fitted(self.clock, centres, scales, pieces)


class ExactStepping(_SatelliteStepping):
    """Without noise. More steps would gain nothing, and a path is costly."""

    @classmethod
    def of(cls, problem: Problem, users_part: SDE | None) -> Stepping:
        clock = Clock.suited_to(problem)
        return cls(problem, Forcing(clock), STEPS_PER_CELL * clock.cells, 0.0, users_part)

    @property
    def fewest_steps(self) -> int:
        return 2

    def grid(self, at_least: int = 1) -> Tensor:
        return self.clock.grid(self.steps)

    def through(self, times: Tensor) -> Tensor:
        return times.unique()

    def nested_grids(self, time: float, refinement: int) -> list[Tensor]:
        """A stop moves all the integrator's nodes, so the two differ by its error."""
        shares = [0.0, 1.0], [0.0, 0.37, 1.0]
        return [(time * torch.tensor(one, dtype=torch.float64)).unique() for one in shares]

    def cloud(self, frame: Frame, size: int, generator: torch.Generator) -> Tensor:
        return self.flown(frame, self.problem.initial.draw(size, generator), self.times)

    def arrivals(self, frame: Frame, size: int, generator: torch.Generator) -> Tensor:
        return frame.decode(self.times[-1:], self.cloud(frame, size, generator)[-1:])[0]

    def flown(self, frame: Frame, x: Tensor, times: Tensor) -> Tensor:
        """Interpolated between a few true paths. Where that fails, some are left out."""
        if len(x) <= _TRUE_PATHS:
            return super().flown(frame, x, times)
        known = super().flown(frame, x[:: len(x) // _TRUE_PATHS], times)
        paths = interpolated_paths(known, frame.encode(times[:1], x[None])[0])
        if paths is None:
            return super().flown(frame, x[:: max(len(x) // _MOST_TRUE_PATHS, 1)], times)
        return paths

    @property
    def weight_times(self) -> Tensor:
        return self.clock.grid(-(-_WEIGHT_INTERVALS // self.clock.cells) * self.clock.cells)

    def least_weights(
        self,
        log_density: Along,
        residual: Along,
        clock: Clock,
        size: int,
        generator: torch.Generator,
    ) -> Iterator[Tensor]:
        """ρ = d log p̂/dt + ∇·f along a path, so ∫ρ needs no sum that ripples would alias."""
        flow, times = self.problem.sde.make_flow(), self.weight_times
        x = self.problem.initial.draw(size, generator)
        carried = -self.problem.initial.log_prob(x)
        yield (before := log_density(times[0], x) + carried)
        for start, end in pairwise(times):
            x, expansion = flow.carry_with_volume(x, float(start), float(end))
            carried += expansion
            after = log_density(end, x) + carried
            yield before.minimum(after)
            before = after
