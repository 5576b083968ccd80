"""Generalised equinoctial elements, with J2 in the potential.

They are due to Baù, Hernando-Ayuso and Bombardelli, "A generalization of the equinoctial orbital
elements" (2021): the equinoctial elements of a state whose angular momentum h is replaced by
c = √(h² + 2r²U). J2 leaves the first, ν, constant.
"""

import math
from collections.abc import Sequence

import torch

from lightning_fp.space.earth import EARTH_J2, EARTH_MU, EARTH_RADIUS
from lightning_fp.space.forces.basic import J2, Force, TwoBody, total_acceleration
from lightning_fp.space.mechanics.coordinates import OrbitChart
from lightning_fp.space.mechanics.elements import Equinoctial, PlaneMotion
from lightning_fp.space.vectors import cross, dot, halves, vector
from lightning_fp.tensors import Particles, ParticleValues, States, Values, Vectors

# It makes a retrograde orbit prograde, where the elements are regular.
_HALF_TURN_ABOUT_X = (1.0, -1.0, -1.0, 1.0, -1.0, -1.0)


class GeneralisedEquinoctial(OrbitChart):
    """(ν, p₁, p₂, q₁, q₂, 𝓛): the mean motion in rad/s, and the mean longitude in rad, not wrapped.

    See Baù, Hernando-Ayuso and Bombardelli, "A generalization of the equinoctial orbital elements".

    >>> state = torch.tensor([7e6, 0, 0, 0, 7546, 0]).double()
    >>> lfp.orbits.GeneralisedEquinoctial().forward(state, torch.tensor(0.0).double())[0]
    tensor(0.0011, dtype=torch.float64)

    Args:
        mu: The point mass.
        radius: The reference radius of `j2`.
        j2: The oblateness in the potential. With 0 these are ordinary equinoctial elements.
        retrograde: Turns the axes upside down, which moves the singularity from i = 180° to 0°.
    """

    def __init__(
        self,
        mu: float = EARTH_MU,
        radius: float = EARTH_RADIUS,
        j2: float = EARTH_J2,
        retrograde: bool = False,
    ) -> None:
        self.mu, self.radius, self.j2, self.retrograde = mu, radius, j2, retrograde
        self._strength, self._plain = J2(mu, radius, j2).strength, Equinoctial(mu)

    def angle(self) -> tuple[int, float]:
        return 5, 2 * math.pi

    def _turned(self, state: States) -> States:
        return state * state.new_tensor(_HALF_TURN_ABOUT_X) if self.retrograde else state

    def forward(self, x: States, t: Values) -> States:
        motion = PlaneMotion.of(self._turned(x))
        c = (motion.momentum.square() + self._excess(motion)[0]).sqrt()
        a, *others = self._plain.elements(motion._replace(momentum=c)).unbind(-1)
        return vector((self.mu / a).sqrt() / a, *others)

    def _excess(self, motion: PlaneMotion) -> tuple[Vectors, Vectors, Vectors]:
        """c² − h² = 2r²U, the sine of the latitude, and 1 + q₁² + q₂²."""
        tilt = 1 + motion.q1.square() + motion.q2.square()
        height = 2 * (motion.q2 * motion.sin - motion.q1 * motion.cos) / tilt
        return (3 * height.square() - 1) * (2 * self._strength) / motion.r, height, tilt

    def _motion(self, z: States) -> tuple[Values, PlaneMotion]:
        """a, and the motion with c as its momentum."""
        a = (z[..., 0].log() * (-2 / 3) + math.log(self.mu) / 3).exp()
        return a, self._plain.motion_of(a, *z.unbind(-1)[1:])

    def _state(self, motion: PlaneMotion, excess: Vectors) -> Vectors:
        h = (motion.momentum.square() - excess).sqrt()
        return self._turned(motion._replace(momentum=h).state())

    def inverse(self, z: States, t: Values) -> States:
        motion = self._motion(z)[1]
        return self._state(motion, self._excess(motion)[0])

    def log_jacobian(self, z: States, t: Values) -> Values:
        tilt = 1 + z[..., 3].square() + z[..., 4].square()
        return math.log(4 * self.mu**2 / 3) - 2 * (z[..., 0] * tilt).log()

    def log_jacobian_rate(
        self, z: Particles, t: ParticleValues, rates: Particles
    ) -> ParticleValues:
        q, turning = z[..., 3:5], rates[..., 3:5]
        return -2 * rates[..., 0] / z[..., 0] - 4 * dot(q, turning) / (1 + dot(q, q))

    def _beyond_potential(self, forces: Sequence[Force]) -> list[Force] | None:
        """The forces that the elements do not hold already. None if some that they hold lack."""
        others = list(forces)
        for own in [TwoBody(self.mu)] + [J2(self.mu, self.radius, self.j2)] * bool(self.j2):
            same = [one for one in others if type(one) is type(own) and vars(one) == vars(own)]
            if not same:
                return None
            others.remove(same[0])
        return others

    def drift(self, z: States, t: Values, forces: Sequence[Force]) -> States:
        if (others := self._beyond_potential(forces)) is None:
            return super().drift(z, t, forces)
        a, motion = self._motion(z)
        (excess, height, tilt), r, c = self._excess(motion), motion.r, motion.momentum
        h, area = (c.square() - excess).sqrt(), r.square()
        outward = excess / (2 * area * r)
        normal = (-6 * self._strength) * height * (2 / tilt - 1) / area.square()
        power = torch.zeros_like(r)
        if others:
            position, velocity = halves(self._state(motion, excess))
            push = total_acceleration(others, position, velocity, t)
            power, outward = dot(push, velocity), outward + dot(push, position) / r
            normal = normal + dot(push, cross(position, velocity)) / h
        spin = -excess / ((h + c) * area)
        *shape, longitude = self._changes(z, a, motion, power, outward, normal * r / h, spin)
        return vector(*shape, longitude + z[..., 0])

    def response(self, z: States) -> Vectors:
        """ż for a unit acceleration along each of the R, T and N axes, (..., 6, 3)."""
        a, motion = self._motion(z)
        speed = (motion.momentum.square() - self._excess(motion)[0]).sqrt() / motion.r
        radial, along, normal = torch.eye(3).to(z).view(3, 3, *[1] * a.ndim)
        power = radial * motion.radial_speed + along * speed
        changes = self._changes(z, a, motion, power, radial, normal / speed, 0.0)
        return vector(*changes).movedim(0, -1)

    def _changes(
        self,
        z: States,
        a: Values,
        motion: PlaneMotion,
        power: Vectors,
        outward: Vectors,
        tipping: Vectors,
        spin: Values | float,
    ) -> list[Vectors]:
        """Gauss's equations, from the rates of energy, radial speed, plane and longitude."""
        (nu, p1, p2, *_), (q1, q2, r, climb, c, cos, sin) = z.unbind(-1), motion
        time, reach = r / c, c / self.mu
        w, onward = reach / time, time * (power - climb * outward)
        spin = spin + tipping * (q2 * sin - q1 * cos)
        tipping = tipping * (1 + q1 * q1 + q2 * q2) / 2
        roundness, wider = c / (self.mu * a).sqrt(), w + 1
        forward, radial = time * onward, reach * outward
        lag = (w * (w - 1) * outward - wider * reach * climb * onward) / (1 + roundness)
        return [
            (-3 / self.mu) * nu * a * power,
            (wider * sin + p1) * forward - cos * radial + p2 * spin,
            (wider * cos + p2) * forward + sin * radial - p1 * spin,
            tipping * sin,
            tipping * cos,
            spin - time * (lag + 2 * roundness * outward),
        ]
