"""Conjunctions whose covariances lack the velocity: when the 2D formula can answer them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.errors import LightningFPError
from lightning_fp.space.conjunctions.encounter_plane import Plane
from lightning_fp.space.conjunctions.encounters import REACH
from lightning_fp.space.conjunctions.from_message import pair_of, with_atmosphere
from lightning_fp.space.conjunctions.integral import Integral
from lightning_fp.space.conjunctions.pair import Pair
from lightning_fp.space.earth import EARTH_MU
from lightning_fp.space.messages.conjunction import Conjunction
from lightning_fp.space.messages.frames import local_axes
from lightning_fp.space.messages.message import Message

# In rad of the orbit: an encounter that lasts longer is slow.
SLOW_ANGLE = 0.1
# Of the orbital speed. Above it, the orbits cross, however long the density is.
_CROSSING_SPEED = 0.05
# A density is straight if its bend is below this share of its thickness.
_STRAIGHT = 0.01
# How far an error of velocity may depart from one that follows the orbit, as a share of that one.
# The long covariances of NASA CARA's real messages depart by up to half as much.
DEPARTURE = 0.01
# Values that differ by this factor may hide a peak between them.
_SENSITIVE = 10.0


def _spread(conjunction: Conjunction) -> float:
    first, second = conjunction.objects
    return float(np.linalg.eigvalsh((first.covariance + second.covariance)[:3, :3])[-1]) ** 0.5


def half_duration(conjunction: Conjunction, radius: float) -> float:
    """In seconds: the time in which the objects pass five of their largest deviations."""
    first, second = conjunction.objects
    speed = float(np.linalg.norm(second.state[3:] - first.state[3:]))
    return (5 * _spread(conjunction) + radius) / speed


def is_slow(conjunction: Conjunction, radius: float) -> bool:
    """Whether the unknown errors of the velocities have time to act."""
    first, second = (one.state for one in conjunction.objects)
    rate = (EARTH_MU / np.linalg.norm(first[:3]) ** 3) ** 0.5
    crossing = np.linalg.norm(second[3:] - first[3:]) > _CROSSING_SPEED * np.linalg.norm(first[3:])
    return bool(half_duration(conjunction, radius) * rate > SLOW_ANGLE and not crossing)


def sag(conjunction: Conjunction, deviations: float) -> float:
    """In m: how far the orbit leaves its tangent over so many of the largest deviations."""
    distance = float(np.linalg.norm(conjunction.objects[0].state[:3]))
    return (deviations * _spread(conjunction)) ** 2 / (2 * distance)


def is_straight(conjunction: Conjunction, plane: Plane) -> bool:
    """Whether the orbit keeps to its tangent over three deviations of the density."""
    return bool(sag(conjunction, 3) < _STRAIGHT * plane.deviations[1])


def straight_factor(conjunction: Conjunction, plane: Plane, radius: float) -> float:
    """By which the bend and the errors of the velocities can change the 2D value.

    Those errors are taken as the orbital rate times that of the position, as on any orbit. Together
    they move a colliding state by s thin deviations, which at kσ changes its density by e^(ks).
    """
    first, second = conjunction.objects
    state, covariance = second.state - first.state, (first.covariance + second.covariance)[:3, :3]
    speed = float(np.linalg.norm(state[3:]))
    along = state[3:] / speed
    rate = math.sqrt(EARTH_MU / np.linalg.norm(first.state[:3]) ** 3)
    # The directions that the plane leaves free add about one deviation.
    depth = min(float(np.linalg.norm(plane.mean / plane.deviations)), REACH) + 1
    # The time from the message's own to a collision.
    delay = (abs(state[:3] @ along) + depth * (along @ covariance @ along) ** 0.5 + radius) / speed
    drift = rate * depth * _spread(conjunction) * delay
    # Gravity's gradient is at most twice the square of the rate.
    tide = (rate * delay) ** 2 * (np.linalg.norm(state[:3]) + speed * delay)
    shift = (sag(conjunction, depth) + drift + tide) / plane.deviations[1]
    return math.exp(min(depth * shift + shift**2 / 2, 700))


def _lift(message: Message, departure: VectorArray) -> MatrixArray:
    """(6, 3), from an error of position to the error of the state that keeps it on the orbit."""
    position, velocity = message.state[:3], message.state[3:]
    direction = local_axes("RTN", message.state)[:3, :3] @ (departure - np.eye(3)[0])
    gravity = EARTH_MU / (position @ position) * direction
    # An error δr along the velocity is a delay of δr·v / v², in which gravity turns the velocity.
    return np.vstack([np.eye(3), np.outer(gravity, velocity / (velocity @ velocity))])


def _bent(message: Message, departure: VectorArray) -> Message:
    lift, own = _lift(message, departure), message.covariance[:3, :3]
    # What is left is about the orbital rate times the smallest deviation, as on any orbit.
    rest = EARTH_MU / np.linalg.norm(message.state[:3]) ** 3 * np.linalg.eigvalsh(own)[0]
    return replace(message, covariance=lift @ own @ lift.T + np.diag(np.repeat([0, rest], 3)))


def _bent_pair(
    conjunction: Conjunction, radius: float, departure: VectorArray, shared: bool
) -> Pair:
    """With the covariances of velocity that make each error along the track follow the orbit."""
    objects, shifts = list(conjunction.objects), conjunction.atmosphere() if shared else None
    for index in (number - 1 for number in conjunction.position_only):
        if shifts:
            shifts[index] = _lift(objects[index], departure) @ shifts[index][:3]
        objects[index] = _bent(objects[index], departure)
    pair = pair_of(replace(conjunction, objects=(objects[0], objects[1])), radius, None)[0]
    return with_atmosphere(pair, shifts) if shifts else pair


def if_bent(
    conjunction: Conjunction, radius: float, shared: bool, integral: Callable[[Pair], Integral]
) -> list[Integral]:
    """For no departure, and for both ways along each of R, T and N. Empty if one of them fails."""

    def at(departures: MatrixArray) -> list[Integral]:
        return [integral(_bent_pair(conjunction, radius, one, shared)) for one in departures]

    ways = DEPARTURE * np.vstack([np.eye(3), -np.eye(3)])
    try:
        found = at(np.vstack([np.zeros(3), ways]))
        uppers = [one.upper for one in found]
        if max(uppers) > _SENSITIVE * min(uppers):
            found += at(np.vstack([share * ways for share in (1 / 8, 1 / 4, 1 / 2, 3 / 4)]))
    except LightningFPError:
        return []
    return found if all(one.upper < 1 for one in found) else []
