"""Each member's linearised Gaussian, which is the frame of its density.

It need only be smooth, and exact as the step goes to 0, since the network learns what it misses.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fp.errors import InputError
from lightning_fp.numerics.randomness import stream
from lightning_fp.problems.family_scope import Scope
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.problems.member_dynamics import MemberDynamics
from lightning_fp.tensors import Matrices, Matrix, Particles, Vector

_NUDGE = 1e-4  # Of the box's side or of a positive state: the difference that gives the Jacobian.
# Gauss's rule on [0, 1]. Three nodes get the first instant of noise right through two integrations.
_NODES = 0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5
_WEIGHTS = 5 / 18, 8 / 18, 5 / 18
_STEPS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48
# Steps are enough once this share of the members is within so many σ of the frame of finer ones.
_TRIAL_MEMBERS, _SHARE, _CLOSE = 512, 0.99, 0.25
_THINNEST = 1e-7  # A coordinate's own share of its deviation. Under it, rounding rules.


class Frames(NamedTuple):
    """For M members, in logarithms where a coordinate is positive."""

    # From the start to the mean (M, n). A mean would lose a short step's digits.
    shift: Particles
    # The Cholesky factor of the covariance (M, n, n).
    root: Matrices


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Of small matrices with the members along the last axis, where torch is quickest."""
    total = left[:, 0, None] * right[0]
    for k in range(1, len(right)):
        total = total.addcmul(left[:, k, None], right[k])
    return total


@dataclass(frozen=True)
class Linearisation:
    """The moment equations of a family, in a fixed number of steps for any step's length."""

    scope: Scope
    dynamics: MemberDynamics
    steps: int

    @classmethod
    @torch.no_grad()
    def suited_to(cls, scope: Scope, dynamics: MemberDynamics) -> "Linearisation":
        members = scope.draw(_TRIAL_MEMBERS, stream(0, "frames"))
        t = members.new_full((len(members),), scope.horizon)
        _require_spread(cls(scope, dynamics, 1).frames(members, t / 1000))
        for steps in _STEPS:
            own, fine = (cls(scope, dynamics, one).frames(members, t) for one in (steps, 3 * steps))
            gaps = torch.cat([(own.shift - fine.shift)[..., None], own.root - fine.root], 2)
            gaps = torch.linalg.solve_triangular(fine.root, gaps, upper=False).norm(dim=(1, 2))
            if gaps.isfinite().all() and gaps.quantile(_SHARE) < _CLOSE:
                return cls(scope, dynamics, steps)
        worst = members[gaps.nan_to_num(math.inf).argmax()]
        raise InputError(
            f"the family is too stiff for its horizon, or its paths escape, as from "
            f"{scope.described(worst)}. Shorten the horizon, or narrow the starts or the ranges"
        )

    def frames(self, members: Matrix, t: Vector) -> Frames:
        """After the steps t (M,). It can be differentiated, and is NaN where it fails."""
        start, parameters = self.scope.split(members)
        n, length = self.scope.dimension, t / self.steps
        is_positive = Logarithms(self.scope.positive).mask(start)
        shift = torch.zeros_like(start)
        covariance = None
        for _ in range(self.steps):
            move, slopes, noise = self._step(start + shift, parameters, length[:, None])
            shift = shift + move
            covariance = _spread(covariance, slopes * length, noise * length.sqrt())
        assert covariance is not None
        root, failed = torch.linalg.cholesky_ex(covariance.permute(2, 0, 1))
        root = root.where(failed[:, None, None] == 0, math.nan)
        if not self.scope.positive:
            return Frames(shift, root)
        size = start.where(is_positive, 1.0)
        logs = (shift.where(is_positive, 0.0) / size).log1p()
        return Frames(logs.where(is_positive, shift), root / (size * logs.exp()).view(-1, n, 1))

    def _step(
        self, x: Particles, parameters: Matrix, length: Matrix
    ) -> tuple[Particles, Tensor, Tensor]:
        """The mean's move by Runge–Kutta, and half way the Jacobian (n, n, M) and g (n, m, M)."""
        drift, n = self.dynamics.drift, x.shape[1]
        first = drift(x, parameters)
        second = drift(x + length / 2 * first, parameters)
        middle = x + length / 2 * second
        low, high = self.scope.sides[:, :n]
        nudges = _NUDGE * middle.where(Logarithms(self.scope.positive).mask(x), high - low)
        nearby = middle + nudges * torch.eye(n + 1, n).to(x)[:, None]
        values = drift(nearby.flatten(0, 1), parameters.repeat(n + 1, 1)).view(nearby.shape)
        third = values[n]
        fourth = drift(x + length * third, parameters)
        slopes = (values[:n] - third).permute(2, 0, 1).contiguous() / nudges.T
        noise = self.dynamics.diffusion(middle, parameters).permute(1, 2, 0).contiguous()
        return length / 6 * (first + 2 * (second + third) + fourth), slopes, noise


def _spread(covariance: Tensor | None, slopes: Tensor, noise: Tensor) -> Tensor:
    """One step of Σ (n, n, M), as a sum of squares so that it stays positive definite."""
    once = _product(slopes, noise)
    twice = _product(slopes, once) / 2
    columns = [
        weight**0.5 * noise.add(once, alpha=node).add(twice, alpha=node**2)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True)
    ]
    whole = torch.cat(columns, 1)
    added = _product(whole, whole.transpose(0, 1))
    if covariance is None:
        return added
    identity = torch.eye(len(slopes)).to(slopes)[..., None]
    carry = identity + slopes + _product(slopes, _product(slopes, identity / 2 + slopes / 6))
    return added + _product(_product(carry, covariance), carry.transpose(0, 1))


def _require_spread(frames: Frames) -> None:
    shares = frames.root.diagonal(0, 1, 2) / frames.root.norm(dim=2)
    if (~(shares.amin(1) > _THINNEST)).double().mean() > 1 - _SHARE:
        raise InputError(
            "noise does not spread these starts in every direction, so a transition has no "
            "density. Every coordinate needs noise, or must be driven by one that has it, at all "
            "starts and for all values of the parameters"
        )
