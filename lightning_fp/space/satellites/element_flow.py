"""Moves elements along their paths, to a small fraction of the density's thinnest direction."""

import math
from dataclasses import dataclass, replace

import torch
from torch.nn.functional import pad

from lightning_fp.errors import InputError
from lightning_fp.numerics.integrators import gauss_rule
from lightning_fp.numerics.whitening import gap_in_deviations
from lightning_fp.space.forces.basic import Force
from lightning_fp.space.satellites.nominal_integration import stepper, units_of
from lightning_fp.space.satellites.nominal_orbit import NominalOffsets
from lightning_fp.tensors import Matrices, Particles, ParticleValues, Vector

_MOST_NODES = 8  # Gauss collocation of order 16. Short steps take fewer.
# The nominal orbit's pieces in a step, and the change in rad at which iteration stops.
_EFFORTS = ((4.0, 1e-9), (2.9, 1e-10), (2.0, 1e-11), (1.3, 1e-12))
# In standard deviations, over the whole horizon.
_TOLERANCE = 2e-5
# The same for the two finest efforts, of which the finer has been seen to be ten times closer.
_LARGEST_GAP = 1e-2


@dataclass(frozen=True)
class ElementFlow:
    chart: NominalOffsets
    forces: list[Force]
    pieces_per_step: float
    settled: float
    # In σ, from the effort before it, if even the finest did not agree with that.
    gap: float = 0.0

    @classmethod
    def suited_to(
        cls, chart: NominalOffsets, forces: list[Force], x: Particles, horizon: float
    ) -> "ElementFlow":
        """The cheapest that agrees with the next finer one, on the paths from the samples x."""
        flow, *finer_ones = (cls(chart, forces, *effort) for effort in _EFFORTS)
        ends = flow(x, 0.0, horizon)[0]
        for finer in finer_ones:
            finer_ends = finer(x, 0.0, horizon)[0]
            if (gap := gap_in_deviations(ends, finer_ends)) < _TOLERANCE:
                return flow
            flow, ends = finer, finer_ends
        return replace(flow, gap=gap)

    def check_settled(self) -> None:
        if self.gap > _LARGEST_GAP:
            raise InputError(
                f"the finest steps still move the paths by {self.gap:.2g} standard deviations: "
                "the covariance is too thin for these forces and this duration. Shorten the "
                "duration"
            )

    @torch.no_grad()
    def __call__(self, x: Particles, start: float, end: float) -> tuple[Particles, ParticleValues]:
        """The elements (N, 6) at `end`, and the log of the factor on Cartesian volumes."""
        nominal_orbit = self.chart.nominal_orbit
        share = abs(end - start) / (nominal_orbit.length * self.pieces_per_step)
        steps = max(math.ceil(share), 1)
        # A short step needs fewer nodes for the same accuracy.
        nodes = _MOST_NODES - int(4 * (1 - share / steps))
        tolerances = self.settled * units_of(nominal_orbit.table[0, 0, :, 5])
        walker = stepper(self.chart.elements, self.forces, x, start, nodes, tolerances)
        length, log_growth = (end - start) / steps, x.new_zeros(len(x))
        places, weights, _ = gauss_rule(nodes)
        for _ in range(steps):
            times, states, _ = walker.step(length, self._guess(walker.x, length * places))
            rates = self.chart.elements.cartesian_divergence(states, times, self.forces)
            log_growth += length * weights @ rates
        return walker.x, log_growth

    def _guess(self, x: Particles, elapsed: Vector) -> Matrices:
        """The nominal orbit's moves (6, nodes, N) from the paths' middle, at their own pace."""
        nominal_orbit = self.chart.nominal_orbit
        passing = nominal_orbit.passing(x[:, 5].nanmedian()[None])[0] + pad(elapsed, (1, 0))
        nominal = nominal_orbit.inverse(x.new_zeros(len(passing), 6), passing)
        moves = (nominal[1:] - nominal[0]).T[..., None].repeat(1, 1, len(x))
        moves[5] += elapsed[:, None] * (x[:, 0] - nominal[0, 0])
        return moves
