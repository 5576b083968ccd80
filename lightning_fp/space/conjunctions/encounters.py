"""Where and when two objects are likeliest to meet.

A meeting minimises |z|² + |Δr|²/R². That is at most 1 above the least |z|² of any collision, and
stays well posed where the density is far thinner than the radius R.
"""

from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from lightning_fp.space.conjunctions.ball import least_shift
from lightning_fp.space.conjunctions.pair import Pair
from lightning_fp.tensors import Mask, Matrices, Matrix, Particles, ParticleValues, Times, Vector

# In standard deviations. Twelve normal numbers lie beyond it with a probability under 1e-23.
REACH = 12.0
# In rad: between the times that a search starts from, and of its longest step in time.
SEARCH_ANGLE, _TIME_STEP = 0.15, 0.3
# Steps of the search, those taken in full, and the relative change in σ that ends it.
_ITERATIONS, _UNDAMPED, _SETTLED = 60, 8, 0.02


@dataclass(frozen=True)
class Meetings:
    """At each time, the likeliest z, with the relative state (N, 6) and its slopes (N, 6, 12)."""

    t: ParticleValues
    z: Particles
    states: Matrix
    slopes: Matrices
    settled: Mask

    def __getitem__(self, rows: Tensor) -> Self:
        return type(self)(*(getattr(self, part.name)[rows] for part in fields(self)))

    def joined(self, other: Self) -> Self:
        pairs = ([getattr(one, part.name) for one in (self, other)] for part in fields(self))
        return type(self)(*map(torch.cat, pairs))

    def cost(self, radius: float) -> Vector:
        return self.z.square().sum(1) + (self.states[:, :3] / radius).square().sum(1)

    @property
    def centres(self) -> Matrix:
        """The relative positions (N, 3) that the linearisation gives for z = 0."""
        return self.states[:, :3] - (self.slopes[:, :3] @ self.z[..., None])[..., 0]

    def durations(self, radius: float) -> Vector:
        """The standard deviation of each one's time, if the motion were straight."""
        axes, deviations, _ = torch.linalg.svd(self.slopes[:, :3], full_matrices=False)
        speeds = (self.states[:, None, 3:] @ axes)[:, 0]
        return (speeds.square() / (deviations.square() + radius**2)).sum(1).rsqrt()


def _improved(found: Meetings, radius: float, time_step: float) -> tuple[Matrix, Vector]:
    """A Gauss–Newton step to a z within reach, and in time."""
    matrix = torch.cat([found.slopes[:, :3], time_step * found.states[:, 3:, None]], 2)
    axes, deviations, directions = torch.linalg.svd(matrix, full_matrices=False)
    pull = deviations * (found.centres[:, None] @ axes)[:, 0]
    softness = least_shift(pull, deviations.square(), REACH, radius**2)
    step = -((pull / (deviations.square() + softness[:, None]))[:, None] @ directions)[:, 0]
    return step[:, :12], time_step * step[:, 12].clamp(-1, 1)


def meetings(pair: Pair, t: ParticleValues, z: Particles, in_time: bool = False) -> Meetings:
    """From these starts. With `in_time` the times move too."""
    t, z, rows = t.clone(), z.clone(), torch.arange(len(t))
    found = Meetings(t, z, z.new_zeros(len(t), 6), z.new_zeros(len(t), 6, 12), t.isnan())
    time_step = _TIME_STEP * pair.period / (2 * torch.pi) * in_time
    for done in range(_ITERATIONS):
        states, slopes = pair.linearised(z[rows], t[rows])
        sound = slopes.isfinite().flatten(1).all(1)
        # Such a z is on no closed orbit.
        z[rows[~sound]] /= 2
        rows, lost = rows[sound], rows[~sound]
        found.states[rows], found.slopes[rows] = states[sound], slopes[sound]
        new, later = _improved(found[rows], pair.radius, time_step)
        change, later = new - z[rows], (t[rows] + later).clamp(*pair.window) - t[rows]
        # A small step in z may still be a long one beside the radius, in a wide direction.
        moved = (slopes[sound, :3] @ change[..., None])[..., 0] + later[:, None] * states[sound, 3:]
        near = moved.norm(dim=1) < 0.1 * (pair.radius + states[sound, :3].norm(dim=1))
        settled = near & (change.norm(dim=1) < _SETTLED * (1 + new.norm(dim=1)))
        found.settled[rows] = settled
        rows, damping = rows[~settled], _UNDAMPED / max(done, _UNDAMPED)
        if not len(rows) + len(lost) or done == _ITERATIONS - 1:
            break
        z[rows] += damping * change[~settled]
        t[rows] += damping * later[~settled]
        rows = torch.cat([rows, lost])
    return found


def closest_approaches(pair: Pair) -> tuple[Vector, Vector]:
    """The nominal distance at its minima and the window's middle and ends: (times, distances)."""
    t = pair.grid(*pair.window, SEARCH_ANGLE)

    def opening(times: Times) -> Vector:
        states = pair.nominal(times)
        return (states[:, :3] * states[:, 3:]).sum(1)

    rates = opening(t)
    turns = (rates[:-1] < 0) & (rates[1:] >= 0)
    low, high, at_low, at_high = t[:-1][turns], t[1:][turns], rates[:-1][turns], rates[1:][turns]
    for _ in range(8 * bool(turns.any())):
        rate = opening(middle := (low * at_high - high * at_low) / (at_high - at_low))
        low, at_low = middle.where(rate < 0, low), rate.where(rate < 0, at_low)
        high, at_high = high.where(rate < 0, middle), at_high.where(rate < 0, rate)
    # The middle comes first, so that it wins where the distance never changes.
    turning = (low * at_high - high * at_low) / (at_high - at_low)
    times = torch.cat([t[[0, -1]].mean()[None], turning, t[[0, -1]]])
    return times, pair.nominal(times)[:, :3].norm(dim=1)


def spreads(pair: Pair, t: Times) -> tuple[Vector, Vector]:
    """The nominal distances, and the sum of how far each object's position spreads."""
    states, slopes = pair.linearised(t.new_zeros(len(t), 12), t)
    # Each one's own, since errors that they share need not cancel far from the mean.
    first, second = (slopes[:, :3] @ pair.mixing.inverse()).chunk(2, 2)
    return states[:, :3].norm(dim=1), first.norm(dim=(1, 2)) + second.norm(dim=(1, 2))


def within_reach(pair: Pair, t: Times) -> Mask:
    """False where no z within reach can close the nominal distance."""
    distances, spread = spreads(pair, t)
    return ~(distances > REACH * spread + pair.radius)


def search(pair: Pair) -> Meetings:
    """The distinct meetings in the window, the likeliest first. There is always one."""
    times, distances = closest_approaches(pair)
    starts = torch.cat([times, pair.grid(*pair.window, 2 * SEARCH_ANGLE)[1:-1]])
    wanted = within_reach(pair, starts)
    wanted[distances.argmin()] = True
    found = meetings(pair, starts[wanted], starts.new_zeros(int(wanted.sum()), 12), in_time=True)
    # A slow pair's best time may wander. It need not be found, since a grid of times resolves it.
    slow = ~found.settled & (found.durations(pair.radius) > pair.period * SEARCH_ANGLE / 20)
    if slow.any():
        found = found[~slow].joined(meetings(pair, found.t[slow], found.z[slow]))
    found = found[found.cost(pair.radius).where(found.settled, torch.inf).argsort()]
    widths = found.durations(pair.radius).clamp_max(pair.period / 50)
    same = ((found.t[:, None] - found.t).abs() < widths) & (torch.cdist(found.z, found.z) < 1)
    return found[~same.tril(-1).any(1)]
