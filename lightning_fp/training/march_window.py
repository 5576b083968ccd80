"""Fits the mixture at the end of one window of a march, by Gauss–Newton steps on the residual."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch

from lightning_fp.numerics.gaussian_sums import GaussianSum, Sample, sobol_points
from lightning_fp.numerics.integrators import just_inside
from lightning_fp.numerics.normal_equations import NormalEquations
from lightning_fp.problems.coefficients import at, noise_matrix
from lightning_fp.problems.sde import SDE
from lightning_fp.simulation.frame import Frame
from lightning_fp.tensors import Mask, Matrix, Vector
from lightning_fp.training.linearised_residual import LinearisedResidual
from lightning_fp.training.march_history import ORDER, History, RateRule

# Many moves of the components leave the density as it is, and three penalties keep such moves
# smooth. Ten times more doubles the residual, and ten times less is unstable.
_ROUGHNESS = 6e-5  # On the second and the third differences in time.
_SPEED = 4e-6  # On the first difference of a mean or a shape.
_GROWTH = 1e-4  # On that of a weight, so that components travel with their mass.
# Where noise is quicker than a window, components drift apart unless the penalty on the second
# difference is this many times larger.
_STIFF_BRAKE = 4.0
# In σ, the moves from the extrapolation up to which one linearisation holds.
_USUAL_MOVE = 0.014
_LARGEST_MOVE = 0.45
# The extrapolation's residual over the fit's, at which the cubic errs about as much as the fit.
_EXTRAPOLATION = 8.0


@dataclass(frozen=True)
class Window:
    """The fit at a window's end.

    Attributes:
        residuals: D[p̂]/p̂ at the points of `sample`.
        mean_residual: The mean of their absolute values under p̂.
        excess: Above 1 where the window should have been shorter. It goes as the length cubed.
    """

    start: float
    end: float
    mixture: GaussianSum
    sample: Sample
    residuals: Vector
    mean_residual: float
    excess: float
    equations: NormalEquations

    @property
    def length(self) -> float:
        return self.end - self.start


class _Penalty(NamedTuple):
    """A step c of the parameters costs Σ damping · c² + 2 pull · c."""

    damping: Matrix
    pull: Matrix


def spreading_rates(sde: SDE, mixture: GaussianSum, time: float) -> Vector:
    """The variance that noise adds to each component in a unit of time, over its own."""
    noise = noise_matrix(sde, mixture.means, at(mixture.means, time))
    return (mixture.whiten @ noise).square().sum((1, 2)).nan_to_num(0.0, 0.0)


class WindowFitter:
    """Fits the window that follows `history`, on fresh points each time. It changes no history."""

    def __init__(self, sde: SDE, frame: Frame, history: History, seed: int) -> None:
        self._sde = sde
        self._frame = frame
        self._history = history
        self._sobol = sobol_points(GaussianSum(history.tables[-1]).dimension, seed)

    def fit(self, end: float, fading: Vector, aim: float) -> Window | None:
        """The fit at `end`, or None if the window is too long to give one.

        Args:
            fading: The nats that each component's weight must lose. With 0 the weight is free.
            aim: The mean residual that is small enough.
        """
        guess = self._guess(end, fading)
        if not (guess.whiten.diagonal(0, 1, 2) > 0).all():
            return None
        start = self._history.now
        rule = self._history.rate_rule(end)
        rates = rule.rates(guess.table)
        sample = guess.sample(self._sobol)
        _, time = just_inside(start, end)
        residual = LinearisedResidual(self._sde, self._frame, time, sample.x)
        sample.weights.mul_(residual.usable)
        penalty = self._penalty(guess, rule, end, fading > 0)
        slopes = partial(residual.slopes, guess, rates, rule.gain)
        try:
            equations = NormalEquations(guess, sample, slopes, penalty.damping)
        except torch.linalg.LinAlgError:
            return None

        step = torch.zeros_like(guess.table)
        residuals = residual(guess.table, rates)
        before = float(sample.weights @ residuals.abs())
        # The second pass mends what is not linear in the first.
        for _ in range(2):
            step += equations.solve(residuals, penalty.pull + penalty.damping * step)
            table = guess.table + guess.change(step)
            residuals = residual(table, rule.rates(table))
        after = float(sample.weights @ residuals.abs())

        excess = self._excess(guess, step, before, max(after, aim))
        if not math.isfinite(excess + after):
            return None
        mixture = GaussianSum(table).normalised()
        return Window(start, end, mixture, sample, residuals, after, excess, equations)

    def _guess(self, end: float, fading: Vector) -> GaussianSum:
        """The extrapolation to `end`, in which fading components have the weights that are due."""
        table = self._history.extrapolated(end)
        due = GaussianSum(self._history.tables[-1]).log_weights - fading
        table[fading > 0, 0] += (due - GaussianSum(table).log_weights)[fading > 0]
        return GaussianSum(table)

    def _penalty(self, guess: GaussianSum, rule: RateRule, end: float, is_fading: Mask) -> _Penalty:
        """What a step from the guess costs in smoothness. Column 0 is that of the weights."""
        gain = rule.gain
        # Components may move together for free.
        means = slice(1, 1 + guess.dimension)
        rates = rule.rates(guess.table)
        rates[:, means] -= guess.log_weights.softmax(0) @ rates[:, means]
        on_speed = torch.full_like(rates, _SPEED)
        on_speed[:, 0] = _GROWTH
        # Where noise is quicker than the window, it sets how much a step does to the residual.
        stiffness = (gain + spreading_rates(self._sde, guess, self._history.now)[:, None] / 2) ** 2
        on_bend = _ROUGHNESS * (_STIFF_BRAKE + (1 - _STIFF_BRAKE) * gain**2 / stiffness)
        bend = guess.step_of(guess.table - self._history.extrapolated(end, edges=2))
        weights = guess.penalty_weights
        pull = weights * (on_bend * stiffness * bend + on_speed * gain * guess.step_of(rates))
        # The step is itself the third difference.
        damping = weights * ((_ROUGHNESS + on_bend) * stiffness + on_speed * gain**2)
        damping[is_fading, 0] = stiffness[is_fading, 0]
        return _Penalty(damping, pull)

    def _excess(self, guess: GaussianSum, step: Matrix, before: float, after: float) -> float:
        """How far a window is too long, from its step and the mean residuals around that."""
        usual_move = float((guess.penalty_weights * step.square()).sum().sqrt())
        excess = max(usual_move / _USUAL_MOVE, float(step.abs().max()) / _LARGEST_MOVE)
        if len(self._history.tables) < ORDER:
            return excess
        # This only stops the windows from growing, since the fits' noise rises as they shrink.
        return max(excess, min(before / (_EXTRAPOLATION * max(after, 1e-30)), 1.0))
