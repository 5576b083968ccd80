"""How many steps a problem's paths need."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from lightning_fp.errors import InputError
from lightning_fp.problems.clock import Clock
from lightning_fp.problems.frame import whitening_factor
from lightning_fp.problems.paths import at, flow, independent_shocks, simulate
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import RipplingSDE, noise_matrix
from lightning_fp.randomness import stream

_PILOT_PATHS = 512
_STEP_CHOICES = [2**power for power in range(4, 14)]
# In standard deviations of the state, summed over the horizon.
_DRIFT_TOLERANCE = 2e-5
_FAINT_NOISE = 5e-5
# The share of the state's variance that noise may add in one step, and the steps that may cost.
_NOISE_PER_STEP, _MOST_NOISE_STEPS = 0.03, 1024


@dataclass(frozen=True)
class Resolution:
    """Steps evenly spaced on `clock`, and the variance that noise adds in units of the state's."""

    clock: Clock
    steps: int
    noise_strength: float
    # Whether paths are exact at any step, so that more steps would gain nothing.
    exact: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "Resolution":
        """Doubles the steps until a few pilot paths are resolved."""
        clock = Clock.suited_to(problem)
        if isinstance(problem.sde, RipplingSDE):
            return cls._rippling(problem, clock, problem.sde.ripple_time)
        for steps in _STEP_CHOICES:
            try:
                error, strength = _pilot(problem, clock.grid(steps))
            except InputError:
                # Steps that are too long can overflow too, so only a lasting failure counts.
                if steps >= 2048:
                    raise
                continue
            noise_resolved = steps >= min(strength / _NOISE_PER_STEP, _MOST_NOISE_STEPS)
            if error < _DRIFT_TOLERANCE * (1 + 100 * strength) and noise_resolved:
                return cls(clock, steps, strength)
        raise InputError(
            f"the dynamics are too stiff or too rough for {_STEP_CHOICES[-1]} steps: "
            "shorten the horizon or smooth the drift"
        )

    @classmethod
    def _rippling(cls, problem: Problem, clock: Clock, ripple_time: float) -> "Resolution":
        """The SDE sees to its drift, so only its noise asks for steps."""
        x = problem.initial.draw(1, stream(0, "pilot"))
        if not noise_matrix(problem.sde, x, at(x, 0.0)).numel():
            return cls(clock, _STEP_CHOICES[0], 0.0, exact=True)
        for steps in _STEP_CHOICES:
            if clock.grid(steps).diff().max() <= ripple_time:
                return cls(clock, steps, _pilot(problem, clock.grid(steps))[1])
        raise InputError(f"noise needs more than {_STEP_CHOICES[-1]} steps: shorten the horizon")

    @property
    def noise_is_faint(self) -> bool:
        """Whether training may ignore the noise. ε(t) and the references never do."""
        return self.noise_strength < _FAINT_NOISE

    def grid(self, at_least: int = 1) -> Tensor:
        return self.clock.grid(self.steps if self.exact else max(self.steps, at_least))


def _pilot(problem: Problem, times: Tensor) -> tuple[float, float]:
    sde, generator = problem.sde, stream(0, "pilot")
    first = problem.initial.draw(_PILOT_PATHS, generator)
    states = list(simulate(sde, first, times, independent_shocks(generator)))
    stride = max(len(times) // 128, 1)
    error = strength = 0.0
    for x, (start, end) in list(zip(states, pairwise(times.tolist()), strict=False))[::stride]:
        middle = (start + end) / 2
        gap = flow(sde, x, start, end) - flow(sde, flow(sde, x, start, middle), middle, end)
        whiten = torch.linalg.inv(whitening_factor(x))
        error += stride * float((gap @ whiten.T).square().sum(1).mean().sqrt())
        noise = whiten @ noise_matrix(sde, x, at(x, start))
        strength += stride * (end - start) * float(noise.square().sum((1, 2)).mean())
    return error, strength
