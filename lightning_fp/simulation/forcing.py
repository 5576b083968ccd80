"""Finds what an SDE does in time that steps could pass over: jumps, pulses and fast forcing."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_fp.numerics.integrators import gauss_rule, just_inside
from lightning_fp.numerics.randomness import stream, uniform
from lightning_fp.numerics.whitening import in_deviations, whiteners
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.dependence import reads_time
from lightning_fp.problems.problem import MAX_BREAKPOINTS, Problem
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.whitened_coefficients import (
    NEGLIGIBLE,
    known,
    matters,
    white_drift,
    white_spreading,
)
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.pulses import spike_edges
from lightning_fp.tensors import Matrices, Matrix, Particles, SliceStates, Times, Vector

# The states stand still through each of these parts of the horizon, so only time changes.
_BLOCKS = 16
# Each half of the finest pieces is cut at random into parts, each with a Gauss rule: 131,072 times.
_FINEST, _PARTS, _NODES = 4096, 4, 4
# A budget: of these states, the scan keeps those that feel time most.
_TRIED_STATES, _KEPT_STATES = 64, 3
_POINTS_PER_CALL = 1024  # A limit on memory, since a user's drift may be a network.
# Forcing that this many pieces follow needs no care: every frame can have them.
_SLOW = 32
# Forcing that needs more pieces than this gets breakpoints, if it needs them in few places.
_BRISK, _MOST_PULSES = 256, 16
# Scans before giving up, and bisections that find a jump to float64's 53 bits.
_ROUNDS, _HALVINGS = 6, 56
# What the finest steps may leave, in standard deviations. Paths then take twice as many.
_BARELY_RESOLVED = 10 * NEGLIGIBLE
# An error in a variance moves far less mass than the same error in a mean.
_NOISE_WEIGHT = 0.1
# An error within a piece does not pile up.
_HALF_WEIGHT = 0.1
# It integrates the parabola through the values at 0, ½ and 1, by powers of the upper limit.
_PARABOLA = [[1, 0, 0], [-3 / 2, 2, -1 / 2], [2 / 3, -4 / 3, 2 / 3]]


@dataclass(frozen=True)
class Forcing:
    """A clock that stops at the SDE's jumps in time, and the even pieces that resolve the rest."""

    clock: Clock
    # 0 if the SDE changes slowly or not at all.
    pieces: int = 0
    # A time at which even the finest pieces fail, if there is one.
    unresolved: float | None = None

    @classmethod
    def at_the_start(cls, problem: Problem) -> "Forcing":
        """As the initial states would feel it."""
        x = problem.initial.draw(16 * _TRIED_STATES, stream(0, "forcing"))
        return cls.of(problem.sde, Clock.suited_to(problem), x.new_zeros(1), x[None])

    @classmethod
    @torch.no_grad()
    def of(cls, sde: SDE, clock: Clock, times: Times, clouds: SliceStates) -> "Forcing":
        """As the states (M, P, n) at the rising times (M,) feel it."""
        if _is_autonomous(sde, clouds[0]):
            return cls(clock)
        clouds = _outermost_first(clouds)
        fenced, spikes = 0, spike_edges(sde, clock, times, clouds)
        clock = clock.through([*clock.breakpoints, *spikes][:MAX_BREAKPOINTS])
        for rounds_left in reversed(range(_ROUNDS)):
            scan = _Scan(sde, clock, times, clouds)
            if not scan.varies:
                return cls(clock)
            wanted = _merged(clock, scan.jumps())
            if tuple(wanted) == clock.breakpoints or len(wanted) > MAX_BREAKPOINTS:
                wanted = list(clock.breakpoints)
                if scan.pieces() > _BRISK * 4**fenced:
                    wanted, fenced = wanted + scan.pulse_edges(), fenced + 1
            further = clock.through(wanted)
            if further == clock or len(wanted) > MAX_BREAKPOINTS or not rounds_left:
                break
            clock = further
        pieces = scan.pieces()
        return cls(clock, pieces * (pieces > max(_SLOW, clock.cells)), scan.unresolved())


def _is_autonomous(sde: SDE, x: Particles) -> bool:
    """Whether the SDE's code never reads the time."""
    return not any(reads_time(field, x, at(x, 0.0)) for field in (sde.drift, sde.diffusion))


def _outermost_first(clouds: SliceStates) -> SliceStates:
    """The same clouds, led by usual states and their outermost ones in turn.

    Forcing that few states feel mostly acts beyond a threshold, which these are likeliest to pass.
    """
    ends = torch.cat([clouds.argmin(1), clouds.argmax(1)], 1)
    distances = known(in_deviations(clouds - clouds.mean(1, True), clouds).norm(dim=2))
    size = min(_TRIED_STATES // 2, clouds.shape[1])
    furthest = distances.scatter(1, ends, math.inf).topk(size).indices
    outermost = clouds[torch.arange(len(clouds))[:, None], furthest]
    leading = torch.stack([clouds[:, :size], outermost], 2).flatten(1, 2)
    return torch.cat([leading, clouds[:, size:]], 1)


def first_unresolved(
    sde: SDE, clock: Clock, times: Times, clouds: SliceStates, step: float
) -> float | None:
    """When a rule of high order, with steps of this length and no breakpoints, would fail."""
    if _is_autonomous(sde, clouds[0]):
        return None
    clouds = _outermost_first(clouds)
    if spikes := spike_edges(sde, clock, times, clouds):
        return (spikes[0] + spikes[1]) / 2
    scan = _Scan(sde, clock, times, clouds)
    if not scan.varies:
        return None
    # It resolves what Simpson's rule does on several pieces.
    pieces = min(2 ** math.ceil(math.log2(4 * clock.horizon / step + _BLOCKS)), _FINEST)
    return next(iter(scan.jumps()), scan.unresolved(pieces))


def _merged(clock: Clock, jumps: list[float]) -> list[float]:
    """A breakpoint that misses a jump by rounding moves onto it."""
    times = list(clock.breakpoints)
    for jump in jumps:
        ends = [0.0, *times, clock.horizon]
        i = min(range(len(ends)), key=lambda i: abs(ends[i] - jump))
        room = min(abs(ends[i] - ends[j]) for j in (i - 1, i + 1) if 0 <= j < len(ends))
        gap = abs(ends[i] - jump)
        if gap <= 1e-11 * room or gap <= 1e-15 * clock.horizon:
            continue
        if 0 < i <= len(times) and gap < min(1e-3 * room, 1e-6 * clock.horizon):
            del times[i - 1]
        times = sorted([*times, jump])
    return times


def fine_rule(edges: Vector, parts: int) -> tuple[Matrix, Matrix]:
    """Irregular times and weights (steps, parts · 4) that integrate over each step."""
    cuts = torch.arange(parts + 1).double().repeat(len(edges) - 1, 1)
    cuts[:, 1:-1] += (uniform((len(cuts), parts - 1), stream(0, "scan")) - 0.5) / 2
    cuts = edges[:-1, None] + edges.diff()[:, None] * cuts / parts
    nodes, weights, _ = gauss_rule(_NODES)
    widths = cuts.diff()[..., None]
    return (cuts[:, :-1, None] + widths * nodes).flatten(1), (widths * weights).flatten(1)


def step_times(edges: Vector) -> Matrix:
    """The three times (steps, 3) at which a step looks at the SDE."""
    ends = (just_inside(*step) for step in pairwise(edges.tolist()))
    return edges.new_tensor([(early, (early + late) / 2, late) for early, late in ends])


class _Scan:
    """The coefficients at a few fixed states, at many irregular times."""

    def __init__(self, sde: SDE, clock: Clock, times: Times, clouds: SliceStates) -> None:
        self.sde, self.clock = sde, clock
        ends = torch.searchsorted(times, clock.grid(_BLOCKS)[1:].contiguous())
        clouds = clouds[ends.clamp_max(len(times) - 1)]
        self._known_errors: dict[int, tuple[Tensor, Tensor]] = {}
        self.whiten, states = whiteners(clouds), clouds[:, :_TRIED_STATES]
        rule = fine_rule(clock.grid(2 * _FINEST), _PARTS)
        self.times, self.weights = (part.view(_BLOCKS, -1) for part in rule)
        # The states take turns, which finds those that feel most at the cost of one.
        turns = states.repeat(1, self.times.shape[1] // _TRIED_STATES, 1)
        values = self._values(turns, self.times, self.whiten).unflatten(1, (-1, _TRIED_STATES))
        opening = self._values(turns[:, :_POINTS_PER_CALL], self._padded()[:, :1], self.whiten)
        felt = known(values - opening[:, None, :_TRIED_STATES]).abs_().amax((1, 3))
        self.varies = bool(felt.max() * clock.horizon > NEGLIGIBLE / 100)
        if self.varies:
            felt[:, 0] = torch.inf
            self.states = states[torch.arange(_BLOCKS)[:, None], felt.topk(_KEPT_STATES).indices]
            self.values = self._held(self._padded())
            terms = known(self.values[:, :, 2:-2]) * self.weights[:, None, :, None]
            self.integrals = terms.unflatten(2, (2 * _FINEST // _BLOCKS, -1)).sum(3)
            self.defined = self.values.isfinite().all(2, keepdim=True)

    def _padded(self) -> Matrix:
        """Each block's times with two more on either side, so that no gap goes unseen."""
        flat, margin = self.times.flatten(), self.times.new_tensor([1e-9, 1e-3])
        tail = self.clock.horizon - (self.clock.horizon - flat[-1]) * margin.flip(0)
        size = self.times.shape[1]
        return torch.cat([flat[0] * margin, flat, tail]).unfold(0, size + 4, size)

    def _values(self, x: SliceStates, t: Matrix, whiten: Matrices) -> Matrices:
        t, parts = t.expand(x.shape[:-1]), []
        for chunk in zip(x.split(_POINTS_PER_CALL, 1), t.split(_POINTS_PER_CALL, 1), strict=True):
            at = self.sde, chunk[0].contiguous(), chunk[1].contiguous(), whiten
            parts.append(torch.cat([white_drift(*at), _NOISE_WEIGHT * white_spreading(*at)], -1))
        return torch.cat(parts, 1)

    def _held(self, t: Matrix) -> Matrices:
        """(blocks, states, times, values) at each block's times t."""
        # The states of one time go together, since a model may take a call for each time.
        x, times = self.states.repeat(1, t.shape[1], 1), t.repeat_interleave(_KEPT_STATES, 1)
        values = self._values(x, times, self.whiten).unflatten(1, (-1, _KEPT_STATES))
        return values.transpose(1, 2).contiguous()

    def jumps(self) -> list[float]:
        """Bisects the changes that their neighbours do not explain. A jump never gets smaller."""
        times, changes = self._padded(), self.values.diff(dim=2)
        widths = times.diff()[:, None, :, None]
        rates = changes / widths
        expected = widths[:, :, 1:-1] * (rates[:, :, :-2] + rates[:, :, 2:]) / 2
        sizes, columns = known(changes[:, :, 1:-1] - expected).abs_().max(-1)
        sizes, states = sizes.max(1)
        grain = float(sizes.quantile(0.75))
        sizes, places = sizes.flatten().topk(8 * MAX_BREAKPOINTS)
        places = places[sizes * self.clock.horizon > NEGLIGIBLE]
        if not len(places):
            return []
        block, i = places // states.shape[1], places % states.shape[1]
        state = states[block, i]
        x, column = self.states[block, state, None], columns[block, state, i, None]
        early, late = times[block, i + 1], times[block, i + 2]

        def value(t: Times) -> Vector:
            return self._values(x, t[:, None], self.whiten[block])[:, 0].gather(1, column)[:, 0]

        before, after = value(early), value(late)
        whole = (after - before).abs()
        for _ in range(_HALVINGS):
            there = value(middle := (early + late) / 2)
            first = (there - before).abs() > (after - there).abs()
            late, after = middle.where(first, late), there.where(first, after)
            early, before = early.where(first, middle), before.where(first, there)
        left = (after - before).abs()
        real = (left > whole / 4) & matters(left, after, grain, self.clock.horizon)
        return late[real].unique().tolist()

    def _errors(self, pieces: int) -> tuple[Matrices, Matrices]:
        """What the paths' rules miss of the integral over each piece, and over its first half.

        Each is (pieces, states, values).
        """
        if pieces not in self._known_errors:
            edges, n = self.clock.grid(pieces), self.states.shape[-1]
            looks = self._held(step_times(edges).view(_BLOCKS, -1)).unflatten(2, (-1, 3))
            looks = looks * edges.diff().view(_BLOCKS, 1, -1, 1, 1)
            # Simpson's rule for the drift. The noise gets the trapezoid rule, on half pieces.
            rule = looks.new_tensor([[1 / 6, 2 / 3, 1 / 6]] * n + [[0.25, 0.5, 0.25]] * (n + 1))
            halves = self.integrals.unflatten(2, (pieces // _BLOCKS, 2, -1)).sum(4)
            whole = (looks * rule[: looks.shape[-1]].T).sum(3) - halves.sum(3)
            # The parabola through the three looks, up to where the clock has the piece's middle.
            reach = (self.clock.grid(2 * pieces)[1::2] - edges[:-1]) / edges.diff()
            shares = torch.linalg.vander(reach, N=4)[:, 1:] @ reach.new_tensor(_PARABOLA)
            first = (shares.view(_BLOCKS, 1, -1, 3, 1) * looks).sum(3) - halves[:, :, :, 0]
            kept = (known(part) * self.defined for part in (whole, first))
            whole, first = (part.transpose(1, 2).flatten(0, 1) for part in kept)
            self._known_errors[pieces] = whole, first
        return self._known_errors[pieces]

    def _worst(self, pieces: int) -> float:
        """Whole pieces can be right by symmetry without being resolved, so halves count too."""
        whole, first = self._errors(pieces)
        return max(float(whole.cumsum(0).abs().max()), _HALF_WEIGHT * float(first.abs().max()))

    def pieces(self) -> int:
        pieces = max(_BLOCKS, self.clock.cells)
        while pieces < _FINEST and max(map(self._worst, (pieces, 2 * pieces))) > NEGLIGIBLE:
            pieces *= 2
        return pieces

    def unresolved(self, pieces: int = _FINEST) -> float | None:
        if self._worst(pieces) < _BARELY_RESOLVED:
            return None
        worst = int(self._errors(pieces)[0].abs().amax((1, 2)).argmax())
        return float(self.clock.grid(pieces)[worst : worst + 2].mean())

    def pulse_edges(self) -> list[float]:
        """Times that fence in the unresolved stretches, if those are few and short."""
        pieces = max(_BRISK, self.clock.cells)
        bad = self._errors(pieces)[0].abs().amax((1, 2)) > NEGLIGIBLE / _MOST_PULSES
        fenced = torch.nn.functional.max_pool1d(bad.double()[None], 3, 1, 1)[0]
        changes = pad(fenced, (1, 1)).diff().nonzero().view(-1, 2)
        if fenced.mean() > 0.25 or len(changes) > _MOST_PULSES:
            return []
        edges, found = self.clock.grid(2 * _FINEST), []
        rates = self.integrals.transpose(1, 2).flatten(0, 1).flatten(1) / edges.diff()[:, None]
        for start, end in (changes * (2 * _FINEST // pieces)).tolist():
            # The fences close in for as long as the values stay on the line between their ends.
            shares = torch.linspace(0, 1, end - start).double()[:, None]
            line = rates[start].lerp(rates[end - 1], shares)
            moves = (rates[start:end] - line).abs().amax(1) * edges[start : end + 1].diff()
            if len(felt := (moves > NEGLIGIBLE / 100).nonzero()):
                found += edges[start + felt[[0, -1], 0] + torch.tensor([0, 1])].tolist()
        return found
