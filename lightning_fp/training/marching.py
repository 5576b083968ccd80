"""Fits the mixture one short window of time after another, where noise is strong or lasts long.

A window's parameters are the cubic through the last three edges and the next one, as in the
backward differentiation formula of order 3. Gauss–Newton steps choose that next edge so as to
minimise the Fokker–Planck residual there. The rule is implicit, so stiffness does not shorten the
windows. Components are split where the residual is, and those that others can replace fade out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.stats import differential_entropy
from torch import Tensor

from lightning_fp.errors import TrainingError
from lightning_fp.models.marched import MarchedMixture
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.models.splitting import split_components
from lightning_fp.numerics.gaussian_sums import (
    GaussianSum,
    Sample,
    Split,
    parameters_in,
    sobol_points,
)
from lightning_fp.numerics.integrators import just_inside
from lightning_fp.numerics.mixture_fit import fitted
from lightning_fp.numerics.normal_equations import NormalEquations
from lightning_fp.numerics.randomness import stream
from lightning_fp.problems.coefficients import at, noise_matrix
from lightning_fp.problems.densities import Density, GaussianMixture
from lightning_fp.runtime.deadline import check_deadline
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.tensors import Matrix, Vector
from lightning_fp.training.linearised_residual import LinearisedResidual

# The variances that noise must add, and those that it must add in one dimension.
_STRONG_NOISE, _LASTING_NOISE = 0.1, 10.0
_SMOOTHING_PATHS = 512  # They give an entropy to about 0.03 nats.
_ORDER = 3  # Order 4 needs as many windows, and gains nothing.
# The start: components for each dimension, their spread in σ, and its share of the target for ε.
_FIRST_COMPONENTS, _FIRST_SPREAD, _FIRST_SHARE = 6, 0.55, 0.02
# Many moves of the components leave the density as it is. These penalties on the third, second and
# first differences in time keep such moves smooth; that on the weights makes components travel
# with their mass. Ten times more doubles the residual, and ten times less is unstable.
_JERK, _ACCELERATION, _SPEED, _GROWTH = 6e-5, 6e-5, 4e-6, 1e-4
# Where noise is quicker than a window, components drift apart unless the second is this much more.
_STIFF_BRAKE = 4.0
_SPIKE = 3.0  # A residual this many times the usual one shows a component that is running away.
# In σ: the usual and the largest move from the extrapolation at which one linearisation holds.
_MOVE, _LARGEST_MOVE = 0.014, 0.45
# The extrapolation's residual over the fit's, at which the cubic errs about as much as the fit.
_EXTRAPOLATION = 8.0
# Windows between two splits, and the share of the components that each adds.
_SETTLING, _ADDED = 3, 0.1
# A fading component loses this many nats more in each window, and is dropped at this weight.
_FADING, _DROPPED = 0.15, 1e-8
# The share of the components that may fade at once, and the windows that say what is usual.
_MOST_FADING, _USUAL_WINDOWS = 0.06, 30
# The scatter of log W that the windows aim at, as a share of the target for ε; and that at which
# they give up.
_AIM, _HOPELESS = 0.6, 0.5
_DEARER_IN_1D = 30  # Parameters that a component counts as. More than 40 only overlap on a line.
_WORSE = 1.2  # A rise of the residual that is more than the scatter between windows.
# The work of a window over the cube of the most parameters, which is 5 if all components overlap.
# The larger budget is for a march whose scatter has passed this many times the target.
_WORK, _OVERLAPPING, _FAR_OFF = (0.4, 1.2), 5.0, 2.0
_SHORTEST = 1e-5  # Of a step of the paths, which resolve the SDE.


def suits_marching(pilot: PilotRun) -> bool:
    """One network serves a density with little noise, and one of one dimension for a while."""
    if pilot.coordinates:
        return not pilot.is_at_rest
    strength = pilot.stepping.noise_strength
    if pilot.problem.sde.make_flow().cost > 1 or not strength > _STRONG_NOISE:
        return False
    return pilot.problem.dimension > 1 or max(strength, _smoothing(pilot)) > _LASTING_NOISE


@torch.no_grad()
def _smoothing(pilot: PilotRun) -> float:
    """In one dimension, the variance that noise adds over that of the density's own features.

    Two narrow wells that lie far apart have a large variance, beside which any noise looks weak.
    This is ∫ g² I dt for the Fisher information I. By de Bruijn's identity, that is twice what the
    entropy gains beyond the drift's change of volume.
    """
    times = pilot.times
    x = torch.stack([*pilot.paths(_SMOOTHING_PATHS, times, stream(0, "smoothing"))])
    expansion = pilot.problem.sde.make_flow().coefficients(x, at(x, times))[2].mean(1)
    first, last = differential_entropy(x[[0, -1], :, 0].numpy(), axis=1)
    return 2 * float(last - first - torch.trapezoid(expansion, times))


def _differences(times: list[float], time: float) -> Matrix:
    """Row k takes values at the times to the kth coefficient of their polynomial about `time`."""
    offsets = torch.tensor(times, dtype=torch.float64) - time
    unit = float(offsets.abs().max())
    powers = torch.arange(len(times))
    return ((offsets[:, None] / unit) ** powers).inverse() / unit ** powers[:, None].double()


def _first(initial: Density, accuracy: float, most: int, most_at_first: int) -> GaussianSum:
    """Components that are apart already, since those that coincide are slow to learn a skew."""
    start = initial.as_mixture()
    size = max(min(_FIRST_COMPONENTS * start.dimension, most_at_first), len(start.weights))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        spread = GaussianSum.of(*split_components(start, size, _FIRST_SPREAD))
    most = size if isinstance(initial, GaussianMixture) else max(most // 2, size)
    return fitted(spread, initial.log_prob, _FIRST_SHARE * accuracy, most)


@dataclass(frozen=True)
class _Window:
    """The fit at a window's end. `excess` is above 1 where the window should have been shorter."""

    mixture: GaussianSum
    sample: Sample
    residuals: Vector
    excess: float
    equations: NormalEquations

    @property
    def size(self) -> float:
        return float(self.sample.weights @ self.residuals.abs())


class March:
    """`most_parameters` limits the components, and so the cost of a window."""

    def __init__(self, pilot: PilotRun, accuracy: float, most_parameters: int, seed: int) -> None:
        self.pilot, self.accuracy = pilot, accuracy
        n = pilot.problem.dimension
        self.most = most_parameters // (parameters_in(n) if n > 1 else _DEARER_IN_1D)
        overlapping = int(self.most * (_WORK[1] / _OVERLAPPING) ** (1 / 3))
        first = _first(pilot.problem.initial, accuracy, self.most, overlapping)
        self.most = max(self.most, len(first))
        self.edges, self.pieces, self.dropped = [0.0], list[Tensor](), 0.0
        # Whether more components would have been taken, and the variance of log W to expect.
        self.is_limited, self.variance = False, 0.0
        self._history, self._sobol = first.table[None], sobol_points(first.dimension, seed)
        self._split: Split | None = None
        self._usual, self._sizes, self._restarted = 0.0, list[float](), 0
        self._most_work = most_parameters**3
        self._ages, self._aim, self._settled = torch.zeros(len(first)).double(), 0.0, 0

    @torch.no_grad()
    def run(self, like: MixtureDensity, show: Callable[[float], None]) -> MarchedMixture:
        """`show` is told the share that is done."""
        clock, stepping = self.pilot.clock, self.pilot.stepping
        for stop in [*stepping.jumps, clock.horizon]:
            self._history = self._history[-1:]
            length = self._path_step() / 100
            while (now := self.edges[-1]) < stop:
                check_deadline()
                if length < _SHORTEST * self._path_step():
                    raise TrainingError(f"the windows shrank to nothing at t = {now:.6g}")
                if stepping.forcing.pieces or self.pilot.coordinates:
                    length = min(length, 2 * self._path_step())
                end = stop if now + 1.01 * length >= stop else min(now + length, (now + stop) / 2)
                window = self._fitted(end)
                if window is None or not window.excess < 4:
                    length = (end - now) / 2
                    continue
                if self._runs_away(window):
                    # Without its history, the next window forgets that speed.
                    self._history, length, self._settled = self._history[-1:], (end - now) / 4, 0
                    self._restarted = len(self.edges)
                    continue
                self._keep(end, window)
                self._adapt(window)
                growth = max(window.excess, 1e-9) ** (-1 / _ORDER)
                length = (end - now) * min(max(growth, 0.7), 1.3)
                show(clock.tau_of(end))
        return MarchedMixture.of(like, self.edges, self.pieces, self.dropped)

    def _runs_away(self, window: _Window) -> bool:
        if len(self.edges) - self._restarted < _USUAL_WINDOWS // 3:
            return False
        usual = float(np.median(self._sizes[-_USUAL_WINDOWS:]))
        return window.size > _SPIKE * max(usual, self._aim)

    def _path_step(self) -> float:
        tau = torch.tensor([self.pilot.clock.tau_of(self.edges[-1]) + 1e-9], dtype=torch.float64)
        return float(self.pilot.clock.rate(tau)) / self.pilot.stepping.steps

    def _fading_pace(self, length: float) -> float:
        """Fading waits while windows are short, or else shortening one would not make it easier."""
        return length / max(self._usual, length)

    def _combined(self, weights: Vector) -> Matrix:
        return torch.tensordot(weights, self._history[-len(weights) :], 1)

    def _fitted(self, end: float) -> _Window | None:
        times, fading = self.edges[-len(self._history) :], self._ages > 0
        guess = self._combined(_differences(times, end)[0])
        lost = _FADING * self._ages * self._fading_pace(end - times[-1])
        due = GaussianSum(self._history[-1]).log_weights - lost
        guess[fading, 0] += (due - GaussianSum(guess).log_weights)[fading]
        if not ((mixture := GaussianSum(guess)).whiten.diagonal(0, 1, 2) > 0).all():
            return None
        slope = _differences([*times, end], end)[1]
        gain, past = float(slope[-1]), self._combined(slope[:-1])
        rates = past + gain * guess
        sample = mixture.sample(self._sobol)
        residual = LinearisedResidual(self.pilot, just_inside(times[-1], end)[1], sample.x)
        sample.weights.mul_(residual.usable)

        weights, n = mixture.log_weights.softmax(0), mixture.dimension
        penalties, own = mixture.penalty_weights, rates.clone()
        own[:, 1 : 1 + n] -= weights @ rates[:, 1 : 1 + n]
        speed = torch.full_like(guess, _SPEED)
        speed[:, 0] = _GROWTH
        bend = mixture.step_of(guess - self._combined(_differences(times[-2:], end)[0]))
        # Where noise is quicker than the window, it sets how much a step does to the residual.
        stiff = (gain + self._spreading(mixture)[:, None] / 2) ** 2
        acceleration = _ACCELERATION * (_STIFF_BRAKE + (1 - _STIFF_BRAKE) * gain**2 / stiff)
        pull = penalties * (acceleration * stiff * bend + speed * gain * mixture.step_of(own))
        damping = penalties * ((_JERK + acceleration) * stiff + speed * gain**2)
        damping[fading, 0] = stiff[fading, 0]
        slopes = partial(residual.slopes, mixture, rates, gain)
        try:
            equations = NormalEquations(mixture, sample, slopes, damping)
        except torch.linalg.LinAlgError:
            return None
        step, first = torch.zeros_like(guess), residual(guess, rates)
        residuals = first
        # The second pass mends what is not linear in the first.
        for _ in range(2):
            step += equations.solve(residuals, pull + damping * step)
            table = guess + mixture.change(step)
            residuals = residual(table, past + gain * table)
        before, after = (float(sample.weights @ one.abs()) for one in (first, residuals))
        excess = max(
            float((penalties * step.square()).sum().sqrt()) / _MOVE,
            float(step.abs().max()) / _LARGEST_MOVE,
            # This only stops the windows from growing, since the fits' noise rises as they shrink.
            min(before / (_EXTRAPOLATION * max(after, self._aim, 1e-30)), 1.0) * (len(times) > 2),
        )
        if not math.isfinite(excess + after):
            return None
        return _Window(GaussianSum(table).normalised(), sample, residuals, excess, equations)

    def _keep(self, end: float, window: _Window) -> None:
        start, tables = self.edges[-1], torch.cat([self._history, window.mixture.table[None]])
        self.edges.append(end)
        shares = [(time - start) / (end - start) for time in self.edges[-len(tables) :]]
        piece = tables.new_zeros(_ORDER + 1, *tables.shape[1:])
        piece[: len(tables)] = torch.tensordot(_differences(shares, 0.0), tables - tables[-2], 1)
        piece[0] = tables[-2]
        if split := self._split:
            # The halves start as copies and part within this window, so the density does not jump.
            second = torch.arange(-len(split.parents), 0)
            for rows, shift in ((split.parents, split.shift), (second, -split.shift)):
                piece[:3, rows] += torch.stack([-split.shape - shift, shift, split.shape])
        self.pieces.append(piece)
        self._history, self._split = tables[-_ORDER:], None

    def _spreading(self, mixture: GaussianSum) -> Vector:
        """The variance that noise adds to each component in a unit of time, over its own."""
        x = mixture.means
        noise = noise_matrix(self.pilot.stepping.training_sde, x, at(x, self.edges[-1]))
        return (mixture.whiten @ noise).square().sum((1, 2)).nan_to_num(0.0, 0.0)

    def _memory(self, mixture: GaussianSum) -> float:
        """The time for which a path feels the same residual, until noise takes it elsewhere."""
        # The residual is of the third degree or more in a component, and fades that much faster.
        spreading = float(mixture.log_weights.exp() @ self._spreading(mixture))
        return 1 / (3 * spreading + 2 / self._pace())

    def _pace(self) -> float:
        return self._path_step() * self.pilot.stepping.steps

    def _adapt(self, window: _Window) -> None:
        mixture, (start, end) = window.mixture, self.edges[-2:]
        memory = self._memory(mixture)
        self.variance += 2 * memory * window.size**2 * (end - start)
        if self.variance > _HOPELESS**2:
            raise TrainingError(f"the residual is too large by t = {end:.6g}")
        # Once the target is lost, what is left need only add little to what was spent.
        wanted = max((_AIM * self.accuracy) ** 2, self.variance / 2)
        self._aim = math.sqrt(wanted / (2 * memory * self._pace()))
        self._ages += (self._ages > 0) * self._fading_pace(end - start)
        self._usual += (end - start - self._usual) / _USUAL_WINDOWS
        self._settled += 1
        self._sizes.append(window.size)
        if (gone := mixture.log_weights < math.log(_DROPPED)).any():
            self.dropped += float(mixture.log_weights[gone].exp().sum())
        if window.size > self._aim and self._settled >= _SETTLING and len(self._history) == _ORDER:
            self._settled = 0
            gone = torch.cat([gone, gone.new_zeros(self._grow(window, int(gone.sum())))])
        if self._split is not None:
            places = (~gone).cumsum(0) - 1
            self._split = replace(self._split, parents=places[self._split.parents])
        self._history, self._ages = self._history[:, ~gone], self._ages[~gone]

    def _grow(self, window: _Window, freed: int) -> int:
        """Splits some components, and returns their number. At the limit, it fades others."""
        mixture, fading = window.mixture, self._ages > 0
        wanted = math.ceil(_ADDED * len(mixture))
        work = _WORK[self.variance > (_FAR_OFF * self.accuracy) ** 2] * self._most_work
        affordable = len(mixture) * (work / window.equations.work) ** (1 / 3)
        most = min(self.most, int(affordable))
        if (room := most - len(mixture) + freed) < wanted:
            self.is_limited = True
            # Trading components keeps windows short, so a fit that holds its level is left alone.
            worse = np.mean(self._sizes[-_SETTLING:]) > _WORSE * min(self._sizes[-_USUAL_WINDOWS:])
            if worse and (more := int(_MOST_FADING * most) - int(fading.sum())) > 0:
                costs = window.equations.cost_of_removal().masked_fill(fading, math.inf)
                self._ages[costs.topk(more, largest=False).indices] = 1.0
        lasting = (self._ages == 0) & (mixture.log_weights > math.log(_DROPPED))
        if (number := min(wanted, room, int(lasting.sum()))) <= 0:
            return 0
        self._split = mixture.split(window.sample, window.residuals, number, lasting)
        self._history = self._split.applied(self._history)
        self._ages = torch.cat([self._ages, self._ages.new_zeros(number)])
        return number
