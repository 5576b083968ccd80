"""Flies the few dozen real paths to which an `Expansion` is fitted."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch.nn.functional import pad

from lightning_fp.arrays import MatrixArray, StackedArray, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.numerics.piecewise import SHARES, interpolating, lobatto
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.space.earth import EARTH_RADIUS
from lightning_fp.space.mechanics.generalised import GeneralisedEquinoctial
from lightning_fp.space.satellites.expansion import Expansion, expansion_basis
from lightning_fp.space.satellites.force_model import ForceModel, Reentry, Track
from lightning_fp.space.satellites.nominal_integration import largest_lead, nominal_orbit_of
from lightning_fp.space.satellites.nominal_orbit import NominalOffsets, NominalOrbit
from lightning_fp.tensors import Matrices, Matrix, Particles, Scalar, Values

# Pairs of paths for each term that they must settle, and how much wider than the density they are.
_OVERSAMPLING, _WIDENING = 1.25, 1.6
# A few go this many σ along the track, where a polynomial would otherwise run wild.
_FAR_OUT = 4.0, 5.0, 6.0, 7.0
# In rad at perigee: the longest piece, and what one may span of the highest harmonic that is felt.
_LONGEST_PIECE, _HARMONIC_ANGLE = 0.6, 14.0
# A harmonic is felt until the distance has weakened it by this factor.
_FADED = 1e-4
# In seconds: the forces are evaluated again if they move a node by this times the thinnest σ of v.
_PATIENCE = 1500.0
_PIECES_AT_ONCE = 8  # A limit on memory.


_ESCAPE = "the object escapes from the Earth: shorten the duration or the burn"


def piece_length(model: ForceModel, state: VectorArray) -> float:
    position, velocity = state[:3], state[3:]
    momentum = float(np.linalg.norm(np.cross(position, velocity)))
    energy = velocity @ velocity / 2 - model.mu / np.linalg.norm(position)
    if not energy < 0:
        raise InputError(_ESCAPE)
    e = math.sqrt(max(1 + 2 * energy * (momentum / model.mu) ** 2, 0.0))
    perigee = max(momentum**2 / model.mu / (1 + e), 1.02 * EARTH_RADIUS)
    felt = min(model.degree, math.log(_FADED) / math.log(EARTH_RADIUS / perigee))
    return min(_LONGEST_PIECE, _HARMONIC_ANGLE / felt) * math.sqrt(perigee**3 / model.mu / (1 + e))


def nominal_track(model: ForceModel, state: VectorArray, start: float, end: float) -> Track:
    """A burn can lower the perigee, and then the pieces are shortened."""
    track = model.fly(state[None], model.edges(start, end, length := piece_length(model, state)))
    after = track.states[np.isin(track.edges, [burn.span[1] for burn in model.burns]), 0]
    if (needed := min([length, *(piece_length(model, x) for x in after)])) < 0.9 * length:
        return model.fly(state[None], model.edges(start, end, needed))
    return track


def _as_far_as_it_goes(model: ForceModel, state: VectorArray, end: float) -> Track:
    try:
        return nominal_track(model, state, 0.0, end)
    except Reentry as error:
        return error.track


def _elements_along(
    elements: GeneralisedEquinoctial, states: StackedArray, first: Values
) -> Matrices:
    """(M, N, 6) in the order of time, with longitudes that go on from those near `first`."""
    x = elements.forward(cartesian := torch.from_numpy(states), at(cartesian, 0.0))
    steps = x[..., 5].diff(dim=0, prepend=first.expand(1, x.shape[1]))
    x[..., 5] -= 2 * math.pi * (steps / (2 * math.pi)).round().cumsum(0)
    return x


@dataclass(frozen=True)
class Design:
    """`gaussian` is in the elements and then θ, and `root` makes that of a standard normal w."""

    model: ForceModel
    gaussian: GaussianMixture
    root: Matrix
    offsets: NominalOffsets
    guide: Track
    tolerance: float
    # Steps of this length resolve the oscillations of noise.
    longest_step: float

    def starts(self, w: Particles) -> tuple[MatrixArray, MatrixArray]:
        """Position and velocity, and θ."""
        x = torch.tensor(self.gaussian.mean) + w @ self.root.T
        return self.offsets.elements.inverse(x[:, :6], at(x, 0.0)).numpy(), x[:, 6:].numpy()

    def edges(self, end: float, share: float = 1.0, more: tuple[float, ...] = ()) -> VectorArray:
        length = share * np.diff(self.guide.edges).max() * (1 + 1e-9)
        return self.model.edges(0.0, end, length, [*more, *self.model.shadow_edges(self.guide)])

    def offsets_along(self, track: Track) -> Matrices:
        """(pieces, shares, N, 6)."""
        shares, edges = SHARES.numpy()[:-1], torch.from_numpy(track.edges)
        longitude = torch.tensor(self.gaussian.mean[5])
        found = torch.empty(len(edges) - 1, len(SHARES), track.states.shape[1], 6).double()
        for pieces in torch.arange(len(found)).split(_PIECES_AT_ONCE):
            inside = track.within(pieces.numpy(), shares).reshape(-1, *found.shape[2:])
            states = np.concatenate([inside, track.states[pieces[-1] + 1][None]])
            x = _elements_along(self.offsets.elements, states, longitude)
            t = edges[pieces, None].lerp(edges[pieces + 1, None], SHARES[:-1]).flatten()
            t = torch.cat([t, edges[pieces[-1:] + 1]])[:, None].expand(x.shape[:-1])
            y, longitude = self.offsets.nominal_orbit.forward(x, t), x[-1, :, 5]
            found[pieces] = y.unfold(0, len(SHARES), len(shares)).movedim(-1, 1)
        if not found.isfinite().all():
            raise InputError(_ESCAPE)
        return found


def _real_nominal(
    plain: NominalOrbit, elements: GeneralisedEquinoctial, tracks: list[Track], first: Scalar
) -> NominalOrbit:
    """With the real orbit, flown backward and forward, in place of the one under J2.

    Its pieces are shorter, since the kinks between them must be far under the thinnest σ.
    """
    parts = math.ceil(3 * plain.length / np.diff(tracks[1].edges).max(initial=1.0))
    length, shares = plain.length / parts, lobatto(plain.table.shape[1] - 1)
    starts = plain.start + length * torch.arange(parts, parts * (len(plain.table) - 1)).double()
    low, high = (float(track.edges[-1]) for track in tracks)
    if not len(starts := starts[(starts > low - 1e-6) & (starts + length < high + 1e-6)]):
        return plain
    t = (starts[:, None] + length * shares).flatten()
    table, before = plain.columns(t, 1)[0].clone(), t < -1e-6
    for track, rows in zip(tracks, (before.nonzero().flip(0), (~before).nonzero()), strict=True):
        if len(rows := rows[:, 0]):
            table[rows, :, 5] = _elements_along(elements, track.at(t[rows].numpy()), first)[:, 0]
    table = interpolating(table.unflatten(0, (len(starts), -1)))
    return NominalOrbit.extended(float(starts[0]), length, table, float(table[0, 0, 0, 5]))


def _spread_by_noise(
    elements: GeneralisedEquinoctial, root: Matrix, guide: Track, noise: list[float]
) -> Matrix:
    """A root of the covariance of w, with all the noise carried back along a Kepler orbit."""
    t, x = torch.from_numpy(guide.edges[1:]), torch.from_numpy(guide.states[1:, 0])
    kicks = elements.response(elements.forward(x, t)) * x.new_tensor(noise)
    kicks[:, 5] -= t[:, None] * kicks[:, 0]
    kicks = pad(kicks, (0, 0, 0, len(root) - 6))
    back = torch.linalg.solve(root, kicks) * t.diff(prepend=t.new_zeros(1)).sqrt()[:, None, None]
    return torch.linalg.cholesky(torch.eye(len(root)) + (back @ back.mT).sum(0))


@torch.no_grad()
def expand(
    model: ForceModel,
    elements: GeneralisedEquinoctial,
    gaussian: GaussianMixture,
    horizon: float,
    noise: list[float],
) -> tuple[Design, Expansion]:
    mean = torch.tensor(gaussian.mean[:6])
    root = torch.tensor(gaussian.factors[0])
    n = gaussian.dimension
    state = elements.inverse(mean, at(mean, 0.0)).numpy()
    speed = (model.mu * gaussian.mean[0]) ** (1 / 3)
    burning = min(sum(6 * burn.size / speed * horizon for burn in model.burns), horizon)
    lead = largest_lead(model.mu, gaussian, horizon, max(noise)) + float(burning)
    needed = 0.0 if model.burns else horizon
    plain = nominal_orbit_of(elements, model.shape, mean, needed, lead, horizon)
    ends = plain.start + plain.length * np.array([1, len(plain.table) - 1])
    coasting = ForceModel(model.forces)
    tracks = [_as_far_as_it_goes(coasting, state, end) for end in ends]
    guide = tracks[1]
    if model.burns or guide.edges[-1] < horizon:
        guide = nominal_track(model, state, 0.0, horizon)
    offsets = NominalOffsets(elements, _real_nominal(plain, elements, tracks, mean[5]))
    thinnest = 1 / float((root.inverse()[:, :6] @ elements.response(mean)).norm())
    design = Design(model, gaussian, root, offsets, guide, _PATIENCE * thinnest, 2 * plain.length)

    terms = expansion_basis(n).terms
    even = sum(not len(term) % 2 for term in terms)
    half = normal((math.ceil(_OVERSAMPLING * max(even, len(terms) - even)), n), stream(0, "design"))
    half = _WIDENING * torch.linalg.qr(half).Q * len(half) ** 0.5
    spread = _spread_by_noise(elements, root, guide, noise)
    leading = (root[5] + horizon * root[0]) @ spread
    far, leading = half[: len(_FAR_OUT)], leading / leading.norm()
    far /= _WIDENING
    far += leading * (half.new_tensor(_FAR_OUT) - far @ leading)[:, None]
    w = torch.cat([0 * half[:1], half, -half]) @ spread.T
    x, theta = design.starts(w)
    track = model.fly(x, design.edges(horizon), theta, guide, design.tolerance)
    edges, y = torch.from_numpy(track.edges), design.offsets_along(track)

    # The flow bends mostly with the lead, so the directions that set it come first.
    leads = torch.linalg.lstsq(w, (y[:, -1, :, 5] - y[:, -1, :1, 5]).T, driver="gels").solution
    axes = _steadied(torch.linalg.svd(leads, full_matrices=leads.shape[1] < n).U)
    design = replace(design, root=root @ axes)
    return design, Expansion.fitted(edges, y, w @ axes, design.root[6:])


def _steadied(axes: Matrix) -> Matrix:
    """The first three, and a choice of signs and of the others that rounding cannot change."""
    fixed = normal((len(axes), len(axes)), stream(0, "axes"))
    leading = axes[:, :3] * (axes[:, :3].T @ fixed[:, 0]).sign()
    basis, triangle = torch.linalg.qr(torch.cat([leading, fixed[:, 3:]], 1))
    return basis * triangle.diagonal().sign()
