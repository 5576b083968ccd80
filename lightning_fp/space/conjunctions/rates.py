"""The linearised rate of collisions over time. It steers the draws, and is no result."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_fp.space.conjunctions.ball import log_mass_in_ball, tilt_for
from lightning_fp.space.conjunctions.encounters import (
    SEARCH_ANGLE,
    Meetings,
    meetings,
    within_reach,
)
from lightning_fp.space.conjunctions.pair import Pair
from lightning_fp.tensors import Indices, Mask, Matrices, Matrix, Particles, ParticleValues, Vector

# About a meeting, in standard deviations of its time.
_OFFSETS = (0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.5, 9.0, 14.0)
# In logs below the total: cells that are refined, and cells that are drawn from.
_REFINED, _KEPT = 12.0, 22.0
_ROUNDS, _MOST_NODES = 24, 40_000  # Budgets of the scan's refinement: halvings, and nodes.
# A span is halved if its log rate bends by more, or its basis turns to a lower cosine.
_LOG_TOLERANCE, _LEAST_ALIGNMENT = 0.25, 0.95
# The draws' density falls more slowly than the rate, and by at most this much within a cell.
_TEMPERING, _STEEPEST = 0.85, 3.0
_NO_RATE = -1e4  # The logarithm that stands for zero. Unlike -inf, it can be averaged.
_SCAN_ANGLE = 0.3  # In rad of the orbit, between the first nodes.
# In logs below its peak, where the rate has died out.
ALIVE = math.log(1e-3)


@dataclass(frozen=True)
class Nodes(Meetings):
    """Meetings with the principal axes of Δr (N, 3, 3), its deviations, and theirs in z."""

    axes: Matrices
    deviations: Matrix
    basis: Matrices
    tilt: Vector
    # About how long a colliding path stays within the radius.
    dwell: Tensor
    log_rate: Vector


def _nodes(pair: Pair, t: ParticleValues, z: Particles) -> Nodes:
    found, radius = meetings(pair, t, z), pair.radius
    axes, deviations, directions = torch.linalg.svd(found.slopes[:, :3], full_matrices=False)
    deviations = deviations.clamp_min(1e-9)
    means, turning = (found.centres[:, None] @ axes)[:, 0], found.slopes[:, 3:]
    unpinned = turning - turning @ directions.mT @ directions
    speed = (found.states[:, 3:].square().sum(1) + unpinned.square().sum((1, 2))).sqrt()
    dwell = (4 / 3 * radius / speed).clamp_max(pair.window[1] - pair.window[0])
    log_rate = (log_mass_in_ball(means, deviations, radius) - dwell.log()).nan_to_num(_NO_RATE)
    return Nodes(
        **vars(found),
        axes=axes,
        deviations=deviations,
        basis=directions.mT,
        tilt=tilt_for(means, deviations, radius),
        dwell=dwell,
        log_rate=log_rate.clamp_min(_NO_RATE),
    )


def _first_nodes(pair: Pair, peaks: Meetings) -> Nodes:
    grid, widths = pair.grid(*pair.window, SEARCH_ANGLE), peaks.durations(pair.radius)
    offsets = torch.tensor([0.0, *_OFFSETS, *(-one for one in _OFFSETS)])
    quick = widths < grid.diff().max()
    about = (peaks.t[quick, None] + widths[quick, None] * offsets).flatten().clamp(*pair.window)
    # A neighbour on either side closes each stretch that is within reach.
    near = within_reach(pair, grid).float()[None]
    near = torch.nn.functional.max_pool1d(near, 3, 1, 1)[0].bool()
    t = torch.cat([grid[near], about, peaks.t]).unique()
    nearest = ((t[:, None] - peaks.t).abs() / widths.clamp_max(pair.period)).argmin(1)
    return _nodes(pair, t, peaks.z[nearest])


def _log_ceilings(nodes: Nodes) -> Vector:
    return nodes.log_rate[1:].maximum(nodes.log_rate[:-1]) + nodes.t.diff().log()


def _log_total(nodes: Nodes) -> float:
    middles = (nodes.log_rate[1:] + nodes.log_rate[:-1]) / 2 + nodes.t.diff().log()
    return float(torch.cat([middles, nodes.log_rate + nodes.dwell.log()]).max())


def _refined(pair: Pair, nodes: Nodes) -> tuple[Nodes, Mask]:
    """Halves cells until the rate is log-linear over each. It also marks those that never were."""
    rough = torch.ones(len(nodes.t) - 1, dtype=torch.bool)
    for done in range(_ROUNDS + 1):
        rough &= _log_ceilings(nodes) > _log_total(nodes) - _REFINED
        if not rough.any() or done == _ROUNDS or len(nodes.t) > _MOST_NODES:
            break
        cells = rough.nonzero()[:, 0]
        left, right = nodes[cells], nodes[cells + 1]
        # Between two branches of solutions, or beside a lost one, the mean is no start.
        better = left.z.where((left.log_rate > right.log_rate)[:, None], right.z)
        apart = ((left.z - right.z).norm(dim=1) > 4) | ~(left.settled & right.settled)
        guess = better.where(apart[:, None], (left.z + right.z) / 2)
        middle = _nodes(pair, (left.t + right.t) / 2, guess)
        bent = (middle.log_rate - (left.log_rate + right.log_rate) / 2).abs() > _LOG_TOLERANCE
        turned = torch.linalg.det(left.basis.mT @ right.basis).abs() < _LEAST_ALIGNMENT**2
        rough[cells] = bent | turned | apart
        order = torch.cat([nodes.t, middle.t]).argsort(stable=True)
        rough = torch.cat([rough, rough.new_zeros(1), rough[cells]])[order][:-1]
        nodes = nodes.joined(middle)[order]
    return nodes, rough


class Rates:
    """Cells of time to draw from. The window's two ends are cells too, of no length.

    A path that is inside at an end counts as staying there for a while. Otherwise one that leaves
    at once would get a weight without bound.
    """

    def __init__(self, pair: Pair, peaks: Meetings) -> None:
        self.pair = pair
        nodes, rough = _refined(pair, _first_nodes(pair, peaks))
        self.nodes, self.log_total = nodes, _log_total(nodes)
        cells = (_log_ceilings(nodes) > self.log_total - _KEPT).nonzero()[:, 0]
        at_end = (nodes.t == pair.window[0]) | (nodes.t == pair.window[1])
        likely = nodes.log_rate + nodes.dwell.log() > self.log_total - _KEPT
        self.ends = (at_end & likely).nonzero()[:, 0]
        self.left, self.right = torch.cat([cells, self.ends]), torch.cat([cells + 1, self.ends])
        self.lengths = torch.cat([nodes.t.diff()[cells], nodes.dwell[self.ends]])
        # The time of a node whose search failed, or of a cell in which the meeting jumps.
        self.unresolved = nodes.t[~nodes.settled].tolist() + nodes.t[:-1][rough].tolist()

        logs = torch.stack([nodes.log_rate[self.left], nodes.log_rate[self.right]])
        logs = _TEMPERING * (logs - logs.max())
        self._first, last = logs.maximum(logs.amax(0) - _STEEPEST)
        self._rise = (last - self._first).where((last - self._first).abs() > 1e-6, 1e-6)
        masses = self.lengths * self._first.exp() * self._rise.expm1() / self._rise
        self._edges, self._mass = pad(masses.cumsum(0), (1, 0)), masses.sum()

    def draw(self, u: Vector) -> tuple[Vector, Vector, Indices, Matrix]:
        """For uniform numbers: times, their log density, the nearest nodes, and a first z."""
        place = u * self._mass
        cell = (torch.searchsorted(self._edges, place) - 1).clamp(0, len(self.left) - 1)
        inner = ((place - self._edges[cell]) / self._edges.diff()[cell]).nan_to_num().clamp(0, 1)
        share = (inner * self._rise[cell].expm1()).log1p() / self._rise[cell]
        left, right, nodes = self.left[cell], self.right[cell], self.nodes
        return (
            nodes.t[left].lerp(nodes.t[right], share),
            self._first[cell] + share * self._rise[cell] - self._mass.log(),
            left.where(share < 0.5, right),
            nodes.z[left].lerp(nodes.z[right], share[:, None]),
        )

    @cached_property
    def spans(self) -> list[tuple[float, float]]:
        """The stretches of time that are drawn from."""
        spans: list[tuple[float, float]] = []
        starts, ends = self.nodes.t[self.left].tolist(), self.nodes.t[self.right].tolist()
        for start, end in sorted(zip(starts, ends, strict=True)):
            if spans and start <= spans[-1][1]:
                start, end = spans[-1][0], max(end, spans.pop()[1])
            spans.append((start, end))
        return spans

    @cached_property
    def scan(self) -> tuple[Vector, Mask]:
        """Times over the spans, between which a path is cubic, and which cells lie in a span."""
        longest = min(body.smooth_time for body in self.pair.bodies)
        kinks = self.nodes.t.new_tensor([time for body in self.pair.bodies for time in body.kinks])
        grids = [
            torch.cat([self.pair.grid(*span, _SCAN_ANGLE, longest), kinks.clamp(*span)]).unique()
            for span in self.spans
        ]
        inside = np.concatenate([np.arange(len(grid)) > 0 for grid in grids])[1:]
        return torch.cat(grids), torch.from_numpy(inside)

    @property
    def open_ends(self) -> tuple[bool, bool]:
        """Whether the rate has not died out, at each end."""
        alive = self.nodes.log_rate > self.nodes.log_rate.max() + ALIVE
        first, last = (bool(alive[self.nodes.t == end].any()) for end in self.pair.window)
        return first, last
