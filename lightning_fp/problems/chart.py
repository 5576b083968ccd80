"""Changes of coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from lightning_fp.problems.coefficients import gradient, slope, tracked
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.tensors import (
    Matrices,
    Particles,
    ParticleValues,
    States,
    Values,
    Vector,
    Vectors,
)


class Affine(NamedTuple):
    """x = centre + matrix z, where x may have fewer coordinates. `volume` divides a bound on z."""

    centre: Vector
    matrix: Matrices
    volume: float


class Chart(ABC):
    """A smooth, invertible map z = Φ(x, t), in torch code.

    >>> class Stretch(lfp.Chart):
    ...     forward, inverse = lambda self, x, t: x.asinh(), lambda self, z, t: z.sinh()
    >>> Stretch().log_jacobian(torch.ones(1), torch.tensor(0.0))  # log cosh 1
    tensor(0.4338)
    """

    # Whether z is x itself, so that no event needs mapping.
    is_identity: ClassVar[bool] = False
    # Whether mapping a point costs about as much as a path.
    is_costly: ClassVar[bool] = False
    # A count of samples through it takes this many times fewer.
    point_cost: ClassVar[int] = 1

    @abstractmethod
    def forward(self, x: States, t: Values) -> States:
        """z = Φ(x, t)."""

    @abstractmethod
    def inverse(self, z: States, t: Values) -> States:
        """x = Φ⁻¹(z, t)."""

    def _score_in_states(self, z: States, score: States) -> States | None:
        """∇log p in x from that of the density in z, if this chart has a closed form for it."""
        return None

    def log_jacobian(self, z: States, t: Values) -> Values:
        """log |det ∂x/∂z|, by autograd. Override it where a closed form is cheaper."""
        return torch.linalg.slogdet(jacobian(lambda z: self.inverse(z, t.clone()), z)).logabsdet

    def then(self, second: "Chart") -> "Chart":
        """This chart, followed by one that maps from its z."""
        if self.is_identity or second.is_identity:
            return second if self.is_identity else self
        return second.after(self)

    def after(self, first: "Chart") -> "Chart":
        """`first.then(self)`. A chart overrides it if it joins others in a way of its own."""
        return _Chain(first, self)

    def affine_at(self, time: float) -> Affine | None:
        """Its inverse at that time, if that is known to be affine, so that it keeps a Gaussian."""
        return None

    def angle(self) -> tuple[int, float] | None:
        """The coordinate of z that is an angle, if there is one, and its period."""
        return None

    def forward_near(self, x: States, t: Values, centre: Vectors) -> States:
        """Φ(x, t), with its angle on the turn that is nearest to the state `centre`."""
        z = self.forward(x, t)
        if angle := self.angle():
            index, period = angle
            turns = ((centre[..., index] - z[..., index]) / period).round()
            z = z + period * turns[..., None] * torch.eye(z.shape[-1]).to(z)[index]
        return z

    def preimages(self, x: Particles, t: ParticleValues, centre: Vector, reach: Vector) -> Matrices:
        """Φ(x, t) for x (N, n) on every turn within `reach` (n,) of `centre`, (turns, N, n)."""
        z = self.forward_near(x, t, centre)[None]
        if angle := self.angle():
            index, period = angle
            most = round(float(reach[index]) / period)
            turns = torch.arange(-most, most + 1).to(z)[:, None, None]
            z = z + period * turns * torch.eye(z.shape[-1]).to(z)[index]
        return z


class Identity(Chart):
    """z = x."""

    is_identity = True

    def forward(self, x: States, t: Values) -> States:
        return x

    def inverse(self, z: States, t: Values) -> States:
        return z

    def log_jacobian(self, z: States, t: Values) -> Values:
        return z.new_zeros(z.shape[:-1])


class _Chain(Chart):
    def __init__(self, first: Chart, second: Chart) -> None:
        self.first = first
        self.second = second

    @property
    def is_costly(self) -> bool:  # type: ignore[override]
        return self.first.is_costly or self.second.is_costly

    def forward(self, x: States, t: Values) -> States:
        return self.second.forward(self.first.forward(x, t), t)

    def forward_near(self, x: States, t: Values, centre: Vectors) -> States:
        middle = self.second.inverse(centre[None], t[:1])[0]
        return self.second.forward_near(self.first.forward_near(x, t, middle), t, centre)

    def inverse(self, z: States, t: Values) -> States:
        return self.first.inverse(self.second.inverse(z, t), t)

    def log_jacobian(self, z: States, t: Values) -> Values:
        between = self.second.inverse(z, t)
        return self.second.log_jacobian(z, t) + self.first.log_jacobian(between, t)


def jacobian(function: Callable[[Tensor], Tensor], x: States) -> Vectors:
    """(..., outputs, n) for a function that acts on each point alone."""
    with torch.inference_mode(False), torch.enable_grad():
        probe = tracked(x)
        rows = function(probe).unbind(-1)
        return torch.stack([gradient(row, probe, create_graph=x.requires_grad) for row in rows], -2)


def linearised(mixture: GaussianMixture, function: Callable[[Tensor], Tensor]) -> GaussianMixture:
    """Each component, mapped linearly about its mean."""
    means = torch.from_numpy(mixture.means)
    roots = jacobian(function, means).numpy() @ mixture.factors
    return GaussianMixture.from_roots(mixture.weights, function(means).contiguous().numpy(), roots)


def rate_along(
    function: Callable[[Tensor, Tensor], Tensor], x: States, t: Values, velocity: States
) -> States:
    """(∂ₜ + velocity·∇) of function(x, t)."""
    point = torch.cat([x, t[..., None]], -1)
    direction = torch.cat([velocity, torch.ones_like(t)[..., None]], -1)
    return slope(lambda point: function(point[..., :-1], point[..., -1]), point, direction)
