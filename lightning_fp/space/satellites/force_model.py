"""Paths under any forces and burns, from their values alone, by Gauss collocation in NumPy.

The point mass, J2 and burns are cheap, and are iterated on. The others change little with the
state, and are evaluated once or twice at each node. They have no slopes and no torch code, so this
shares only its rule with `Collocation`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from numpy.polynomial import legendre

from lightning_fp.arrays import Array, IndexArray, MatrixArray, StackedArray, VectorArray
from lightning_fp.errors import InputError, LightningFPError
from lightning_fp.numerics.integrators import collocation_weights, gauss_nodes
from lightning_fp.space.earth import gravity_at, inner
from lightning_fp.space.forces.atmosphere import AtmosphericDrag
from lightning_fp.space.forces.basic import J2, Force, TwoBody
from lightning_fp.space.forces.drag import LOWEST_ALTITUDE, Drag, altitude
from lightning_fp.space.forces.gravity import Geopotential
from lightning_fp.space.forces.radiation_pressure import RadiationPressure
from lightning_fp.space.forces.real_force import RealForce
from lightning_fp.space.messages.burns import Burn

# The forces that a relative error in the state can scale.
UNCERTAIN = {"drag": (Drag, AtmosphericDrag), "radiation": (RadiationPressure,)}
# Gauss nodes across the penumbra, and limits on the iterations with cheap and with all forces.
_SHADOW_NODES, _MOST_ITERATIONS, _MOST_EVALUATIONS = 64, 40, 8
# In m, for the cheap forces.
_SETTLED = 5e-8
# As a share of a position: some fifty roundings of float64.
_ROUNDING = 1e-14
# In seconds. Edges that are closer count as one.
_SAME_EDGE = 1e-5


class Reentry(InputError):
    """`track` goes as far as the paths did."""

    track: "Track"


@cache
def _shadow_rule(size: int) -> tuple[VectorArray, MatrixArray, MatrixArray]:
    """Fine shares, their position weights, and the projection from them onto the nodes."""
    fine, weights = legendre.leggauss(_SHADOW_NODES)
    at_nodes = legendre.legvander(2 * gauss_nodes(size) - 1, size - 1) * (np.arange(size) + 0.5)
    projection = at_nodes @ (legendre.legvander(fine, size - 1).T * weights)
    return (fine + 1) / 2, collocation_weights(size, (fine + 1) / 2)[1], projection


def _applied(weights: MatrixArray, values: StackedArray) -> StackedArray:
    """(M, nodes) by (nodes, N, k)."""
    return (weights @ values.reshape(len(values), -1)).reshape(len(weights), *values.shape[1:])


def _cross(first: Array, second: Array) -> Array:
    after, before = [1, 2, 0], [2, 0, 1]
    return first[..., after] * second[..., before] - first[..., before] * second[..., after]


def in_inertial_axes(frame: str, parts: Array, position: Array, velocity: Array) -> Array:
    if frame == "inertial":
        return parts
    first, normal = position if frame == "RTN" else velocity, _cross(position, velocity)
    first, normal = (axis / np.sqrt(inner(axis, axis)) for axis in (first, normal))
    second = _cross(normal, first)
    return parts[..., :1] * first + parts[..., 1:2] * second + parts[..., 2:] * normal


@dataclass(frozen=True)
class Track:
    """N paths: their states at the rising or falling `edges`, and accelerations at the nodes."""

    edges: VectorArray
    states: StackedArray  # (edges, N, 6)
    accelerations: Array  # (edges − 1, nodes, N, 3)

    def within(self, pieces: IndexArray, shares: Array) -> Array:
        """The states (P, M, N, 6) at the shares (M,) or (P, M) of the pieces (P,)."""
        lengths = np.diff(self.edges)[pieces, None, None, None]
        accelerations, start = self.accelerations[pieces], self.states[pieces, None]
        flat, shape = accelerations.reshape(*accelerations.shape[:2], -1), accelerations.shape[2:]
        rules = collocation_weights(accelerations.shape[1], shares)
        once, twice = ((weights @ flat).reshape(len(pieces), -1, *shape) for weights in rules)
        moves = lengths * (shares[..., None, None] * start[..., 3:] + lengths * twice)
        return start + np.concatenate([moves, lengths * once], -1)

    def at(self, t: VectorArray) -> StackedArray:
        """(M, N, 6)."""
        sign = np.sign(self.edges[-1] - self.edges[0])
        pieces = np.searchsorted(sign * self.edges[1:-1], sign * t, "right")
        shares = (t - self.edges[pieces]) / np.diff(self.edges)[pieces]
        return self.within(pieces, shares[:, None])[:, 0]


class ForceModel:
    """Its parameters θ are the relative errors of the `uncertain` forces, then each burn's."""

    def __init__(
        self, forces: Sequence[Force], burns: Sequence[Burn] = (), uncertain: Sequence[str] = ()
    ) -> None:
        self.forces, self.burns, self.uncertain = list(forces), list(burns), list(uncertain)
        self.mu = next(force.mu for force in forces if isinstance(force, TwoBody))
        oblate = [force for force in forces if type(force) is J2]
        self.degree = max([getattr(force, "degree", 2) for force in forces])
        self._has_field = any(isinstance(force, Geopotential) for force in forces)
        if self._has_field and oblate:
            raise InputError("a Geopotential holds J2 already: leave the J2 force out")
        # The forces that give the orbit its shape, and those that are added to them.
        flattening = oblate[:1] or [J2(self.mu)] * self._has_field
        self.shape: list[Force] = [TwoBody(self.mu), *flattening]
        self._strength = sum(getattr(force, "strength", 0.0) for force in self.shape)
        self._others = [
            one for one in forces if not (isinstance(one, TwoBody) or one in flattening)
        ]
        for name in uncertain:
            if not any(isinstance(force, UNCERTAIN.get(name, ())) for force in forces):
                raise InputError(
                    f"{name!r} is uncertain, but is no {' or '.join(UNCERTAIN)} force here"
                )
        self._columns = np.cumsum([len(uncertain), *(burn.unknowns for burn in burns)])
        self.parameters = int(self._columns[-1])

    def _gravity(self, position: StackedArray) -> StackedArray:
        return gravity_at(position, self.mu, self._strength)

    def others(
        self,
        position: StackedArray,
        velocity: StackedArray,
        t: VectorArray,
        theta: MatrixArray,
        lit: Callable | None = None,
    ) -> StackedArray:
        """All but the shape and the burns, (M, N, 3). `lit` gives a force's share of sunlight."""
        total = np.zeros_like(position)
        if self._has_field:
            total -= gravity_at(position, 0.0, self._strength)
        for force in self._others:
            if isinstance(force, RadiationPressure) and lit:
                push = force.unshaded(position, t) * lit(force)
            elif isinstance(force, RealForce):
                push = force.values(position, velocity, t)
            else:
                times = torch.tensor(t)[:, None].repeat(1, position.shape[1])
                state = torch.tensor(position), torch.tensor(velocity)
                push = force.acceleration(*state, times).numpy()
            for column, name in enumerate(self.uncertain):
                if isinstance(force, UNCERTAIN[name]):
                    push = push * (1 + theta[:, column, None])
            total += push
        return total

    def edges(
        self, start: float, end: float, length: float, more: Sequence[float] = ()
    ) -> VectorArray:
        """From `start` to `end`, at most `length` apart, and wherever a force may jump."""
        low, high = sorted((start, end))
        burning = [time for burn in self.burns for time in burn.span]
        jumps = [one.jumps(low, high) for one in self._others if isinstance(one, RealForce)]
        stops = [low, high]
        for time in np.concatenate([burning, *jumps, more]):
            if low < time < high and np.abs(np.subtract(stops, time)).min() > _SAME_EDGE:
                stops.append(time)
        spans = pairwise(sorted(stops))
        inside = [np.linspace(a, b, math.ceil((b - a) / length) + 1)[1:] for a, b in spans]
        return np.concatenate([[low], *inside])[:: 1 if end > start else -1]

    def shadow_edges(self, guide: Track) -> list[float]:
        """When the guide's first path crosses the edges of the penumbra."""
        found: list[float] = []
        for force in (one for one in self._others if isinstance(one, RadiationPressure)):
            shares = np.linspace(0, 1, 32, endpoint=False)
            t = (guide.edges[:-1, None] + np.diff(guide.edges)[:, None] * shares).ravel()
            positions = guide.within(np.arange(len(guide.edges) - 1), shares)[:, :, :1, :3]
            for margin in force.margins(positions.reshape(-1, 1, 3), t)[:, 0].T:
                i = np.nonzero(margin[:-1] * margin[1:] < 0)[0]
                crossings = t[i] + (t[i + 1] - t[i]) * margin[i] / (margin[i] - margin[i + 1])
                found += crossings.tolist()
        return found

    def fly(
        self,
        x: MatrixArray,
        edges: VectorArray,
        theta: MatrixArray | None = None,
        guide: Track | None = None,
        tolerance: float = 0.01,
        nodes: int = 14,
        kick: Callable[[int, Array], Array] | None = None,
    ) -> Track:
        """From the states x (N, 6) at the first edge.

        The other forces start as they are on the `guide`, and are evaluated until they move no node
        by more than `tolerance` m. `kick` changes the states at the start of each piece.
        """
        theta = np.zeros((len(x), self.parameters)) if theta is None else theta
        times = edges[:-1, None] + np.diff(edges)[:, None] * gauss_nodes(nodes)
        guesses = np.zeros((*times.shape, 1, 3))
        if guide is not None:
            near = guide.at(times.ravel())[:, :1]
            guesses = self.others(near[..., :3], near[..., 3:], times.ravel(), 0 * theta[:1])
            guesses = guesses.reshape(*times.shape, 1, 3)
        changes = [
            burn.realised(theta[:, first:last])
            for burn, (first, last) in zip(self.burns, pairwise(self._columns), strict=True)
        ]
        states = np.empty((len(edges), *x.shape))
        accelerations = np.empty((*times.shape, len(x), 3))
        for done, (start, end) in enumerate(pairwise(edges.tolist())):
            states[done] = x = kick(done, x) if kick else x
            piece = _Piece(self, x, start, end, nodes, changes)
            with np.errstate(all="ignore"):
                x, accelerations[done] = piece.solved(guesses[done], theta, tolerance)
            if not piece.lowest >= LOWEST_ALTITUDE:
                error = Reentry(
                    f"the object re-enters: {'some paths fall' if len(x) > 1 else 'it falls'} "
                    f"below {LOWEST_ALTITUDE / 1e3:g} km about {end / 3600:.3g} h after the epoch. "
                    "Shorten the duration"
                )
                error.track = Track(edges[: done + 1], states[: done + 1], accelerations[:done])
                raise error
            if piece.unsettled or not np.isfinite(x).all():
                raise LightningFPError(
                    f"the orbit's integration does not converge {start / 3600:.3g} h after the "
                    "epoch: a force or a burn changes too fast for a step of "
                    f"{abs(end - start):.3g} s. Check the burns' sizes, and the areas and masses"
                )
        states[-1] = x
        return Track(edges, states, accelerations)


@cache
def _weights(size: int) -> tuple[VectorArray, MatrixArray, MatrixArray]:
    """The nodes and then the end, with their `collocation_weights`."""
    shares = np.append(gauss_nodes(size), 1.0)
    return shares, *collocation_weights(size, shares)


class _Piece:
    """One step of all the paths."""

    def __init__(
        self,
        model: ForceModel,
        x: MatrixArray,
        start: float,
        end: float,
        nodes: int,
        changes: list[MatrixArray],
    ) -> None:
        self.model, self.x, self.start, self.length = model, x, start, end - start
        shares, once, twice = _weights(nodes)
        self.once, self.twice = self.length * once, self.length**2 * twice
        self.t = start + self.length * shares[:-1]
        self.coasting = x[:, :3] + self.length * shares[:, None, None] * x[:, 3:]
        self.thrusts = []
        for burn, change in zip(model.burns, changes, strict=True):
            first, last = burn.span
            if first < (start + end) / 2 < last:
                pace = burn.pace((self.t - first) / (last - first))[:, None, None]
                self.thrusts.append((burn.frame, pace * change / (last - first)))
        self.accelerations = np.repeat(model._gravity(x[None, :, :3]), nodes, 0)
        self.position = self.coasting + _applied(self.twice, self.accelerations)
        self.lowest = math.inf
        # In m: the last change of an iteration that reached its limit.
        self.unsettled = 0.0

    @property
    def velocity(self) -> StackedArray:
        return self.x[:, 3:] + _applied(self.once, self.accelerations)

    def _settle(self, others: StackedArray, within: float) -> None:
        self.unsettled = 0.0
        for done in range(_MOST_ITERATIONS):
            accelerations, before = self.model._gravity(self.position[:-1]) + others, self.position
            for frame, thrust in self.thrusts:
                accelerations += in_inertial_axes(frame, thrust, before[:-1], self.velocity[:-1])
            self.accelerations = accelerations
            self.position = self.coasting + _applied(self.twice, accelerations)
            # An impulse hardly moves a path, and still turns its own axes.
            change = np.abs(self.position - before).max()
            if change < within and done >= 6 * bool(self.thrusts):
                return
        # Far from the Earth, rounding alone moves a position by more than is asked.
        if change > max(within, _ROUNDING * np.abs(self.position).max()):
            self.unsettled = float(change)

    def _lit(self, force: RadiationPressure) -> StackedArray:
        """The shadow's edge is too sharp for the nodes, so it is projected onto them."""
        lit = force.lit(self.position[:-1], self.t)
        if not np.ptp(lit) and np.abs(force.margins(self.position[:-1], self.t)).min() > 0.02:
            return lit
        shares, twice, projection = _shadow_rule(len(self.t))
        position = self.x[:, :3] + self.length * (
            shares[:, None, None] * self.x[:, 3:]
            + self.length * _applied(twice, self.accelerations)
        )
        return _applied(projection, force.lit(position, self.start + self.length * shares))

    def solved(
        self, others: StackedArray, theta: MatrixArray, tolerance: float
    ) -> tuple[MatrixArray, StackedArray]:
        """The states at its end, and the accelerations at its nodes."""
        self._settle(others, min(tolerance, 1e-3) / 10)
        for _ in range(_MOST_EVALUATIONS):
            before = self.position
            self.lowest = float(altitude(torch.from_numpy(before)).min())
            if not self.lowest >= LOWEST_ALTITUDE:
                break
            others = self.model.others(before[:-1], self.velocity[:-1], self.t, theta, self._lit)
            self._settle(others, _SETTLED)
            if (change := np.abs(self.position - before).max()) < tolerance:
                break
        else:
            self.unsettled = float(change)
        return np.concatenate([self.position[-1], self.velocity[-1]], -1), self.accelerations
