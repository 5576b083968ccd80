"""Charts of the Cartesian state (position, velocity), in SI units."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch

from lightning_fp.inputs.arguments import positive
from lightning_fp.problems.chart import Chart, rate_along
from lightning_fp.problems.coefficients import gradient
from lightning_fp.space.forces.basic import Force, Gravity, total_acceleration
from lightning_fp.space.vectors import halves, joined, vector
from lightning_fp.tensors import States, Values, Vectors


class OrbitChart(Chart):
    """A chart that also gives the equations of motion in its coordinates.

    >>> class Kilometres(lfp.orbits.OrbitChart):
    ...     forward, inverse = lambda self, x, t: x / 1000, lambda self, z, t: z * 1000
    >>> sde = lfp.orbits.Orbit([lfp.orbits.TwoBody()], Kilometres())
    """

    # Whether the first half of its coordinates depends on position alone.
    starts_with_position: ClassVar[bool] = False

    def drift(self, z: States, t: Values, forces: Sequence[Force]) -> States:
        """ż under the forces, by autograd. Override it where a closed form is cheaper."""
        state = self.inverse(z, t)
        position, velocity = halves(state)
        rates = joined(velocity, total_acceleration(forces, position, velocity, t))
        return rate_along(self.forward, state, t, rates)

    def cartesian_divergence(self, z: States, t: Values, forces: Sequence[Force]) -> Values:
        """The rate at which the forces inflate volumes of position and velocity."""
        total = torch.zeros_like(t)
        if others := [force for force in forces if not isinstance(force, Gravity)]:
            position, velocity = halves(self.inverse(z, t))
            for force in others:
                total = total + force.velocity_divergence(position, velocity, t)
        return total

    def log_jacobian_rate(self, z: States, t: Values, rates: States) -> Values:
        """How fast `log_jacobian` changes where ż = rates, by autograd."""
        with torch.inference_mode(False), torch.enable_grad():
            state, time = z.detach().clone().requires_grad_(), t.clone().requires_grad_()
            volume = self.log_jacobian(state, time)
            return (gradient(volume, state) * rates).sum(-1) + gradient(volume, time)


class Cartesian(OrbitChart):
    """(x, y, z, vx, vy, vz), or (x, y, vx, vy) in the equatorial plane.

    >>> sde = lfp.orbits.Orbit([lfp.orbits.TwoBody()], lfp.orbits.Cartesian())
    """

    starts_with_position = is_identity = True

    def forward(self, x: States, t: Values) -> States:
        return x

    def inverse(self, z: States, t: Values) -> States:
        return z

    def log_jacobian(self, z: States, t: Values) -> Values:
        return torch.zeros_like(t)

    def drift(self, z: States, t: Values, forces: Sequence[Force]) -> States:
        position, velocity = halves(z)
        return joined(velocity, total_acceleration(forces, position, velocity, t))


class RotatingSpherical(OrbitChart):
    """(r′, θ′, φ′) and their rates, or (r′, φ′) and their rates in the equatorial plane.

    r = R r′, θ = Θ θ′, φ = Φ φ′ + W t, and the rates are per `period`. It is singular at the poles.

    >>> chart = lfp.orbits.RotatingSpherical(planar=True)
    >>> chart.forward(torch.tensor([4.2e7, 0, 0, 3080]), torch.tensor(0.0))[:2]
    tensor([21.,  0.])

    Args:
        radius: R, in m.
        polar_scale: Θ, in rad.
        azimuth_scale: Φ, in rad.
        period: The unit of time of the rates, in s.
        rotation: W, in rad/s.
        planar: Whether the state has four coordinates instead of six.
    """

    starts_with_position = True

    def __init__(
        self,
        radius: float = 2e6,
        polar_scale: float = 0.015,
        azimuth_scale: float = 0.0387,
        period: float = 86164.695,
        rotation: float = 7.2920644e-5,
        planar: bool = False,
    ) -> None:
        self.radius, self.period = positive(radius, "radius"), positive(period, "period")
        self.polar_scale = positive(polar_scale, "polar_scale")
        self.azimuth_scale = positive(azimuth_scale, "azimuth_scale")
        self.rotation, self.planar = rotation, planar
        scales = [radius, azimuth_scale] if planar else [radius, polar_scale, azimuth_scale]
        self._units = scales + [scale / period for scale in scales]
        self._azimuth = len(scales) - 1

    def angle(self) -> tuple[int, float]:
        return self._azimuth, 2 * math.pi / self.azimuth_scale

    def _physical(self, z: States, t: Values) -> list[Values]:
        values = [part * unit for part, unit in zip(z.unbind(-1), self._units, strict=True)]
        values[self._azimuth] = values[self._azimuth] + self.rotation * t
        values[-1] = values[-1] + self.rotation
        return values

    def _scaled(self, values: Sequence[Vectors]) -> Vectors:
        return vector(*(part / unit for part, unit in zip(values, self._units, strict=True)))

    def _axes(self, values: list[Vectors]) -> tuple[list[Vectors], list[Vectors]]:
        """For each coordinate, its unit vector and the metres that one unit of it spans."""
        r, cos, sin = values[0], values[self._azimuth].cos(), values[self._azimuth].sin()
        if self.planar:
            return [vector(cos, sin), vector(-sin, cos)], [torch.ones_like(r), r]
        up, out = values[1].cos(), values[1].sin()
        axes = [
            vector(out * cos, out * sin, up),
            vector(up * cos, up * sin, -out),
            vector(-sin, cos, torch.zeros_like(r)),
        ]
        return axes, [torch.ones_like(r), r, r * out]

    def _motion(
        self, values: list[Vectors], axes: list[Vectors], spans: list[Vectors]
    ) -> tuple[Vectors, Vectors]:
        speeds = zip(axes, spans, values[len(axes) :], strict=True)
        parts = [axis * (span * rate)[..., None] for axis, span, rate in speeds]
        return axes[0] * values[0][..., None], sum(parts[1:], parts[0])

    def _resolved(self, value: Vectors, axes: list[Vectors], spans: list[Vectors]) -> list[Vectors]:
        return [(value * axis).sum(-1) / span for axis, span in zip(axes, spans, strict=True)]

    def forward(self, x: States, t: Values) -> States:
        position, velocity = halves(x)
        r = position.square().sum(-1).sqrt()
        polar = [] if self.planar else [torch.acos(position[..., 2] / r)]
        values = [r, *polar, torch.atan2(position[..., 1], position[..., 0])]
        values += self._resolved(velocity, *self._axes(values))
        turned = values[self._azimuth] - self.rotation * t
        values[self._azimuth] = torch.remainder(turned + math.pi, 2 * math.pi) - math.pi
        values[-1] = values[-1] - self.rotation
        return self._scaled(values)

    def inverse(self, z: States, t: Values) -> States:
        values = self._physical(z, t)
        return joined(*self._motion(values, *self._axes(values)))

    def log_jacobian(self, z: States, t: Values) -> Values:
        r = self.radius * z[..., 0]
        volume = r if self.planar else r * r * (self.polar_scale * z[..., 1]).sin().abs()
        return 2 * volume.log() + math.log(math.prod(self._units))

    def log_jacobian_rate(self, z: States, t: Values, rates: States) -> Values:
        stretching = 2 * rates[..., 0] / z[..., 0]
        if self.planar:
            return stretching
        nodding = self.polar_scale * rates[..., 1] / (self.polar_scale * z[..., 1]).tan()
        return 2 * (stretching + nodding)

    def drift(self, z: States, t: Values, forces: Sequence[Force]) -> States:
        values = self._physical(z, t)
        axes, spans = self._axes(values)
        acceleration = total_acceleration(forces, *self._motion(values, axes, spans), t)
        resolved = self._resolved(acceleration, axes, spans)
        r, rates = values[0], values[len(axes) :]
        climb, spin = 2 * rates[0] / r, rates[-1]
        if self.planar:
            inertia = [r * spin * spin, -climb * spin]
        else:
            up, out, nod = axes[0][..., 2], -axes[1][..., 2], rates[1]
            inertia = [
                r * (nod * nod + (out * spin).square()),
                out * up * spin * spin - climb * nod,
                -spin * (climb + 2 * nod * up / out),
            ]
        changes = [own + term for own, term in zip(resolved, inertia, strict=True)]
        return self._scaled([*rates[:-1], spin - self.rotation, *changes])
