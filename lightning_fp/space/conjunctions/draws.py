"""Colliding paths, with weights whose mean is the probability of a collision.

A path that collides spends some time T within the radius, so

    P = ∫dt ∫_ball dρ E[ δ(Δr(z, t) − ρ) / T(z) ].

A draw takes t, ρ and nine components of z, and solves for the other three. A path counts once
however often it enters, and also if it is inside from the start or never moves.
"""

from dataclasses import dataclass

import torch

from lightning_fp.space.conjunctions.ball import draw_in_ball, log_normal
from lightning_fp.space.conjunctions.dwell_time import dwell_times
from lightning_fp.space.conjunctions.pair import DIFFERENCE_STEP, Paths
from lightning_fp.space.conjunctions.rates import Rates
from lightning_fp.space.vectors import applied
from lightning_fp.tensors import Indices, Mask, Matrices, Matrix, Particles, Vector

# Uniform numbers for a draw: the time, the point of the ball, and z.
DIMENSION = 16
# In m. Positions carry about a tenth of this in rounding.
_TOLERANCE = 1e-5
# Jacobians, and the steps taken with each.
_NEWTON_STEPS, _CHORD_STEPS = 6, 4
# In standard deviations: how far true paths may move a draw before they are flown again.
_TRUSTED_MOVE, _FLIGHTS = 0.3, 3


@dataclass(frozen=True)
class Draws:
    # NaN where a solve failed.
    weights: Vector
    entries: Vector


class Batch:
    """Draws from uniform numbers (N, DIMENSION). Positions are in the nearest node's axes."""

    def __init__(self, rates: Rates, u: Particles, generator: torch.Generator) -> None:
        self.rates, nodes, radius = rates, rates.nodes, rates.pair.radius
        self.t, log_time, near, z = rates.draw(u[:, 0])
        self.axes, self.basis, self.rows = nodes.axes[near], nodes.basis[near], torch.arange(len(u))
        self.paths, free = rates.pair.paths(self.t, generator), torch.special.ndtri(u[:, 4:])
        z = self._moved(free, self._along(z - free), self.rows)
        # The free components bend the position a little. A first step takes that out.
        likeliest = (nodes.states[near, None, :3] @ self.axes)[:, 0]
        gap = likeliest - self._positions(self.paths, z, self.rows)
        z = self._moved(z, gap / nodes.deviations[near], self.rows)
        position = self._positions(self.paths, z, self.rows)
        self.whitening = torch.linalg.inv_ex(self._slopes(self.paths, z, self.rows)).inverse
        at_centre = self._along(z) - applied(self.whitening, position)
        self.points, log_point = draw_in_ball(
            self.whitening, at_centre, nodes.tilt[near], radius, u[:, 1:4]
        )
        self.z = self._moved(z, applied(self.whitening, self.points - position), self.rows)
        self.log_drawn = log_time + log_point

    def _along(self, z: Particles) -> Matrix:
        return (z[:, None] @ self.basis)[:, 0]

    def _moved(self, z: Particles, moves: Matrix, rows: Indices) -> Particles:
        return z + (self.basis[rows] @ moves[..., None])[..., 0]

    def _positions(self, paths: Paths, z: Particles, rows: Indices) -> Matrix:
        return (paths(z, self.t[rows], rows)[:, :3, None] * self.axes[rows]).sum(1)

    def _slopes(self, paths: Paths, z: Particles, rows: Indices) -> Matrices:
        columns = [
            self._positions(paths, z + step, rows) - self._positions(paths, z - step, rows)
            for step in (DIFFERENCE_STEP * self.basis[rows]).unbind(2)
        ]
        return torch.stack(columns, 2) / (2 * DIFFERENCE_STEP)

    def _solve(self, paths: Paths) -> Mask:
        """Moves z until Δr is the drawn point, and says where that succeeded."""
        rows, solved = self.rows, torch.zeros_like(self.rows, dtype=torch.bool)
        for done in range(_NEWTON_STEPS * _CHORD_STEPS):
            gap = self.points[rows] - self._positions(paths, self.z[rows], rows)
            solved[rows] = close = gap.norm(dim=1) < _TOLERANCE
            going = ~close & gap.isfinite().all(1)
            if not len(rows := rows[going]):
                break
            if done and not done % _CHORD_STEPS:
                slopes = self._slopes(paths, self.z[rows], rows)
                self.whitening[rows] = torch.linalg.inv_ex(slopes).inverse
            moves = applied(self.whitening[rows], gap[going])
            self.z[rows] = self._moved(self.z[rows], moves.clamp(-3, 3), rows)
        return solved

    def _weighed(self, paths: Paths, solved: Mask) -> Draws:
        rates, z, (times, scanned) = self.rates, self.z, self.rates.scan
        own = paths(z, self.t, self.rows)
        distance, speed = own[:, :3].norm(dim=1), own[:, 3:].norm(dim=1)
        radii = (distance * (1 + 1e-9)).clamp_min(rates.pair.radius)
        dwell, entries, inside = dwell_times(
            lambda s, rows: paths(z[rows], s, rows), radii, times, scanned
        )
        for end in rates.ends.tolist():
            dwell += rates.nodes.dwell[end] * inside[times == rates.nodes.t[end]].any(0)
        # The scan can lose a graze in its rounding. So short a dwell time is a straight chord.
        onward = (own[:, :3] * own[:, 3:]).sum(1) / speed
        chord = 2 * (radii.square() - distance.square() + onward.square()).sqrt() / speed
        dwell = dwell.where(dwell != 0, chord)
        volume = torch.linalg.det(self._slopes(paths, z, self.rows)).abs()
        weights = (log_normal(self._along(z)) - self.log_drawn).exp() / (volume * dwell)
        return Draws(weights.where(solved & weights.isfinite(), torch.nan), entries.minimum(self.t))

    def draws(self) -> Draws:
        return self._weighed(self.paths, self._solve(self.paths))

    def flown_draws(self) -> Draws:
        """After `draws`: the same times, points and noise, under the true dynamics."""
        times = self.rates.scan[0]
        for _ in range(_FLIGHTS):
            start = self.z.nan_to_num()
            solved = self._solve(paths := self.paths.flown(start, self.basis, times))
            solved &= (near := ~((self.z - start).norm(dim=1) > _TRUSTED_MOVE))
            if near.all():
                break
        return self._weighed(paths, solved)
