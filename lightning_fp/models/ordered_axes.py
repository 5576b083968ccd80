"""Whitened coordinates in a fixed order, and for each the earlier ones that may bend it."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from lightning_fp.numerics.splines import evaluate
from lightning_fp.problems.noise import distinct
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.slices import Slices
from lightning_fp.tensors import Indices, Matrices, Matrix, Particles, Scalar, Vector

# Of a frame that is fitted again. Whatever it misses, the linear terms learn.
_FEWEST_PIECES, _SAMPLES_PER_PIECE = 8, 12


class Axes(NamedTuple):
    """z = whiten (x − centre) at one time, with rates for a unit of the frame's τ."""

    centre: Vector
    whiten: Matrix
    # Takes z (n, N) to each coordinate's whitened parents (n, d, N), or to those of all (d, N).
    parents: Matrices
    centre_rate: Vector
    # The rate of z at a fixed x − centre, as a matrix on z.
    turning: Matrix
    parents_rate: Matrices

    def encode(self, x: Particles) -> Matrix:
        """(N, n) → (n, N)."""
        return self.whiten @ (x - self.centre).T

    def decode(self, z: Matrix) -> Particles:
        return torch.linalg.solve(self.whiten, z).T + self.centre

    @property
    def log_volume(self) -> Scalar:
        """A density of z is this much above the one of x."""
        return -torch.linalg.slogdet(self.whiten).logabsdet


@dataclass(frozen=True)
class Motion:
    """The Fokker–Planck operator on N points at one time, in z and τ. Points are the last axis.

    The diffusion ggᵀ is the symmetric part of Σᵣ strengthsᵣ leftᵣ rightᵣᵀ. That keeps noise sparse
    that depends on the state, where a whitened g would have n² entries at each point.
    """

    parents: Matrices
    parents_rate: Matrices
    z: Matrix
    velocity: Matrix
    decay: Vector
    left: Matrix
    right: Matrix
    # (R, N), or None where they are all 1.
    strengths: Matrix | None

    def to(self, device: torch.device) -> Self:
        """In float32."""
        parts = {one.name: getattr(self, one.name) for one in fields(self)}
        moved = {name: part.float().to(device) for name, part in parts.items() if part is not None}
        return replace(self, **moved)

    def part(self, points: slice) -> Self:
        return replace(
            self,
            z=self.z[:, points].contiguous(),
            velocity=self.velocity[:, points],
            decay=self.decay[points],
            strengths=None if self.strengths is None else self.strengths[:, points],
        )


def _orthonormal(rows: Matrices, rates: Matrices) -> tuple[Matrices, Matrices]:
    """The rows after Gram–Schmidt, and their rates."""
    basis, triangle = torch.linalg.qr(rows.mT)
    signs = triangle.diagonal(0, -2, -1).sign()[..., None]
    basis = basis.mT * signs
    moved = torch.linalg.solve_triangular((triangle * signs).mT, rates, upper=False)
    within = moved @ basis.mT
    return basis, moved - (within.tril() + within.triu(1).mT) @ basis


def _diffusion(whiten: Matrix, noise: Matrices) -> tuple[Matrix, Matrix, Matrix | None]:
    """`left`, `right` and `strengths` of a `Motion`, for g (N, n, m)."""
    noise = distinct(noise)
    if len(noise) == 1 or bool((noise[-1] == noise[0]).all() and (noise == noise[0]).all()):
        columns = whiten @ noise[0]
        return columns, columns, None
    used = noise.any(0).double()
    rows, others = (used @ used.T).tril().nonzero().T
    if (rows == others).all():
        return whiten[:, rows], whiten[:, rows], noise.norm(dim=2).square().T[rows]
    entries = (noise @ noise.mT)[:, rows, others].T
    return whiten[:, rows], whiten[:, others], entries * (1 + (rows != others))[:, None]


@dataclass(frozen=True)
class OrderedAxes:
    """How a moving frame's coordinates are put in order. All is on the CPU, in float64.

    Attributes:
        order: The state's coordinates from first to last. Each z is then one of them, less what the
            earlier ones explain. With None, z are the frame's own coordinates.
        ranking: (n, n − 1). For each place in that order, the other places: first the earlier ones,
            by how much they bend it.
    """

    frame: Frame
    order: Indices | None = None
    ranking: Indices | None = None

    def at(self, time: Tensor, parents: int) -> Axes:
        """At one time (1,), with that many parents."""
        columns, rates = (one[0] for one in evaluate(self.frame.pieces, self.frame.clock.tau(time)))
        scale, scale_rate = columns[:, 1:], rates[:, 1:]
        whiten = scale.inverse()
        turning = -whiten @ scale_rate
        if self.order is None or self.ranking is None:
            chosen = torch.eye(parents, len(scale)).to(scale)
            return Axes(columns[:, 0], whiten, chosen, rates[:, 0], turning, 0 * chosen)
        own, own_rate = _orthonormal(scale[self.order], scale_rate[self.order])
        rows = self.order[self.ranking[:, :parents]]
        chosen, chosen_rate = _orthonormal(scale[rows], scale_rate[rows])
        return Axes(
            centre=columns[:, 0],
            whiten=own @ whiten,
            parents=chosen @ own.T,
            centre_rate=rates[:, 0],
            turning=(own_rate + own @ turning) @ own.T,
            parents_rate=chosen_rate @ own.T + chosen @ own_rate.T,
        )

    def motion(self, one: Slices, parents: int) -> tuple[Axes, Motion]:
        """For one slice in the problem's own units."""
        axes = self.at(one.time, parents)
        pace = float(self.frame.clock.pace(one.time))
        z = axes.encode(one.points[0])
        velocity = axes.whiten @ (pace * one.velocity[0] - axes.centre_rate).T + axes.turning @ z
        decay = pace * one.decay[0] + axes.turning.trace()
        noise = _diffusion(pace**0.5 * axes.whiten, one.noise[0])
        return axes, Motion(axes.parents, axes.parents_rate, z, velocity, decay, *noise)

    def on(self, clock: Clock) -> Self:
        """With a frame that is smooth on that clock. The coefficients must undo its wiggles."""
        if clock == self.frame.clock:
            return self
        pieces = max(len(self.frame.pieces), _FEWEST_PIECES)
        columns = self.frame.at(clock.grid(_SAMPLES_PER_PIECE * pieces))
        return replace(self, frame=Frame.fitted(clock, *columns, pieces))
