"""A satellite from its own epoch, under its forces and its noise.

To first order, noise acts like a change of the initial state. So the offsets from the nominal
orbit at time t are nearly a function of w(t): the whitened initial state, plus all kicks so far
carried back to the start. That function is fitted, and true paths then correct what it gives.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_fp.errors import InputError, LightningFPError
from lightning_fp.numerics.polynomial_flow import PolynomialFlow, monomials
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.problems.coefficients import at
from lightning_fp.space.conjunctions.bodies import Body, Tracks
from lightning_fp.space.satellites.first_order import transitions
from lightning_fp.space.satellites.orbit_problem import OrbitProblem
from lightning_fp.space.satellites.real_problem import RealOrbitProblem
from lightning_fp.space.vectors import applied
from lightning_fp.tensors import (
    Indices,
    Matrices,
    Matrix,
    Particles,
    ParticleValues,
    SliceStates,
    Times,
    Vector,
)

# The fit over the encounter's window: paths, times, and the degree in time.
_FITTED_PATHS, _FITTED_TIMES, _DEGREE_IN_TIME = 192, 24, 5
# The fit must hold out in the tails, where collisions are.
_WIDENING = 2.0
# The noise is applied in so many impulses. The upper limit is a budget.
_FEWEST_KICKS, _MOST_KICKS = 64, 8192
# A kick stands for this share of the time before it at most. The variance that noise has added to
# the position is then off by a quarter of the share's square.
_KICK_SHARE_OF_AGE = 1 / 32
# In σ, on paths that are twice as wide as the density. True paths correct the fit only where it
# finds a meeting, and it calls one beyond 10σ impossible.
_LARGEST_MISFIT = 1.0


def _kick_edges(problem: OrbitProblem, opening: float, end: float, longest: float) -> Vector:
    """The problem's times between which each kick stands for the noise.

    From `opening` on, they are at most `longest` apart.
    """
    thinnest = float(np.linalg.eigvalsh(problem.covariance[:3, :3])[0])
    # Before this time no encounter counts, or the initial covariance outweighs the noise.
    early = max(opening, (max(thinnest, 0.0) / max(problem.noise) ** 2) ** (1 / 3))
    usual, edges = min(problem.sde.longest_step / 2, end / _FEWEST_KICKS), [0.0]
    while (now := edges[-1]) < end * (1 - 1e-9):
        length = min(usual, _KICK_SHARE_OF_AGE * max(now, early))
        edges.append(now + (min(length, longest) if now + length > opening else length))
        if len(edges) > _MOST_KICKS:
            raise InputError(
                f"following the noise over this time takes more than {_MOST_KICKS} steps: shorten "
                "the duration, or give --tca and --window (tca=, window=)"
            )
    return torch.tensor(edges, dtype=torch.float64) * (end / edges[-1])


class PropagatedBody(Body):
    """The problem's time is the pair's plus `age`, and `rotation` (6, 6) leads to the pair's frame.

    It is wanted over `window`, with kicks of noise at most `kick_time` apart.
    """

    is_exact = False

    def __init__(
        self,
        problem: OrbitProblem,
        age: float,
        rotation: Matrix,
        window: tuple[float, float],
        kick_time: float,
    ) -> None:
        self.problem, self.age, self.window = problem, age, window
        self.rotation, sde, end = torch.as_tensor(rotation), problem.sde, age + window[1]
        self.period = 2 * math.pi / float(problem.gaussian.mean[0])
        self._transitions = transitions(problem)
        self._root = problem.initial.as_mixture().factors[0]
        edges = torch.zeros(1, dtype=torch.float64)
        if not sde.is_deterministic:
            edges = _kick_edges(problem, age + window[0], end, kick_time)
        self._kick_lengths = edges.diff()
        self.kick_times = edges[:-1] + self._kick_lengths / 2 - age
        # (kicks, n, m): what a standard normal shock adds to w.
        self.size = n = problem.dimension
        self.responses = torch.zeros(0, n, 0, dtype=torch.float64)
        if kicks := len(self.kick_times):
            self.smooth_time = 2 * float(self._kick_lengths[-1])
            noise = sde.diffusion(self.kick_times.new_zeros(kicks, n), self.kick_times + age)
            self.responses = torch.linalg.solve(self._linear(self.kick_times), noise)
            self.responses *= self._kick_lengths.sqrt()[:, None, None]
        added = pad((self.responses @ self.responses.mT).cumsum(0), (0, 0, 0, 0, 1, 0))
        self.covariances = torch.eye(n) + added
        self.roots = torch.linalg.cholesky(self.covariances)
        self.whitenings = torch.linalg.inv(self.roots)
        self._bends = self._fitted()

    def kicks_by(self, t: Times) -> Indices:
        return torch.searchsorted(self.kick_times, t.contiguous())

    def pinning(self, t: Times) -> Matrices:
        """The matrices (N, 6, n) that make z of w at those times."""
        return self.whitenings[self.kicks_by(t)]

    @property
    def is_fixed_by_z(self) -> bool:
        return self.size == 6 and not len(self.kick_times)

    def _start(self, first: Particles) -> Particles:
        gaussian = self.problem.gaussian
        x = torch.tensor(gaussian.means[0]) + first @ torch.tensor(gaussian.factors[0]).T
        return self.problem.sde.chart.nominal_orbit.forward(x, at(x, 0.0))

    def _linear(self, t: Times) -> Matrices:
        return torch.from_numpy(self._transitions((t + self.age).numpy()) @ self._root)

    def _powers(self, t: Times) -> Matrix:
        start, end = self.window
        return torch.linalg.vander((2 * (t - start) / (end - start) - 1), N=_DEGREE_IN_TIME + 1)

    def carried_back(self, first: Particles, shocks: Matrices) -> Matrices:
        """w (N, kicks + 1, 6), from the whitened initial states and the shocks (N, kicks, m)."""
        moves = torch.einsum("kim,nkm->nki", self.responses, shocks)
        return torch.cat([first[:, None], moves], 1).cumsum(1)

    def shocks(self, size: int, generator: torch.Generator) -> Matrices:
        return normal((size, *self.responses.shape[::2]), generator)

    def fly(self, first: Particles, shocks: Matrices, times: Vector) -> Matrices:
        """The true offsets (N, M, 6) at rising times."""
        sde, now, found = self.problem.sde, 0.0, []
        y, flow = self._start(first), sde.make_flow()
        stops, order = (torch.cat([times, self.kick_times]) + self.age).sort(stable=True)
        for stop, index in zip(stops.tolist(), order.tolist(), strict=True):
            y, now = flow.carry(y, now, stop) if stop > now else y, stop
            if index >= len(times):
                kick = applied(sde.diffusion(y, at(y, now)), shocks[:, index - len(times)])
                y = y + kick * self._kick_lengths[index - len(times)].sqrt()
                continue
            found.append(y)
            if len(found) == len(times):
                break
        return torch.stack(found, 1)

    def _fitted(self) -> PolynomialFlow | None:
        """What the linear map leaves out, as a quadratic in z and a polynomial in time."""
        generator = stream(0, "conjunction")
        first = _WIDENING * normal((_FITTED_PATHS, 6), generator)
        shocks = _WIDENING * self.shocks(_FITTED_PATHS, generator)
        times = torch.linspace(*self.window, _FITTED_TIMES, dtype=torch.float64)
        kicks, y = self.kicks_by(times), self.fly(first, shocks, times)
        if not y.isfinite().all():
            raise LightningFPError("some of an object's paths re-enter or escape in the window")
        w = self.carried_back(first, shocks)[:, kicks]
        z, left = applied(self.whitenings[kicks], w), y - applied(self._linear(times), w)
        each = PolynomialFlow.fitted(monomials(6, 2), z.transpose(0, 1), left.transpose(0, 1))
        # Its first axis is now the powers of time.
        over_time = torch.linalg.lstsq(
            self._powers(times), each.coefficients.flatten(1), driver="gels"
        )
        fitted = (self._powers(times) @ over_time.solution).view_as(each.coefficients)
        misses = left.transpose(0, 1) - replace(each, coefficients=fitted)(z.transpose(0, 1))
        white = torch.linalg.solve(self._linear(times) @ self.roots[kicks], misses.mT)
        misfit = float(white.square().sum(1).mean(1).max().sqrt())
        if not misfit < _LARGEST_MISFIT:
            raise LightningFPError(
                f"an object's density bends too much in the window: its fit is {misfit:.2g}σ off, "
                "and could overlook a meeting. Shorten the duration, or give --tca and --window"
            )
        return replace(each, coefficients=over_time.solution.unflatten(1, (-1, 6)))

    def offsets(self, w: Particles, t: ParticleValues) -> Particles:
        """The fitted offsets (N, 6)."""
        z = applied(self.whitenings[self.kicks_by(t)], w) if len(self.kick_times) else w
        assert self._bends is not None
        return applied(self._linear(t), w) + (self._bends(z) * self._powers(t).T[..., None]).sum(0)

    def cartesian(self, y: Particles, t: ParticleValues) -> Matrix:
        return self.problem.sde.cartesian(y, t + self.age) @ self.rotation.T

    def states(self, z: Particles, t: ParticleValues) -> Particles:
        w, t = z.reshape(-1, 6), t.reshape(-1)
        if not self.is_fixed_by_z:
            w = applied(self.covariances[self.kicks_by(t)], applied(self.pinning(t).mT, w))
        return self.cartesian(self.offsets(w, t), t).reshape(z.shape)

    def tracks(self, t: Times, scale: float, generator: torch.Generator) -> Tracks:
        first, shocks = normal((len(t), self.size), generator), self.shocks(len(t), generator)
        free = self.carried_back(scale * first, scale * shocks)
        return _PropagatedTracks(self, self.kicks_by(t), self.pinning(t), scale * shocks, free)


class ExpandedBody(PropagatedBody):
    """Under real forces, whose expansion is that function of w already."""

    problem: RealOrbitProblem

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return not len(self.kick_times)

    def pinning(self, t: Times) -> Matrices:
        """With parameters, z is the part of w that moves the offsets at that time."""
        if self.size == 6:
            return super().pinning(t)
        kicks, shown = self.kicks_by(t), self.problem.sde.output_chart.at(t + self.age)[1][:, :6]
        axes, triangle = torch.linalg.qr((shown @ self.roots[kicks]).mT)
        axes = axes * triangle.diagonal(dim1=1, dim2=2).sign()[:, None]
        return axes.mT @ self.whitenings[kicks]

    def _start(self, first: Tensor) -> Tensor:
        return self.problem.sde.expansion.state_of(first, 0.0)[0]

    def _fitted(self) -> None:
        return None

    def offsets(self, w: Particles, t: ParticleValues) -> Particles:
        return self.problem.sde.expansion.states_of(w, t + self.age)


@dataclass(frozen=True)
class _PropagatedTracks(Tracks):
    """Free draws of the noise, bent by Gaussian conditioning to pass through z."""

    body: PropagatedBody
    own_kicks: Indices
    pinning: Matrices
    shocks: Matrices
    free: Matrices
    # True less fitted offsets (N, M, 6, 4) at those times: at the flown z, and per unit move.
    times: Times | None = None
    errors: Matrices | None = None

    def _pull(self, z: Particles, rows: Indices) -> Matrix:
        pinning = self.pinning[rows]
        return applied(pinning.mT, z - applied(pinning, self.free[rows, self.own_kicks[rows]]))

    def _fitted(self, z: Particles, s: ParticleValues, rows: Indices) -> Matrix:
        body = self.body
        if body.is_fixed_by_z:
            return body.offsets(z, s)
        shared = body.covariances[(kicks := body.kicks_by(s)).minimum(self.own_kicks[rows])]
        return body.offsets(self.free[rows, kicks] + applied(shared, self._pull(z, rows)), s)

    def states(self, z: Particles, s: ParticleValues, rows: Indices, moves: Matrix) -> Particles:
        y = self._fitted(z, s, rows)
        if self.times is not None and self.errors is not None:
            after = torch.searchsorted(self.times, s.contiguous()).clamp(1, len(self.times) - 1)
            share = (s - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
            early, late = self.errors[rows, after - 1], self.errors[rows, after]
            y = y + applied(early.lerp(late, share[:, None, None]), pad(moves, (1, 0), value=1.0))
        return self.body.cartesian(y, s)

    def flown(self, z: SliceStates, times: Vector) -> Tracks:
        body, rows, z = self.body, torch.arange(z.shape[1]).repeat(len(z)), z.flatten(0, 1)
        pull = self._pull(z, rows)
        earlier = torch.arange(len(body.kick_times)) < self.own_kicks[rows, None]
        bent = torch.einsum("kim,ni->nkm", body.responses, pull) * earlier[..., None]
        true = body.fly(self.free[rows, 0] + pull, self.shocks[rows] + bent, times)
        fitted = torch.stack([self._fitted(z, at(z, time), rows) for time in times.tolist()], 1)
        errors = (true - fitted).unflatten(0, (4, -1)).movedim(0, -1)
        errors[..., 1:] -= errors[..., :1]
        return replace(self, times=times, errors=errors)
