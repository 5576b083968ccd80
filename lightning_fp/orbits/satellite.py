"""A satellite's SDE over many revolutions, in offsets from its nominal orbit."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_fp.orbits.forces import Force, Gravity
from lightning_fp.orbits.nominal import stepper, units_of
from lightning_fp.orbits.orbit import Orbit
from lightning_fp.orbits.tube import NominalOffsets
from lightning_fp.orbits.vectors import halves
from lightning_fp.problems.collocation import Collocation, gauss_rule
from lightning_fp.problems.paths import at
from lightning_fp.problems.sde import RipplingSDE

_NODES, _PIECES_PER_STEP = 8, 4
# In rad. An iteration gains two digits or more, so the error is that much smaller.
_SETTLED = 1e-9
# More do not fit the processor's cache.
_PATHS_AT_ONCE, _POINTS_AT_ONCE = 2048, 4096


class Satellite(Orbit, RipplingSDE):
    """Motion under `forces`, and white accelerations of strengths `noise` along R, T and N.

    The noise enters the elements by Gauss's equations. Terms of second order in it are left out:
    they are smaller by the ratio of the velocity that it adds to the orbital speed.
    """

    chart: NominalOffsets

    def __init__(self, forces: list[Force], chart: NominalOffsets, noise: list[float]) -> None:
        super().__init__(forces, chart)
        self.noise = noise
        self._driven = [axis for axis, strength in enumerate(noise) if strength]
        self._dissipative = [force for force in forces if not isinstance(force, Gravity)]
        self.units = units_of(chart.tube.table[0, 0, :, 5])
        self.ripple_time = chart.tube.length

    @property
    def is_deterministic(self) -> bool:
        return not self._driven

    def summary(self) -> list[str]:
        forces = [repr(force) for force in self.forces]
        forces += [f"white noise of {self.noise} m/s^1.5 along R, T and N"] * bool(self._driven)
        return [
            f"Forces: {', '.join(forces)}. The bounds do not cover other forces, nor an error in "
            "these or in the initial covariance.",
            "Coordinates: generalised equinoctial elements, as offsets from the nominal orbit.",
        ]

    def diffusion(self, x: Tensor, t: Tensor) -> Tensor:
        if not self._driven:
            return super().diffusion(x, t)
        return (self.chart.response(x, t) * x.new_tensor(self.noise))[..., self._driven]

    def _cartesian_divergence(self, elements: Tensor, t: Tensor) -> Tensor:
        total = torch.zeros_like(t)
        if self._dissipative:
            position, velocity = halves(self.chart.elements.inverse(elements, t))
            for force in self._dissipative:
                total = total + force.velocity_divergence(position, velocity, t)
        return total

    def _drift_and_divergence(self, z: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        chart = self.chart.elements
        x, rates, drift, growth = self.chart.tube.carried(
            z, t, lambda x: chart.drift(x, t, self.forces)
        )
        return drift, self._cartesian_divergence(x, t) - growth - chart.log_jacobian_rate(x, rates)

    @torch.no_grad()
    def drift_and_divergence(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        chunks = x.reshape(-1, 6).split(_POINTS_AT_ONCE), t.reshape(-1).split(_POINTS_AT_ONCE)
        drifts, divergences = zip(*map(self._drift_and_divergence, *chunks), strict=True)
        return torch.cat(drifts).view(x.shape), torch.cat(divergences).view(t.shape)

    @torch.no_grad()
    def flow_of_elements(self, x: Tensor, start: float, end: float) -> tuple[Tensor, Tensor]:
        """The elements (N, 6) at `end`, and the log of the factor on Cartesian volumes."""
        pieces = abs(end - start) / self.chart.tube.length
        steps = max(math.ceil(pieces / _PIECES_PER_STEP), 1)
        # A short step needs fewer nodes for the same accuracy.
        nodes = min(4 + math.ceil(pieces / steps), _NODES)
        walker = stepper(self.chart.elements, self.forces, x, start, nodes, _SETTLED * self.units)
        length, swelling = (end - start) / steps, x.new_zeros(len(x))
        for _ in range(steps):
            times, states, _ = walker.step(length, self._guess(walker, length, nodes))
            swelling += length * gauss_rule(nodes)[1] @ self._cartesian_divergence(states, times)
        return walker.x, swelling

    def _guess(self, walker: Collocation, length: float, nodes: int) -> Tensor:
        """The moves (6, nodes, N) of the nominal orbit from the paths' middle, at their pace."""
        tube, elapsed = self.chart.tube, pad(length * gauss_rule(nodes)[0], (1, 0))
        passing = tube.passing(walker.x[:, 5].nanmedian()[None])[0] + elapsed
        nominal = tube.inverse(elapsed.new_zeros(nodes + 1, 6), passing)
        moves = (nominal[1:] - nominal[0]).T[..., None].repeat(1, 1, len(walker.x))
        moves[5] += elapsed[1:, None] * (walker.x[:, 0] - nominal[0, 0])
        return moves

    def flow(self, x: Tensor, start: float, end: float) -> Tensor:
        return self._flow(x, start, end)[0]

    @torch.no_grad()
    def _flow(self, x: Tensor, start: float, end: float) -> tuple[Tensor, Tensor]:
        tube, parts = self.chart.tube, []
        for z in x.split(_PATHS_AT_ONCE):
            elements, swelling = self.flow_of_elements(tube.inverse(z, at(z, start)), start, end)
            parts.append((tube.forward(elements, at(z, end)), swelling))
        states, swellings = zip(*parts, strict=True)
        return torch.cat(states), torch.cat(swellings)

    def flow_and_expansion(self, x: Tensor, start: float, end: float) -> tuple[Tensor, Tensor]:
        moved, swelling = self._flow(x, start, end)
        before = self.chart.log_jacobian(x, at(x, start))
        return moved, swelling + before - self.chart.log_jacobian(moved, at(x, end))
