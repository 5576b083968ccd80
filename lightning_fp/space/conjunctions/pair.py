"""Two bodies, and their relative state as a function of twelve standard normal numbers."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from lightning_fp.space.conjunctions.bodies import Body, Tracks
from lightning_fp.space.earth import EARTH_MU
from lightning_fp.tensors import (
    Indices,
    Matrices,
    Matrix,
    Particles,
    ParticleValues,
    States,
    Times,
    Values,
    Vector,
    Vectors,
)

# Of z, for slopes. Smaller steps would drown a thin direction in the rounding of positions.
DIFFERENCE_STEP = 0.01
_FLOWN_MOVE = 0.5  # In σ: how far the flown neighbours of a path lie from it.
# One for each 1.4° of the orbit, and a limit on memory.
_SAMPLES_PER_PERIOD, _POINTS_AT_ONCE = 256, 2**14


@dataclass(frozen=True)
class Pair:
    """They collide if they come within `radius` at any time in `window`."""

    bodies: tuple[Body, Body]
    radius: float
    window: tuple[float, float]
    # A root of the correlation between the two's whitened states.
    mixing: Matrix = field(default_factory=lambda: torch.eye(12, dtype=torch.float64))
    # The factor on every standard deviation.
    scale: float = 1.0

    @property
    def is_exact(self) -> bool:
        return all(body.is_exact for body in self.bodies)

    @property
    def period(self) -> float:
        return min(body.period for body in self.bodies)

    def parts(self, z: Particles) -> tuple[Matrix, ...]:
        return (z @ (self.scale * self.mixing.T)).chunk(2, -1)

    def states(self, z: Particles, t: ParticleValues) -> list[Matrix]:
        return [body.states(own, t) for body, own in zip(self.bodies, self.parts(z), strict=True)]

    def relative(self, z: States, t: Values) -> Vectors:
        """The second's position and velocity less the first's, (..., 6)."""
        chunks = z.reshape(-1, 12).split(_POINTS_AT_ONCE), t.reshape(-1).split(_POINTS_AT_ONCE)
        differences = [second - first for first, second in map(self.states, *chunks)]
        return torch.cat(differences).view(*t.shape, 6)

    def nominal(self, t: Times) -> Matrix:
        return self.relative(t.new_zeros(len(t), 12), t)

    def linearised(self, z: Particles, t: ParticleValues) -> tuple[Matrix, Matrices]:
        """The relative states (N, 6), and their slopes (N, 6, 12)."""
        steps = DIFFERENCE_STEP * torch.eye(12, dtype=z.dtype)
        near = z[:, None] + torch.cat([0 * steps[:1], steps, -steps])
        values = self.relative(near, t[:, None].expand(-1, 25))
        return values[:, 0], (values[:, 1:13] - values[:, 13:]).mT / (2 * DIFFERENCE_STEP)

    @cached_property
    def _angles(self) -> tuple[np.ndarray, np.ndarray]:
        """Times, and the angle by which gravity has turned the motion since the window opened."""
        size = math.ceil(_SAMPLES_PER_PERIOD * (self.window[1] - self.window[0]) / self.period) + 2
        t = torch.linspace(*self.window, size, dtype=torch.float64)
        first, second = (x[:, :3].norm(dim=1) for x in self.states(t.new_zeros(size, 12), t))
        pace = (EARTH_MU / first.minimum(second) ** 3).sqrt()
        turned = (pace[1:].maximum(pace[:-1]) * t.diff()).cumsum(0)
        return t.numpy(), np.append(0.0, turned.numpy())

    def grid(self, start: float, end: float, angle: float, longest: float = math.inf) -> Vector:
        """Times from `start` to `end`, at most that angle and about `longest` seconds apart."""
        times, angles = self._angles
        first, last = np.interp([start, end], times, angles)
        cells = max(math.ceil((last - first) / angle), math.ceil((end - start) / longest), 1)
        inner = np.interp(np.linspace(first, last, cells + 1)[1:-1], angles, times)
        return torch.from_numpy(np.concatenate([[start], inner, [end]]))

    def paths(self, t: Times, generator: torch.Generator) -> "Paths":
        return Paths(self, [body.tracks(t, self.scale, generator) for body in self.bodies])


@dataclass(frozen=True)
class Paths:
    """Relative paths, each pinned by its z at a time of its own."""

    pair: Pair
    tracks: list[Tracks]
    # Where true paths were flown, (N, 12), and the directions (N, 12, 3) that z may move in.
    flown_at: tuple[Matrix, Matrices] | None = None

    def __call__(self, z: Particles, s: ParticleValues, rows: Indices) -> Matrix:
        """The relative states (N, 6) of the paths `rows`, with these z, at the times s."""
        moves = z.new_zeros(0, 3)
        if self.flown_at is not None:
            origin, basis = (part[rows] for part in self.flown_at)
            moves = ((z - origin)[:, None] @ basis)[:, 0] / _FLOWN_MOVE
        pairs = zip(self.tracks, self.pair.parts(z), strict=True)
        first, second = (tracks.states(own, s, rows, moves) for tracks, own in pairs)
        return second - first

    def flown(self, z: Particles, basis: Matrices, times: Vector) -> "Paths":
        """The same paths under the true dynamics, for z near these, and near those times."""
        near = torch.cat([z[None], z + _FLOWN_MOVE * basis.movedim(-1, 0)])
        pairs = zip(self.tracks, self.pair.parts(near), strict=True)
        tracks = [tracks.flown(own, times) for tracks, own in pairs]
        return replace(self, tracks=tracks, flown_at=(z, basis))
