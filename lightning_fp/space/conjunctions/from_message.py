"""The pair that a CDM describes."""

import math
from dataclasses import replace

import torch

from lightning_fp.arrays import VectorArray
from lightning_fp.errors import InputError
from lightning_fp.space.conjunctions.bodies import KeplerBody
from lightning_fp.space.conjunctions.encounters import SEARCH_ANGLE, search, spreads, within_reach
from lightning_fp.space.conjunctions.pair import Pair
from lightning_fp.space.conjunctions.rates import ALIVE, Rates
from lightning_fp.space.messages.conjunction import Conjunction
from lightning_fp.tensors import Matrix, Vector

MODEL = "two-body motion, from Gaussians in equinoctial elements at closest approach"
# Between two encounters the objects are this far apart: in spreads, and in orbital radii.
_PARTED_SPREADS, _PARTED_RADII = 15.0, 0.01
# A meeting outside the window is named if its cost is this low.
_NOTABLE_COST = 36.0


def pair_of(
    conjunction: Conjunction, radius: float, window: float | None, earliest: float = -math.inf
) -> tuple[Pair, list[str]]:
    """With notes. Without a window, it is the one encounter about the stated time."""
    bodies = []
    for number, message in enumerate(conjunction.objects, 1):
        try:
            bodies.append(KeplerBody(message.state, message.covariance))
        except InputError as error:
            raise InputError(f"object {number}: {error}") from None
    half = window or min(body.period for body in bodies) / 2
    pair = Pair((bodies[0], bodies[1]), radius, (max(-half, earliest), half))
    if window:
        return pair, []
    one = replace(pair, window=(_parting(pair, pair.window[0]), _parting(pair, half)))
    if any(within_reach(one, torch.tensor(one.window, dtype=torch.float64))):
        one = _without_next_passes(one)
    others = search(replace(pair, window=(max(-1.2 * half, earliest), 1.2 * half)))
    outside = (others.t < one.window[0] - 0.01 * half) | (others.t > one.window[1] + 0.01 * half)
    return one, [
        f"The two may also meet {when:+.0f} s from closest approach, outside the window. A window "
        f"of {math.ceil(1.5 * half)} s includes that."
        for when in others.t[outside & (others.cost(radius) < _NOTABLE_COST)][:1].tolist()
    ]


def _without_next_passes(pair: Pair) -> Pair:
    """If the rate dies out after the stated time and rises again at an end, that is a new pass."""
    if not (peaks := search(pair)).settled.any():
        return pair
    rates, ends = Rates(pair, peaks[peaks.settled]), list(pair.window)
    t, logs = rates.nodes.t, rates.nodes.log_rate
    central = logs[t.abs().argmin()]
    for side, sign in enumerate((-1, 1)):
        lull = logs.where(sign * t > 0, math.inf).argmin()
        if rates.open_ends[side] and central > logs.max() + ALIVE and logs[lull] < central + ALIVE:
            ends[side] = float(t[lull])
    return replace(pair, window=(ends[0], ends[1]))


def _parting(pair: Pair, end: float) -> float:
    """Half a period is the limit. Objects that part far before then start another encounter."""
    t = pair.grid(min(end, 0.0), max(end, 0.0), SEARCH_ANGLE)
    t = t if end > 0 else t.flip(0)
    distances, reach = spreads(pair, t)
    size = pair.states(t.new_zeros(1, 12), t[:1])[0][0, :3].norm()
    far = (distances > _PARTED_SPREADS * (reach + pair.radius)) & (distances > _PARTED_RADII * size)
    turning = far[1:-1] & (distances[1:-1] > distances[:-2]) & (distances[1:-1] >= distances[2:])
    return float(t[1:-1][turning][0]) if turning.any() else end


def do_part(pair: Pair) -> bool:
    """Whether their nominal orbits lead them far apart at some time in the window."""
    t = pair.grid(*pair.window, SEARCH_ANGLE)
    size = pair.states(t.new_zeros(1, 12), t[:1])[0][0, :3].norm()
    return bool(pair.nominal(t)[:, :3].norm(dim=1).max() > _PARTED_RADII * size)


def with_atmosphere(pair: Pair, shifts: list[VectorArray]) -> Pair:
    """Each covariance holds its own shift already, so only their correlation is added."""
    first, second = (
        body.whitened(shift)
        for body, shift in zip(pair.bodies, shifts, strict=True)
        if isinstance(body, KeplerBody)
    )
    return replace(pair, mixing=_mixing(first, second))


def _mixing(first: Vector, second: Vector) -> Matrix:
    if not (size := float(first.norm() * second.norm())) < 1:
        raise InputError(
            f"COMMENT DCP gives the objects a correlation of {size:.3g}, which is more than "
            "their covariances can hold"
        )
    correlation = torch.eye(12, dtype=torch.float64)
    correlation[6:, :6] = second.outer(first)
    correlation[:6, 6:] = first.outer(second)
    return torch.linalg.cholesky(correlation)
