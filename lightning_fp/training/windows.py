"""The batches of a `LogDensity`: particles that move on by one window of time for each step."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch

from lightning_fp.models.log_density import LogDensity
from lightning_fp.models.ordered_axes import Motion, OrderedAxes
from lightning_fp.numerics.integrators import just_inside
from lightning_fp.numerics.randomness import stream
from lightning_fp.problems.coefficients import at, numbers_per_point
from lightning_fp.problems.densities import Density, GaussianMixture, gaussian_of
from lightning_fp.problems.noise import points_at_once
from lightning_fp.simulation.paths import advance, independent_shocks
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import slices_anywhere
from lightning_fp.tensors import Particles, Times, Vector

# Particles only mark where the mass is, so their steps may be this many times the pilot run's.
_ROUGHER = 4


@dataclass(frozen=True)
class Window:
    """For each branch, the operator on its particles at the start of a window, in parts."""

    number: int
    motions: list[list[Motion]]
    # In the first window, the log density of the start at those points, if it is no Gaussian.
    starts: list[Vector] | None = None


class MovingParticles:
    """A rank's share of the particles. They depend only on the key, so a run can resume."""

    def __init__(
        self, model: LogDensity, pilot: PilotRun, size: int, key: tuple[int | str, ...], seed: int
    ) -> None:
        self._branches = model.branches
        self._parents = model.terms.parents
        self._sde = pilot.stepping.training_sde
        self._initial = pilot.problem.initial
        self._parts = math.ceil(pilot.stepping.steps / (_ROUGHER * model.windows))
        self._times = model.clock.grid(model.windows * self._parts).tolist()
        generator = stream(seed, "windows", *key)
        self._shocks = independent_shocks(generator)
        self._states = [start.draw(size, generator) for start in self._starts()]
        self._number = 0
        x = self._states[0][:2]
        columns = numbers_per_point(self._sde, x, at(x, 0.0))
        self._at_once = max(points_at_once(model.dimension, columns), 256)

    def _starts(self) -> list[Density]:
        if len(self._branches) == 1:
            return [self._initial]
        mixture = self._initial.as_mixture()
        return [*map(gaussian_of, mixture.means, mixture.factors)]

    def _move_on(self) -> None:
        times = self._times[self._number * self._parts :][: self._parts + 1]
        for start, end in pairwise(times):
            self._states = [advance(self._sde, x, start, end, self._shocks) for x in self._states]
        self._number += 1

    @torch.no_grad()
    def window(self, number: int, device: torch.device) -> Window:
        """The windows must be asked for in order."""
        while self._number < number:
            self._move_on()
        start, end = self._times[number * self._parts :][:2]
        time = torch.tensor([just_inside(start, end)[0]], dtype=torch.float64)
        motions = [
            [self._motion(branch, time, part).to(device) for part in x.split(self._at_once)]
            for branch, x in zip(self._branches, self._states, strict=True)
        ]
        if number or isinstance(self._initial, GaussianMixture):
            return Window(number, motions)
        starts = [self._log_start(k, time).float().to(device) for k in range(len(motions))]
        return Window(number, motions, starts)

    def _motion(self, branch: OrderedAxes, time: Times, x: Particles) -> Motion:
        one = slices_anywhere(self._sde, time, x[None])
        return branch.motion(one, self._parents)[1]

    def _log_start(self, k: int, time: Times) -> Vector:
        """Of branch k: the start's share that the k-th Gaussian of its mixture accounts for."""
        x = self._states[k]
        logs = self._initial.log_prob(x) + self._branches[k].at(time, 0).log_volume
        if len(self._branches) == 1:
            return logs
        return logs + self._starts()[k].log_prob(x) - self._initial.as_mixture().log_prob(x)
