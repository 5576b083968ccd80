"""Whether a path enters an event between two of its steps."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from lightning_fp.errors import InputError
from lightning_fp.events.convex import Box
from lightning_fp.events.event import Event
from lightning_fp.events.faces import faces_of
from lightning_fp.events.shapes import Polytope
from lightning_fp.numerics.integrators import just_inside
from lightning_fp.numerics.randomness import normal
from lightning_fp.problems.coefficients import at, noise_matrix
from lightning_fp.problems.sde import SDE
from lightning_fp.runtime.deadline import check_deadline
from lightning_fp.tails.target import Target
from lightning_fp.tensors import Indices, Mask, Matrices, Matrix, Particles, ParticleValues, Vector

# Golden-section search, which these steps narrow to 2e-7 of a step.
_GOLDEN, _NARROWINGS = (math.sqrt(5) - 1) / 2, 32
# The share of a step's noise over which the margin's slope is taken.
_NUDGE = 1e-3
# In units of a step's noise: what the search above cannot tell from touching, and the distance that
# a bridge covers with a chance of 1e-6.
_TOUCHING, _REACH = 1e-6, 2.63
# Noise that moves the margin by less than this share of it in a step leaves the path smooth.
_FAINT = 1e-4
_MOST_HALVINGS = 40  # They shrink a step's noise to `_TOUCHING`.


class Node(NamedTuple):
    """Paths at their times, with a margin for each of F faces."""

    time: ParticleValues
    states: Particles
    noise: Matrices  # (N, n, m)
    margin: Matrix  # (N, F)
    # Of the margins along each column of the noise, (N, F, m).
    slopes: Matrices

    @property
    def pace(self) -> Matrix:
        """The margins' noise in a unit of time."""
        return self.slopes.square().sum(-1).sqrt()

    @property
    def depth(self) -> Matrix:
        return (self.margin / self.pace).nan_to_num(math.inf, math.inf)

    @property
    def direction(self) -> Matrix:
        """The unit shock that leads away from the first face, (N, m)."""
        return (self.slopes[:, 0] / self.pace[:, :1]).nan_to_num(0.0)

    def only(self, rows: Indices | Mask) -> "Node":
        return Node(*(part[rows] for part in self))

    def joined(self, other: "Node") -> "Node":
        return Node(*(torch.cat(parts) for parts in zip(self, other, strict=True)))


def _bridged(before: Node, after: Node, duration: float) -> Matrix:
    """The chance that a Brownian bridge reaches a flat boundary."""
    return (-2 * before.depth * after.depth / duration).exp().nan_to_num(0.0).clamp_max(1)


@dataclass(frozen=True)
class CrossingDetector:
    sde: SDE
    target: Target
    # A unit for each of the event's coordinates.
    spread: Vector

    @cached_property
    def faces(self) -> list[Event]:
        """Their union is the event. Each is watched by itself."""
        return list(faces_of(self.target.event).values()) or [self.target.event]

    @cached_property
    def _planes(self) -> tuple[Matrix, Vector] | None:
        """The normals and offsets of the faces, if there are any, in units of the spread."""
        if not (faces := faces_of(self.target.event).values()):
            return None
        normals = torch.from_numpy(np.concatenate([face.normals for face in faces]))
        offsets = torch.from_numpy(np.concatenate([face.offsets for face in faces]))
        units = (normals * self.spread).norm(dim=1)
        return normals / units[:, None], offsets / units

    @cached_property
    def _may_curve(self) -> bool:
        """On the scale of a step's noise. Two step sizes show what a chart does to a half-space."""
        face = self.faces[0]
        if isinstance(face, Box):
            return bool((np.isfinite(face.lower) | np.isfinite(face.upper)).sum() > 1)
        return not (isinstance(face, Polytope) and len(face.offsets) == 1)

    def margins(self, z: Particles, t: ParticleValues) -> Matrix:
        chart = self.target.chart
        y = z if chart is None else chart.inverse(z, t)
        if self._planes is not None:
            normals, offsets = self._planes
            return (self.target.own(y) @ normals.T - offsets).nan_to_num(math.inf, math.inf)
        if (values := self.target.margins(y, self.spread)) is None:
            raise InputError(
                "crossings between steps cannot be counted for a Predicate without a margin: give "
                "it margin=, a function that is negative inside and 0 on its boundary"
            )
        return values[:, None]

    def node(self, z: Particles, time: float, side: float, duration: float) -> Node:
        """The noise is that at `side`, just inside a step of that duration."""
        t, nudge = at(z, time), _NUDGE * math.sqrt(duration)
        margin, noise = self.margins(z, t), noise_matrix(self.sde, z, at(z, side))
        slopes = margin.new_zeros(*margin.shape, noise.shape[-1])
        for j, column in enumerate(noise.unbind(-1)):
            slopes[..., j] = (self.margins(z + nudge * column, t) - margin) / nudge
        return Node(t, z, noise, margin, slopes)

    def between(
        self, before: Node, after: Node, smooth: bool, flatness: float, generator: torch.Generator
    ) -> tuple[Matrix, Vector]:
        """The chance of crossing each face, and the least margin on the path's smooth part.

        Noise crosses a boundary that is flat on its scale as a Brownian bridge does. Near one that
        bends by more than `flatness`, the step is halved until it does not.
        """
        start, end = float(before.time[0]), float(after.time[0])
        bend = torch.zeros_like(before.states)
        if smooth:
            early, late = (at(bend, time) for time in just_inside(start, end))
            rates = self.sde.drift(before.states, early), self.sde.drift(after.states, late)
            bend = (end - start) / 2 * (rates[0] - rates[1])
        noise = before.pace.maximum(after.pace).nan_to_num(0.0, 0.0) * math.sqrt(end - start)
        if self._planes is None or smooth or self.target.chart is not None:
            least = self._least_margins(before, after, bend, noise * self._may_curve / 4)
        else:
            least = before.margin.minimum(after.margin)
        chance = _bridged(before, after, end - start).where(least > _TOUCHING * noise, 1.0)
        if self._may_curve and flatness < math.inf:
            near = least < _REACH * noise
            chance = chance.where(near | (least <= 0), 0.0)
            rough = noise > _FAINT * before.margin.maximum(after.margin)
            outside = before.margin.minimum(after.margin) > 0
            if (rows := (near & rough & outside)[:, 0]).any():
                ends = before.only(rows), after.only(rows)
                chance[rows, 0] = self._halved(*ends, bend[rows], end - start, flatness, generator)
        return chance, least.amin(1)

    def _halved(
        self,
        before: Node,
        after: Node,
        bend: Particles,
        duration: float,
        flatness: float,
        generator: torch.Generator,
    ) -> Vector:
        """The chance of entering, with the bridge's middles drawn wherever the boundary curves."""
        paths = torch.arange(len(bend))
        log_outside = at(bend, 0.0)
        for halvings in range(_MOST_HALVINGS + 1):
            check_deadline()
            # The angle between the boundary's normals at the two ends.
            turn = (before.direction - after.direction).norm(dim=1)
            flat = (turn < 4 * flatness) & (self._curving(before, duration) < flatness)
            chance = _bridged(before, after, duration)[:, 0]
            if halvings == _MOST_HALVINGS:
                # Ends that still face each other have a wall between them.
                flat, chance = torch.ones_like(flat), chance.where(turn < 1.9, 1.0)
            log_outside.index_add_(0, paths[flat], (-chance[flat]).log1p())
            if not (rows := ~flat & (log_outside[paths] > -math.inf)).any():
                break
            before, after, bend, paths = (
                before.only(rows),
                after.only(rows),
                bend[rows],
                paths[rows],
            )
            middle = self._middle(before, after, bend, duration, generator)
            log_outside[paths[middle.margin[:, 0] <= 0]] = -math.inf
            before, after = before.joined(middle), middle.joined(after)
            bend, paths, duration = bend.repeat(2, 1) / 4, paths.repeat(2), duration / 2
            centre = (before.states + after.states) / 2 + bend / 4
            margin = self.margins(centre, (before.time + after.time) / 2)
            floor = (2 * margin - before.margin.maximum(after.margin)).minimum(margin)
            floor = floor.minimum(before.margin).minimum(after.margin)
            near = floor < _REACH * math.sqrt(duration) * before.pace.maximum(after.pace)
            if not (rows := near[:, 0] & (log_outside[paths] > -math.inf)).any():
                break
            before, after, bend, paths = (
                before.only(rows),
                after.only(rows),
                bend[rows],
                paths[rows],
            )
        return -log_outside.expm1()

    def _middle(
        self, before: Node, after: Node, bend: Particles, duration: float, random: torch.Generator
    ) -> Node:
        """A draw of the bridge, halfway."""
        noise, t = before.noise, (before.time + after.time) / 2
        shocks = normal((len(t), 1, noise.shape[-1]), random) * math.sqrt(duration) / 2
        z = (before.states + after.states) / 2 + bend / 4 + (noise * shocks).sum(-1)
        nudge = _NUDGE * math.sqrt(duration)
        points = torch.cat([z[None], z + nudge * noise.permute(2, 0, 1)])
        margins = self.margins(points.flatten(0, 1), t.repeat(len(points))).view(len(points), -1)
        slopes = (margins[1:] - margins[0]).T / nudge
        return Node(t, z, noise, margins[0, :, None], slopes[:, None])

    def _curving(self, node: Node, duration: float) -> Vector:
        """How far the margin is from linear, toward the boundary and a step's noise along it."""
        root, margin = math.sqrt(duration), node.margin[:, 0]
        away = (node.noise * node.direction[:, None]).sum(-1)
        along = root * (node.noise - away[..., None] * node.direction[:, None]).permute(2, 0, 1)
        moves = torch.cat([(-node.depth * away)[None], along, -along]).nan_to_num(0.0, 0.0, 0.0)
        found = self.margins((node.states + moves).flatten(0, 1), node.time.repeat(len(moves)))
        found = found.view(len(moves), -1)
        sideways = (found[1:] - margin).abs().sum(0) / (2 * root * node.pace[:, 0])
        return (found[0].abs() / margin + sideways).nan_to_num(math.inf)

    def _least_margins(self, before: Node, after: Node, bend: Particles, slack: Matrix) -> Matrix:
        """To within `slack`, along a parabola, or a chord where noise hides the drift's bend."""
        first, last = before.states, after.states

        def along(share: Vector, rows: Indices | slice) -> Matrix:
            u = share[:, None]
            z = first[rows].lerp(last[rows], u) + u * (1 - u) * bend[rows]
            return self.margins(z, before.time[rows].lerp(after.time[rows], share))

        middle = along(at(first, 0.5), slice(None))
        least = middle.minimum(before.margin).minimum(after.margin)
        # A convex margin stays above the lines through its middle and either end.
        floor = 2 * middle - before.margin.maximum(after.margin)
        rows, faces = ((least > 0) & (floor < least / 2)).nonzero().T
        if not len(rows):
            return least
        low, high = at(first[rows], 0.0), at(first[rows], 1.0)
        inner = high.lerp(low, _GOLDEN)
        value = along(inner, rows).gather(1, faces[:, None])[:, 0]
        share = float((slack / (before.margin + after.margin))[rows, faces].nan_to_num(0.0).min())
        for _ in range(min(math.ceil(math.log(max(share, 1e-300), _GOLDEN)), _NARROWINGS)):
            other = low + high - inner
            found = along(other, rows).gather(1, faces[:, None])[:, 0]
            worse = inner.where(found < value, other)
            inner, value = other.where(found < value, inner), found.minimum(value)
            low, high = worse.where(worse < inner, low), high.where(worse < inner, worse)
        return least.index_put((rows, faces), least[rows, faces].minimum(value))
