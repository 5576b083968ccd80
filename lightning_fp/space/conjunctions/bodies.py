"""One object's uncertain motion, as a function of six standard normal numbers."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.problems.chart import jacobian
from lightning_fp.problems.coefficients import at_time
from lightning_fp.space.forces.basic import TwoBody
from lightning_fp.space.satellites.orbit_problem import gaussian_in_elements
from lightning_fp.tensors import (
    Indices,
    Matrix,
    Particles,
    ParticleValues,
    States,
    Times,
    Values,
    Vector,
)


class Body(ABC):
    """Times are the pair's, in seconds. States are position and velocity, in m and m/s."""

    # Whether `states` is the model itself. If not, its tracks can be flown to correct it.
    is_exact = True
    # The longest time over which a path is smooth.
    smooth_time = math.inf
    # The times at which a path has a kink.
    kinks: tuple[float, ...] = ()
    period: float

    @abstractmethod
    def states(self, z: Tensor, t: Tensor) -> Tensor:
        """(..., 6) at the times (...,). With z standard normal, they have the density at t."""

    def tracks(self, t: Times, scale: float, generator: torch.Generator) -> "Tracks":
        """A path for each of the times (N,). `scale` is the factor on all that is random."""
        return Tracks(self)


@dataclass(frozen=True)
class Tracks:
    """Whole paths, each pinned by its z at a time of its own. Without noise, z is all there is."""

    body: Body

    def states(self, z: Particles, s: ParticleValues, rows: Indices, moves: Matrix) -> Particles:
        """Those paths at the times s. `moves` (N, 3) say where z lies between the flown ones."""
        return self.body.states(z, s)

    def flown(self, z: Tensor, times: Tensor) -> "Tracks":
        """Corrected at `times` by true paths: through z[0] (N, 6), and its three moves z[1:]."""
        return self


class KeplerBody(Body):
    """Gaussian in equinoctial elements at t = 0, and on two-body orbits."""

    def __init__(self, state: VectorArray, covariance: MatrixArray) -> None:
        self.elements, gaussian = gaussian_in_elements(state, covariance, [TwoBody()])
        self.mean, self.root = torch.tensor(gaussian.means[0]), torch.tensor(gaussian.factors[0])
        self.period = 2 * math.pi / float(self.mean[0])

    def states(self, z: States, t: Values) -> States:
        # With each element in a row of its own, the arithmetic on them is contiguous.
        x = torch.addmm(self.mean[:, None], self.root, z.reshape(-1, 6).T)
        x[5] += x[0] * t.reshape(-1)
        return self.elements.inverse(x.T, t).reshape(z.shape)

    def whitened(self, offset: VectorArray) -> Vector:
        """The z that moves the state at t = 0 by this much, to first order."""
        slopes = jacobian(at_time(self.elements.inverse, 0.0), self.mean)
        return torch.linalg.solve(slopes @ self.root, torch.as_tensor(offset))
