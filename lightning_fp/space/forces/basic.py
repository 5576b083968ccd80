"""Forces, each written once: in an inertial frame whose z axis is the pole, in SI units."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch

from lightning_fp.inputs.arguments import as_array, positive
from lightning_fp.problems.coefficients import divergence
from lightning_fp.space.earth import EARTH_J2, EARTH_MU, EARTH_RADIUS
from lightning_fp.space.vectors import dot, length, vector
from lightning_fp.storage.description import Part, describe
from lightning_fp.tensors import States, Values


class Force(Part, ABC):
    """An acceleration. Vectors are (..., 3), or (..., 2) in the equatorial plane.

    >>> class Upward(lfp.orbits.Force):
    ...     def acceleration(self, position, velocity, t):
    ...         return 1e-6 * position / position.norm(dim=-1, keepdim=True)
    >>> sde = lfp.orbits.Orbit([lfp.orbits.TwoBody(), Upward()])
    """

    def __repr__(self) -> str:
        shown = [
            f"{name}={value:.10g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in describe(self)["init_args"].items()
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    @abstractmethod
    def acceleration(self, position: States, velocity: States, t: Values) -> States:
        """In m/s²."""

    def velocity_divergence(self, position: States, velocity: States, t: Values) -> Values:
        """Σᵢ ∂aᵢ/∂vᵢ, the rate at which this force inflates phase space."""
        with torch.inference_mode(False), torch.enable_grad():
            probe = velocity.detach().clone().requires_grad_()
            return divergence(self.acceleration(position.clone(), probe.clone(), t.clone()), probe)


class Gravity(Force):
    """A force that depends on position alone."""

    def velocity_divergence(self, position: States, velocity: States, t: Values) -> Values:
        return torch.zeros_like(t)


class TwoBody(Gravity):
    """A point mass with the gravitational parameter `mu`.

    a = −μ r / |r|³.

    >>> lfp.orbits.TwoBody(mu=4).acceleration(torch.tensor([2.0, 0]), torch.zeros(2), 0)
    tensor([-1., -0.])
    """

    def __init__(self, mu: float = EARTH_MU) -> None:
        self.mu = positive(mu, "mu")

    def acceleration(self, position: States, velocity: States, t: Values) -> States:
        squared = dot(position, position)
        return position * (-self.mu / (squared * squared.sqrt()))[..., None]


class J2(Gravity):
    """Oblateness: the potential U = μ J₂ R²/(2r³) · (3z²/r² − 1), without the point mass.

    >>> lfp.orbits.J2().acceleration(torch.tensor([7e6, 0]).double(), torch.zeros(2), 0)[0]
    tensor(-0.0110, dtype=torch.float64)
    """

    def __init__(
        self, mu: float = EARTH_MU, radius: float = EARTH_RADIUS, j2: float = EARTH_J2
    ) -> None:
        self.mu, self.radius, self.j2 = positive(mu, "mu"), positive(radius, "radius"), j2
        self.strength = mu * j2 * radius**2 / 2

    def acceleration(self, position: States, velocity: States, t: Values) -> States:
        squared = dot(position, position)
        scale = -3 * self.strength / (squared * squared * squared.sqrt())
        if position.shape[-1] == 2:
            return position * scale[..., None]
        x, y, z = position.unbind(-1)
        common = scale * (1 - 5 * z * z / squared)
        return vector(x * common, y * common, z * (common + 2 * scale))


class Thrust(Force):
    """A constant acceleration of `magnitude` m/s² along the velocity.

    >>> lfp.orbits.Thrust(0.5).acceleration(torch.ones(2), torch.tensor([3.0, 4.0]), 0)
    tensor([0.3000, 0.4000])
    """

    def __init__(self, magnitude: float) -> None:
        self.magnitude = as_array(magnitude, "thrust").item()

    def acceleration(self, position: States, velocity: States, t: Values) -> States:
        return velocity * (self.magnitude / length(velocity))[..., None]

    def velocity_divergence(self, position: States, velocity: States, t: Values) -> Values:
        return self.magnitude * (velocity.shape[-1] - 1) / length(velocity)


def acceleration_of(force: Force, position: States, velocity: States, t: Values) -> States:
    """A user's force gets copies, since the next force would see what it writes to them."""
    if type(force).__module__.startswith("lightning_fp."):
        return force.acceleration(position, velocity, t)
    return force.acceleration(position.clone(), velocity.clone(), t.clone())


def total_acceleration(
    forces: Sequence[Force], position: States, velocity: States, t: Values
) -> States:
    parts = [acceleration_of(force, position, velocity, t) for force in forces]
    return sum(parts[1:], parts[0]) if parts else torch.zeros_like(position)
