"""An orbit's SDE in any chart."""

import torch
from torch import Tensor

from lightning_fp.orbits.coordinates import Cartesian, OrbitChart
from lightning_fp.orbits.forces import Force
from lightning_fp.problems.sde import SDE
from lightning_fp.support.arguments import as_array
from lightning_fp.support.errors import InputError


class Orbit(SDE):
    """Motion under a sum of forces. Time is in seconds.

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
        forces = [repr(force) for force in self.forces] + ["white noise"] * (
            not self.is_deterministic
        )
        return [f"Forces: {', '.join(forces)}", f"Coordinates: {type(self.chart).__name__}"]

    def drift(self, x: Tensor, t: Tensor) -> Tensor:
        return self.chart.drift(x, t, self.forces)

    def diffusion(self, x: Tensor, t: Tensor) -> Tensor:
        return super().diffusion(x, t) if self.state_noise is None else self._state_noise.to(x)

    def drift_and_divergence(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """By Liouville: the Cartesian divergence, less the rate of the chart's log Jacobian."""
        drift = self.drift(x, t)
        cartesian = self.chart.cartesian_divergence(x, t, self.forces)
        return drift, cartesian - self.chart.log_jacobian_rate(x, t, drift)


def chart_of(sde: SDE) -> OrbitChart | None:
    """The map from Cartesian coordinates to the state, if the SDE is an orbit's."""
    return sde.chart if isinstance(sde, Orbit) else None
