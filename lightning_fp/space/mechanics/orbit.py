"""An orbit's SDE in any chart."""

from functools import partial
from typing import cast

import torch

from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import as_array
from lightning_fp.problems.densities import Density
from lightning_fp.problems.extension import Extension
from lightning_fp.problems.flows import Field
from lightning_fp.problems.projection import Projection
from lightning_fp.problems.sde import SDE
from lightning_fp.space.forces.basic import Force, TwoBody
from lightning_fp.space.mechanics.coordinates import Cartesian, OrbitChart
from lightning_fp.space.mechanics.elements import Equinoctial, is_keplerian
from lightning_fp.tensors import Matrices, SliceStates, SliceValues, States, Values


class Orbit(SDE):
    """Motion under a sum of forces. Time is in seconds.

    >>> sde = lfp.orbits.Orbit([lfp.orbits.TwoBody(mu=1)])
    >>> sde.drift(torch.tensor([1.0, 0, 0, 1]), torch.tensor(0.0))
    tensor([ 0.,  1., -1., -0.])

    Args:
        forces: All the forces, the point mass included.
        chart: The coordinates of the state. Cartesian by default.
        state_noise: For each coordinate of the chart, the strength of a white noise that drives it
            alone, in that coordinate's unit per √s.
    """

    def __init__(
        self,
        forces: list[Force],
        chart: OrbitChart | None = None,
        state_noise: list[float] | None = None,
    ) -> None:
        if not all(isinstance(force, Force) for force in forces):
            raise InputError(f"forces must be a list of Force objects, not {forces!r}")
        self.forces = list(forces)
        self.chart = chart or Cartesian()
        self.state_noise = state_noise
        if state_noise is not None:
            strengths = torch.from_numpy(as_array(state_noise, "state_noise"))
            self._state_noise = strengths.diag()[:, strengths != 0]

    @property
    def is_deterministic(self) -> bool:
        return not any(self.state_noise or [])

    def summary(self) -> list[str]:
        forces = [*map(repr, self.forces), *([] if self.is_deterministic else ["white noise"])]
        return [f"Forces: {', '.join(forces)}", f"Coordinates: {type(self.chart).__name__}"]

    def make_extension(self) -> Extension:
        return OrbitExtension(self)

    def drift(self, x: States, t: Values) -> States:
        return self.chart.drift(x, t, self.forces)

    def diffusion(self, x: States, t: Values) -> Matrices:
        return super().diffusion(x, t) if self.state_noise is None else self._state_noise.to(x)

    def drift_and_divergence(self, x: States, t: Values) -> tuple[States, Values]:
        """By Liouville: the Cartesian divergence, less the rate of the chart's log Jacobian."""
        drift = self.drift(x, t)
        cartesian = self.chart.cartesian_divergence(x, t, self.forces)
        return drift, cartesian - self.chart.log_jacobian_rate(x, t, drift)


class OrbitExtension(Extension):
    """Cartesian queries, bounds on the position, and the exact density of Kepler's problem."""

    def __init__(self, orbit: Orbit) -> None:
        self.orbit, self.cartesian_chart = orbit, orbit.chart

    def marginals(self, dimension: int, asked: list[list[int]] | None) -> list[Projection]:
        chart, position = self.orbit.chart, list(range(dimension // 2))
        own = [position] * chart.starts_with_position if asked is None else asked
        cartesian = [Projection(position, chart)] * (not chart.is_identity)
        return super().marginals(dimension, own) + cartesian

    def exact_density(self, initial: Density) -> Field | None:
        orbit = self.orbit
        plain = type(orbit) is Orbit and is_keplerian(orbit.forces) and orbit.is_deterministic
        return partial(self._pushed_forward, initial) if plain and initial.dimension == 6 else None

    def _pushed_forward(self, initial: Density, x: SliceStates, t: SliceValues) -> SliceValues:
        """In any chart: only the mean longitude moves, at a constant rate."""
        chart, forces, start = self.orbit.chart, self.orbit.forces, torch.zeros_like(t)
        kepler = Equinoctial(cast(TwoBody, forces[0]).mu)
        elements = kepler.forward(chart.inverse(x, t), t)
        elements = elements - t[..., None] * kepler.drift(elements, t, forces)
        centre = torch.from_numpy(initial.as_mixture().mean)
        first = chart.forward_near(kepler.inverse(elements, start), start, centre)
        # The flow keeps Cartesian volumes, so only the chart changes them.
        volume = chart.log_jacobian(x, t) - chart.log_jacobian(first, start)
        return (initial.log_prob(first) + volume).exp().nan_to_num(0.0)
