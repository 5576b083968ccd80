"""Equinoctial charts. They are singular only for a retrograde orbit in the equatorial plane."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fp.inputs.arguments import positive
from lightning_fp.space.earth import EARTH_MU
from lightning_fp.space.forces.basic import Force, TwoBody
from lightning_fp.space.mechanics.coordinates import OrbitChart
from lightning_fp.space.vectors import cross, dot, halves, joined, length, vector
from lightning_fp.tensors import States, Values, Vectors

_KEPLER_ITERATIONS = 30  # A limit on Newton's method, which stops once it has settled.


class PlaneMotion(NamedTuple):
    """A state as its orbit's plane (Q₁, Q₂) and the motion in it, with the true longitude L."""

    q1: Tensor
    q2: Tensor
    r: Tensor
    radial_speed: Tensor
    momentum: Tensor
    cos: Tensor
    sin: Tensor

    @classmethod
    def of(cls, state: States) -> "PlaneMotion":
        position, velocity = halves(state)
        normal = cross(position, velocity)
        r, momentum = length(position), length(normal)
        x, y, z = normal.unbind(-1)
        q1, q2 = x / (momentum + z), -y / (momentum + z)
        first, second = plane_axes(q1, q2)
        cos, sin = dot(position, first) / r, dot(position, second) / r
        return cls(q1, q2, r, dot(position, velocity) / r, momentum, cos, sin)

    def state(self) -> Vectors:
        first, second = plane_axes(self.q1, self.q2)
        cos, sin = self.cos[..., None], self.sin[..., None]
        outward, onward = first * cos + second * sin, second * cos - first * sin
        climb, across = self.radial_speed[..., None], (self.momentum / self.r)[..., None]
        return joined(outward * self.r[..., None], outward * climb + onward * across)

    def eccentricity(self, mu: float) -> tuple[Values, Values]:
        """P₁ and P₂."""
        along = self.momentum.square() / (mu * self.r) - 1
        across = self.momentum * self.radial_speed / mu
        return along * self.sin - across * self.cos, along * self.cos + across * self.sin


def plane_axes(q1: Values, q2: Values) -> tuple[Vectors, Vectors]:
    first, second, mixed = q1 * q1, q2 * q2, 2 * q1 * q2
    scale = (1 + first + second).reciprocal()[..., None]
    return (
        vector(1 - first + second, mixed, -2 * q1) * scale,
        vector(mixed, 1 + first - second, 2 * q2) * scale,
    )


def eccentric_longitude(mean: Values, p1: Values, p2: Values) -> Values:
    """Solves Kepler's equation λ = K + P₁ cos K − P₂ sin K."""

    def improved(angle: Vectors) -> Vectors:
        cos, sin = angle.cos(), angle.sin()
        step = (angle + p1 * cos - p2 * sin - mean) / (1 - p1 * sin - p2 * cos)
        return angle - step.clamp(-1, 1)

    with torch.no_grad():
        angle = mean + p2 * mean.sin() - p1 * mean.cos()
        for _ in range(_KEPLER_ITERATIONS):
            angle, before = improved(angle), angle
            if not ((angle - before).abs() > 1e-8).any():
                break
    # Each Newton step from the root doubles the number of derivatives that are exact.
    differentiated = torch.is_grad_enabled() and (mean + p1 + p2).requires_grad
    return improved(improved(angle)) if differentiated else angle


class Equinoctial(OrbitChart):
    """(a, P₁, P₂, Q₁, Q₂, λ): a in m, and the mean longitude λ in rad, not wrapped.

    See Broucke and Cefola, "On the equinoctial orbit elements".

    >>> lfp.orbits.Equinoctial(mu=8).forward(torch.tensor([2.0, 0, 0, 0, 2, 0]), 0)[0]
    tensor(2.)
    """

    def __init__(self, mu: float = EARTH_MU) -> None:
        self.mu = positive(mu, "mu")

    def angle(self) -> tuple[int, float]:
        return 5, 2 * math.pi

    def elements(self, motion: PlaneMotion) -> Vectors:
        mu, (q1, q2, r, climb, momentum, cos, sin) = self.mu, motion
        speed = (2 * mu / r - climb.square() - (momentum / r).square()).sqrt()
        p1, p2 = motion.eccentricity(mu)
        common = mu + momentum * speed
        along, across = common - r * climb.square(), climb * (momentum + speed * r)
        s, c = along * sin - across * cos, along * cos + across * sin
        mean = torch.atan2(s, c) + (c * p1 - s * p2) / common
        return vector(mu / speed.square(), p1, p2, q1, q2, mean)

    def motion(self, elements: Vectors) -> PlaneMotion:
        return self.motion_of(*elements.unbind(-1))

    def motion_of(
        self, a: Values, p1: Values, p2: Values, q1: Values, q2: Values, mean: Values
    ) -> PlaneMotion:
        angle = eccentric_longitude(mean, p1, p2)
        cos, sin = angle.cos(), angle.sin()
        roundness = (1 - p1 * p1 - p2 * p2).sqrt()
        reach, lead = 1 - p1 * sin - p2 * cos, p2 * sin - p1 * cos
        bend, circular = lead / (1 + roundness), (self.mu * a).sqrt()
        r = a * reach
        true = (cos - p2 + p1 * bend) / reach, (sin - p1 - p2 * bend) / reach
        return PlaneMotion(q1, q2, r, circular * lead / r, circular * roundness, *true)

    def forward(self, x: States, t: Values) -> States:
        return self.elements(PlaneMotion.of(x))

    def inverse(self, z: States, t: Values) -> States:
        return self.motion(z).state()

    def log_jacobian(self, z: States, t: Values) -> Values:
        tilt = (z[..., 3].square() + z[..., 4].square()).log1p()
        return z[..., 0].log() / 2 - 2 * tilt + math.log(2 * self.mu**1.5)

    def drift(self, z: States, t: Values, forces: Sequence[Force]) -> States:
        if not is_keplerian(forces, self.mu):
            return super().drift(z, t, forces)
        a = z[..., 0]
        return vector(*[torch.zeros_like(a)] * 5, (self.mu / a).sqrt() / a)


class ModifiedEquinoctial(OrbitChart):
    """(p, P₁, P₂, Q₁, Q₂, L): the semilatus rectum in m, and the true longitude in rad.

    See Walker, Ireland and Owens, "A set of modified equinoctial orbit elements".

    >>> lfp.orbits.ModifiedEquinoctial(mu=1).forward(torch.tensor([1.0, 0, 0, 0, 1.2, 0]), 0)[0]
    tensor(1.4400)
    """

    def __init__(self, mu: float = EARTH_MU) -> None:
        self.mu = positive(mu, "mu")

    def angle(self) -> tuple[int, float]:
        return 5, 2 * math.pi

    def forward(self, x: States, t: Values) -> States:
        motion = PlaneMotion.of(x)
        shape = motion.momentum.square() / self.mu, *motion.eccentricity(self.mu)
        return vector(*shape, motion.q1, motion.q2, torch.atan2(motion.sin, motion.cos))

    def inverse(self, z: States, t: Values) -> States:
        p, p1, p2, q1, q2, true = z.unbind(-1)
        cos, sin, momentum = true.cos(), true.sin(), (self.mu * p).sqrt()
        r, climb = p / (1 + p1 * sin + p2 * cos), momentum / p * (p2 * sin - p1 * cos)
        return PlaneMotion(q1, q2, r, climb, momentum, cos, sin).state()

    def log_jacobian(self, z: States, t: Values) -> Values:
        p, p1, p2, q1, q2, true = z.unbind(-1)
        squeeze = (1 + p1 * true.sin() + p2 * true.cos()) * (1 + q1 * q1 + q2 * q2)
        return p.log() / 2 - 2 * squeeze.log() + math.log(2 * self.mu**1.5)


def is_keplerian(forces: Sequence[Force], mu: float | None = None) -> bool:
    """Whether the only force is a point mass, and has this `mu` if one is given."""
    return len(forces) == 1 and type(forces[0]) is TwoBody and mu in (None, forces[0].mu)
