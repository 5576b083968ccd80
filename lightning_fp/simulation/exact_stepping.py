"""Steps for a `Flow` that sees to the drift over any span, so that only noise asks for any."""

from collections.abc import Iterable, Iterator

import torch

from lightning_fp.errors import InputError
from lightning_fp.numerics.polynomial_flow import PolynomialFlow, monomials
from lightning_fp.problems.problem import Problem
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.forcing import Forcing
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.paths import flown
from lightning_fp.simulation.step_size import MAX_STEPS, STEPS_PER_CELL, StepTrial
from lightning_fp.simulation.stepping import AlongPaths, PathCheck, Stepping
from lightning_fp.tensors import Matrices, Matrix, Particles, Times, Vector

# A cubic is fitted to the first, six for each of its terms in six dimensions. Where it is further
# than this many σ from them, the second are flown.
_TRUE_PATHS, _MOST_TRUE_PATHS, _LARGEST_MISFIT = 512, 4096, 0.02
_WEIGHT_INTERVALS = 24  # A budget: ε is found at their ends, and each costs a flight of all paths.


class BoundedStepping(Stepping):
    """With noise, in steps no longer than the flow's `longest_step`."""

    @classmethod
    def of(cls, problem: Problem, own_check: PathCheck) -> Stepping:
        forcing = Forcing(Clock.suited_to(problem))
        steps = STEPS_PER_CELL * forcing.clock.cells
        while forcing.clock.grid(steps).diff().max() > problem.sde.make_flow().longest_step:
            if (steps := 2 * steps) > MAX_STEPS:
                raise InputError(f"noise needs more than {MAX_STEPS} steps: shorten the horizon")
        return cls(problem, forcing, steps, StepTrial(problem, forcing, steps).strength, own_check)

    def frame(self, centres: Matrix, scales: Matrices) -> Frame:
        """The oscillations are real, so they get all the knots that the frames can carry."""
        pieces = len(centres) // 2 if self.clock.marks else 2 * len(centres) // 3
        return Frame.fitted(self.clock, centres, scales, pieces)


class ExactStepping(Stepping):
    """Without noise. More steps would gain nothing, and a path is costly."""

    @classmethod
    def of(cls, problem: Problem, own_check: PathCheck) -> Stepping:
        clock = Clock.suited_to(problem)
        return cls(problem, Forcing(clock), STEPS_PER_CELL * clock.cells, 0.0, own_check)

    @property
    def fewest_steps(self) -> int:
        return 2

    def grid(self, at_least: int = 1) -> Vector:
        return self.clock.grid(self.steps)

    def through(self, times: Times) -> Vector:
        return times.unique()

    def nested_grids(self, time: float, refinement: int) -> list[Vector]:
        """A stop moves all the integrator's nodes, so the two differ by its error."""
        shares = [0.0, 1.0], [0.0, 0.37, 1.0]
        return [(time * torch.tensor(one, dtype=torch.float64)).unique() for one in shares]

    def cloud(self, frame: Frame, size: int, generator: torch.Generator) -> Matrices:
        return self.flown(frame, self.problem.initial.draw(size, generator), self.times)

    def arrivals(self, frame: Frame, size: int, generator: torch.Generator) -> Matrix:
        return frame.decode(self.times[-1:], self.cloud(frame, size, generator)[-1:])[0]

    def flown(self, frame: Frame, x: Particles, times: Vector) -> Matrices:
        """Interpolated between a few true paths. Where that fails, some are left out."""
        if len(x) <= _TRUE_PATHS:
            return super().flown(frame, x, times)
        known = super().flown(frame, x[:: len(x) // _TRUE_PATHS], times)
        cubic = PolynomialFlow.fitted(monomials(x.shape[1], 3), known[0], known)
        if (cubic(known[0]) - known).abs().max() < _LARGEST_MISFIT:
            return cubic(frame.encode(times[:1], x[None])[0]).float()
        return super().flown(frame, x[:: max(len(x) // _MOST_TRUE_PATHS, 1)], times)

    @property
    def weight_times(self) -> Vector:
        return self.clock.grid(-(-_WEIGHT_INTERVALS // self.clock.cells) * self.clock.cells)

    def least_weights(
        self,
        density: AlongPaths,
        size: int,
        generator: torch.Generator,
    ) -> Iterator[Vector]:
        """ρ = d log p̂/dt + ∇·f along a path, so ∫ρ needs no sum that oscillations would alias."""
        flow, times = self.problem.sde.make_flow(), self.weight_times
        first = self.problem.initial.draw(size, generator)
        log_start = self.problem.initial.log_prob(first)
        paths = zip(times, flown(flow.carry_with_volume, first, times), strict=True)
        return least_at_ends(
            density.log_density(t, x) + (volume - log_start) for t, (x, volume) in paths
        )


def least_at_ends(log_weights: Iterable[Vector]) -> Iterator[Vector]:
    """The first, and then the lesser of each and the one before it."""
    before = None
    for after in log_weights:
        yield after if before is None else after.minimum(before)
        before = after
