"""Integrates a nominal orbit and its neighbours, and makes the `NominalOrbit` about it."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch.nn.functional import pad

from lightning_fp.errors import InputError
from lightning_fp.numerics.integrators import Collocation, gauss_rule
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.space.earth import EARTH_RADIUS
from lightning_fp.space.forces.basic import Force
from lightning_fp.space.forces.drag import LOWEST_ALTITUDE, altitude
from lightning_fp.space.mechanics.generalised import GeneralisedEquinoctial
from lightning_fp.space.satellites.nominal_orbit import NominalOrbit
from lightning_fp.tensors import Matrices, Matrix, Particles, Vector

_NODES = 10  # Gauss collocation of order 20.
# The angle that a piece spans at perigee, in rad, and the finer ones that may be tried.
_PIECE_ANGLES = (0.4, 0.2, 0.1)
# Of the highest power in a piece's rates, in rad.
_RESOLVED = 3e-9
# In rad, or shares of the orbit's size: a finite difference, and where iteration stops.
DIFFERENCE_STEP, _SETTLED = 1e-7, 1e-10
# A cubic in time follows the drift of the elements, and leaves their oscillation.
_SECULAR_DEGREE = 3
DEVIATIONS = 8  # The σ that the nominal orbit serves. A Gaussian has 1e-15 of its mass beyond.


def units_of(x: Vector) -> Vector:
    """The size of each element that matters as much as one radian."""
    return pad(x[:1], (0, 5), value=1.0)


def stepper(
    chart: GeneralisedEquinoctial,
    forces: Sequence[Force],
    x: Particles,
    time: float,
    nodes: int,
    tolerances: Vector,
) -> Collocation:
    return Collocation(partial(chart.drift, forces=forces), x, time, nodes, tolerances)


def _walk(
    chart: GeneralisedEquinoctial,
    forces: Sequence[Force],
    x: Vector,
    length: float,
    needed: float,
    wanted: float,
) -> Matrices:
    """The rates of (∂x/∂y, x) at each piece's nodes, (pieces, nodes, 6, 6). It may walk backward.

    It fails if the orbit ends within `needed` seconds, and otherwise stops there or at `wanted`.
    """
    steps = DIFFERENCE_STEP * units_of(x)[:5]
    offsets = pad(steps.diag(), (0, 1))
    first = torch.cat([x + offsets, x - offsets, x[None]])
    walker, pieces = stepper(chart, forces, first, 0.0, _NODES, _SETTLED * units_of(x)), []
    while abs(now := walker.time) < wanted:
        before = walker.x[-1]
        times, states, rates = walker.step(length)
        heights = altitude(chart.inverse(states[:, -1], times[:, -1])[..., :3])
        ended = ~(heights >= LOWEST_ALTITUDE) | ~walker.x.isfinite().all()
        if ended.any() and abs(float(times[ended, 0][0])) < needed:
            raise _ending(before, x, heights, now)
        if not walker.x.isfinite().all():
            break
        slopes = (rates[:, :5] - rates[:, 5:10]) / (2 * steps[:, None])
        pieces.append(torch.cat([slopes, rates[:, 10:]], 1).mT)
        if ended.any():
            break
    return torch.stack(pieces) if pieces else x.new_zeros(0, _NODES, 6, 6)


def _ending(last: Vector, first: Vector, heights: Vector, time: float) -> InputError:
    when = f"about {time / 3600:.3g} h after the epoch"
    if (heights < LOWEST_ALTITUDE).any() or last[0] >= first[0]:
        return InputError(
            f"the object re-enters: it falls below {LOWEST_ALTITUDE / 1e3:g} km {when}. "
            "Shorten the duration"
        )
    return InputError(f"the object escapes from the Earth {when}: shorten the duration")


def _fitted(rates: Matrices) -> Matrices:
    """The polynomials (pieces, powers, ...) on [−1, 1] through values at the nodes."""
    powers = torch.linalg.vander(2 * gauss_rule(_NODES)[0] - 1)
    changes = torch.linalg.solve(powers, (rates - rates[:, :1]).flatten(2)).view_as(rates)
    return changes + pad(rates[:, :1], (0, 0) * (rates.ndim - 2) + (0, _NODES - 1))


def _at_nodes(polynomials: Matrices) -> Matrices:
    powers = torch.linalg.vander(2 * gauss_rule(_NODES)[0] - 1, N=polynomials.shape[1])
    return torch.einsum("mk,pk...->pm...", powers, polynomials)


def _integrated(rates: Matrices, length: float, origin: int, value: Matrix) -> Matrices:
    """Continuous polynomials that have `value` where the piece `origin` starts.

    Rates are fitted, and not values, since differentiating would magnify the values' rounding.
    """
    degrees = torch.arange(1, _NODES + 1).to(rates)[:, None, None]
    higher = _fitted(rates) * (length / 2) / degrees
    right, left = higher.sum(1), (higher * (-1) ** degrees).sum(1)
    starts = pad((right - left).cumsum(0), (0, 0, 0, 0, 1, 0))[:-1]
    return torch.cat([(value + (starts - starts[origin]) - left)[:, None], higher], 1)


def _table(rates: Matrices, length: float, origin: int, x: Vector) -> Matrices:
    """Takes the steady drift along the orbit out of ∂x/∂y, which leaves Ψ: the lead carries it."""
    first = torch.cat([torch.eye(6, 5).to(x), x[:, None]], 1)
    velocity = rates[..., 5:]
    fitted = _fitted(velocity)
    degrees = torch.arange(1, _NODES).to(x)[:, None, None]
    acceleration = _at_nodes(fitted[:, 1:] * degrees) * 2 / length
    leads = _at_nodes(_integrated(rates, length, origin, first))[:, :, 5, :5] / velocity[:, :, 5]
    share = (torch.arange(len(rates))[:, None] - origin + gauss_rule(_NODES)[0]) / len(rates)
    powers = torch.linalg.vander(share, N=_SECULAR_DEGREE + 1)
    trend = torch.linalg.lstsq(powers.flatten(0, 1), leads.flatten(0, 1)).solution
    lead = (powers @ trend)[:, :, None]
    slopes = trend[1:] * degrees[:_SECULAR_DEGREE, 0]
    lead_rate = powers[..., :-1] @ slopes / (len(rates) * length)
    rates = rates - pad(acceleration * lead + velocity * lead_rate[:, :, None], (0, 1))
    at_origin = (fitted[origin] * (-1) ** torch.arange(_NODES)[:, None, None]).sum(0)
    return _integrated(rates, length, origin, first - pad(at_origin * trend[0], (0, 1)))


@torch.no_grad()
def nominal_orbit_of(
    chart: GeneralisedEquinoctial,
    forces: Sequence[Force],
    x: Vector,
    needed: float,
    lead: float,
    horizon: float,
) -> NominalOrbit:
    """The nominal orbit from the elements x, for leads of up to `lead` seconds.

    It fails if the orbit ends within `needed` seconds.
    """
    nu, e = float(x[0]), float(x[1:3].norm())
    perigee = max((chart.mu / nu**2) ** (1 / 3) * (1 - e), EARTH_RADIUS)
    radian = math.sqrt(perigee**3 / (chart.mu * (1 + e)))
    for angle in _PIECE_ANGLES:
        length = angle * radian
        later = _walk(chart, forces, x, length, needed, horizon + lead)
        highest = _fitted(later[..., 5:])[:, -1, :, 0] * length / units_of(x)
        if highest.abs().max() < _RESOLVED:
            break
    earlier = _walk(chart, forces, x, -length, 0.0, lead).flip(0, 1)
    table = _table(torch.cat([earlier, later]), length, len(earlier), x)
    return NominalOrbit.extended(-len(earlier) * length, length, table, nu)


def largest_lead(mu: float, gaussian: GaussianMixture, horizon: float, noise: float) -> float:
    """In seconds, how far along the track the nominal orbit must reach for these elements."""
    pace, spread = gaussian.mean[0], gaussian.covariance.diagonal() ** 0.5
    drifting = spread[0] / pace + 3 * noise * horizon**0.5 / (mu * pace) ** (1 / 3)
    lead = DEVIATIONS * (spread[5] / pace + drifting * horizon) + horizon / 100
    return float(min(lead, 20 / pace))
