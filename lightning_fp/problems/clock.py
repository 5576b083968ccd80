"""Normalised time."""

import math
from dataclasses import dataclass

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.nn.functional import softplus

from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import noise_matrix

_KNEE = 0.35
_SHARPNESS_RANGE = (1e-3, 40.0)


@dataclass(frozen=True)
class Clock:
    """Maps τ in [0, 1] to t in [0, horizon]: exponentially at first, then linearly.

    Noise widens a narrow initial density as √t, so its first instants need as much attention as
    all the rest. A sharpness of 0 gives t = horizon · τ.
    """

    horizon: float
    sharpness: float = 0.0

    @classmethod
    def suited_to(cls, problem: Problem) -> "Clock":
        """The clock whose exponential part starts at the time noise takes to double a variance."""
        mixture = problem.initial.as_mixture()
        means = torch.from_numpy(mixture.means)
        noise = noise_matrix(problem.sde, means, means.new_zeros(len(means)))
        white = torch.linalg.solve_triangular(torch.from_numpy(mixture.factors), noise, upper=False)
        doublings = problem.horizon * float(white.square().sum((1, 2)).max())
        if not doublings > 1:
            return cls(problem.horizon)

        def excess(sharpness: float) -> float:
            offset, span = cls(1.0, sharpness)._offset_and_span()
            return span / offset - doublings

        low, high = _SHARPNESS_RANGE
        return cls(problem.horizon, high if excess(high) < 0 else brentq(excess, low, high))

    def _offset_and_span(self) -> tuple[float, float]:
        start, end = (math.log1p(math.exp(self.sharpness * (tau - _KNEE))) for tau in (0, 1))
        return start, end - start

    def time(self, tau: Tensor) -> Tensor:
        if not self.sharpness:
            return self.horizon * tau
        offset, span = self._offset_and_span()
        raised = softplus(self.sharpness * (tau - _KNEE), threshold=50)
        return self.horizon * ((raised - offset) / span).clamp(0, 1)

    def rate(self, tau: Tensor) -> Tensor:
        """dt/dτ."""
        if not self.sharpness:
            return torch.full_like(tau, self.horizon)
        scale = self.horizon * self.sharpness / self._offset_and_span()[1]
        return scale * torch.sigmoid(self.sharpness * (tau - _KNEE))

    def tau(self, time: Tensor) -> Tensor:
        if not self.sharpness:
            return time / self.horizon
        offset, span = self._offset_and_span()
        return _KNEE + (offset + span * time / self.horizon).expm1().log() / self.sharpness

    def tau_of(self, time: float) -> float:
        """`tau` of one number, without torch's overhead."""
        if not self.sharpness:
            return time / self.horizon
        offset, span = self._offset_and_span()
        return _KNEE + math.log(math.expm1(offset + span * time / self.horizon)) / self.sharpness

    def grid(self, steps: int) -> Tensor:
        """steps + 1 times from 0 to the horizon, evenly spaced in τ."""
        times = self.time(torch.linspace(0, 1, steps + 1, dtype=torch.float64))
        times[0], times[-1] = 0.0, self.horizon
        return times
