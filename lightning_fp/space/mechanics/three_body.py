"""The circular restricted three-body problem."""

import torch

from lightning_fp.inputs.arguments import fraction
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.sde import SDE
from lightning_fp.space.vectors import vector
from lightning_fp.tensors import States, Values

_EARTH_AND_MOON = 1 / 82.30059  # The Moon's share of their mass, from JPL's DE405.


class ThreeBody(SDE):
    """A light object near two masses that circle each other, in the frame that turns with them.

    The state is (x, y, z, vx, vy, vz). The masses are one unit apart, and turn by one radian in a
    unit of time. ẍ = 2ẏ + ∂U/∂x, ÿ = −2ẋ + ∂U/∂y and z̈ = ∂U/∂z, with
    U = (x² + y²)/2 + (1 − μ)/r₁ + μ/r₂. See Szebehely, "Theory of Orbits".

    >>> l4 = torch.tensor([0.5 - 0.25, 0.75**0.5, 0, 0, 0, 0], dtype=torch.float64)
    >>> bool(lfp.orbits.ThreeBody(mu=0.25).drift(l4, torch.tensor(0.0)).abs().max() < 1e-12)
    True

    Args:
        mu: The smaller mass as a share of both. By default the Moon's, beside the Earth.
    """

    def __init__(self, mu: float = _EARTH_AND_MOON) -> None:
        self.mu = fraction(mu, "mu")

    def drift(self, x: States, t: Values) -> States:
        a, b, c, u, v, w = x.unbind(-1)
        aside, large, small = b * b + c * c, a + self.mu, a + self.mu - 1
        first, second = (torch.addcmul(aside, one, one) for one in (large, small))
        first, second = (1 - self.mu) / (first * first.sqrt()), self.mu / (second * second.sqrt())
        along, both = 2 * v + a - first * large - second * small, first + second
        return vector(u, v, w, along, b - 2 * u - both * b, -both * c)

    def drift_and_divergence(self, x: States, t: Values) -> tuple[States, Values]:
        return self.drift(x, t), at(x, 0.0)
