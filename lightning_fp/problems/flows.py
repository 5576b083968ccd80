"""How an SDE's drift carries states, and the volumes about them."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_fp.numerics.integrators import runge_kutta
from lightning_fp.problems.coefficients import Dynamics, at, noise_terms
from lightning_fp.tensors import Matrices, Particles, ParticleValues, States, Values, Vectors

if TYPE_CHECKING:
    from lightning_fp.problems.problem import Problem
    from lightning_fp.simulation.stepping import Stepping

Field = Callable[[Tensor, Tensor], Tensor]
LogDensity = Callable[[Tensor, Tensor], Tensor]


class Flow:
    """All that simulation, bounds and references ask of an SDE beyond its values.

    This one takes a Runge–Kutta step for each call, and leaves the choice of steps to pilot paths.
    An SDE that can do better returns a subclass from `make_flow`.

    >>> class Exact(lfp.Flow):  # Of dx = -x dt.
    ...     def carry(self, x, start, end):
    ...         return x * np.exp(start - end)
    >>> Exact(lfp.PolynomialSDE([0, -1])).carry(torch.ones(1, 1), 0.0, 1.0)
    tensor([[0.3679]])
    """

    # What a path costs, against one of an ordinary SDE.
    cost = 1
    # Where `carry` takes any span: the longest step that resolves how paths oscillate.
    longest_step = math.inf

    def __init__(self, sde: Dynamics) -> None:
        self.sde = sde

    def carry(self, x: Particles, start: float, end: float) -> Particles:
        """The states (N, n) under the drift alone, forward or backward in time."""
        return runge_kutta(lambda x, time: self.sde.drift(x, at(x, time)), x, start, end)

    def carry_with_volume(
        self, x: Particles, start: float, end: float
    ) -> tuple[Particles, ParticleValues]:
        """The states under v, and ∫c. For constant noise, `carry` and its log change of volume."""

        def rate(state: Particles, time: float) -> Particles:
            velocity, _, decay = self.coefficients(state[:, :-1], at(state, time))
            return torch.cat([velocity, decay[:, None]], 1)

        state = runge_kutta(rate, pad(x, (0, 1)), start, end)
        return state[:, :-1], state[:, -1]

    def noise_terms(self, x: States, t: Values) -> tuple[Vectors, States | float, Values | float]:
        """g, ∇·A and ∇·∇·A, with A = ggᵀ."""
        return noise_terms(self.sde, x, t)

    def coefficients(self, x: States, t: Values) -> tuple[States, Matrices, Values]:
        """v = f − ∇·A, g, and c = ∇·f − ½ ∇·∇·A, of D[p] = ∂ₜp + v·∇p − ½ A:∇∇p + c p."""
        drift, expansion = self.sde.drift_and_divergence(x, t)
        noise, flux, curvature = self.noise_terms(x, t)
        return drift.to(x) - flux, noise, expansion - curvature / 2

    def plain(self) -> "Flow":
        """Without any shortcut, for checking one."""
        return self

    def stepping(self, problem: "Problem") -> "Stepping | None":
        """The `Stepping` of a problem's paths, if this flow knows it."""
        return None
