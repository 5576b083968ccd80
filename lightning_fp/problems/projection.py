"""Integrals over all the coordinates that an event leaves free."""

import math
from dataclasses import dataclass

import torch

from lightning_fp.numerics.randomness import normal, uniform
from lightning_fp.problems.chart import Chart, jacobian
from lightning_fp.problems.coefficients import at, at_time
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.tensors import (
    Matrices,
    Matrix,
    Particles,
    SliceStates,
    SliceValues,
    States,
    Vectors,
)


@dataclass(frozen=True)
class Projection:
    """Some coordinates y of the state z, or of x = Φ⁻¹(z, t) if a chart is given."""

    coordinates: list[int]
    chart: Chart | None = None

    def point(self, z: Particles, time: float) -> Particles:
        """x, of which y is a part."""
        return z if self.chart is None else self.chart.inverse(z, at(z, time))

    def _conditional(
        self, mixture: GaussianMixture, time: float, anchors: Matrix, y: SliceStates
    ) -> tuple[Matrices, Matrices, Matrices]:
        """The mixture of the free coordinates given y (J, C, d), linearised at the J anchors.

        Returns log weights (J, K, C), means (J, K, C, f) and precisions' roots (J or 1, K, f, f).
        """
        n, chart = mixture.dimension, self.chart
        free, x = self._free(n), self.point(anchors, time)
        whiten, log_peaks = mixture.whitening
        offsets = (whiten @ (anchors[:, None] - torch.from_numpy(mixture.means))[..., None]).mT
        slopes = whiten[None]
        if chart is not None:
            slopes = whiten @ jacobian(at_time(chart.forward, time), x)[:, None]
        moves = (y - x[:, None, self.coordinates])[:, None]
        offsets = offsets + moves @ slopes[..., self.coordinates].mT
        basis, roots = torch.linalg.qr(slopes[..., free])
        along = offsets @ basis
        misses = (offsets - along @ basis.mT).square().sum(-1)
        log_weights = log_peaks - roots.diagonal(dim1=2, dim2=3).abs().log().sum(-1)
        means = x[:, None, None, free] - along @ torch.linalg.inv(roots).mT
        return (log_weights[..., None] - misses / 2).log_softmax(1), means, roots

    def _free(self, dimension: int) -> list[int]:
        return [i for i in range(dimension) if i not in self.coordinates]

    def _state(self, y: States, rest: Vectors, time: float, near: Vectors) -> Vectors:
        order = self.coordinates + self._free(near.shape[-1])
        x = torch.cat([y, rest], -1)[..., torch.tensor(order).argsort()]
        return x if self.chart is None else self.chart.forward_near(x, at(x, time), near)

    def recentred(
        self, mixture: GaussianMixture, time: float, anchors: Matrix, y: Particles
    ) -> Matrix:
        """The states (J, n) at y (J, d) whose free coordinates are the expected ones there."""
        log_weights, means, _ = self._conditional(mixture, time, anchors, y[:, None])
        return self._state(y, (log_weights.exp() * means[:, :, 0]).sum(1), time, anchors)

    def fibres(
        self,
        mixture: GaussianMixture,
        time: float,
        anchors: Matrix,
        y: SliceStates,
        generator: torch.Generator,
        widening: float = 1.1,
    ) -> tuple[Matrices, SliceValues]:
        """A state (J, C, n) over each y (J, C, d), and its weight w.

        For any density F of the state, w · F(state) is an unbiased sample of F's marginal at y.
        Samples are spread `widening` times wider than p̂.
        """
        log_weights, means, roots = self._conditional(mixture, time, anchors, y)
        roots, rows = roots / widening, torch.arange(len(y))[:, None]
        picks = (log_weights.exp().cumsum(1) < uniform((len(y), 1, y.shape[1]), generator)).sum(1)
        picks = picks.clamp_max(means.shape[1] - 1)
        shocks = normal((*picks.shape, 1, means.shape[-1]), generator)
        rest = means[rows, picks, torch.arange(y.shape[1])]
        rest = rest + (torch.linalg.inv(roots)[rows % len(roots), picks] * shocks).sum(-1)
        distances = ((rest[:, None] - means) @ roots.mT).square().sum(-1)
        log_peaks = roots.diagonal(dim1=2, dim2=3).abs().log().sum(-1, keepdim=True)
        log_drawn = (log_weights + log_peaks - distances / 2).logsumexp(1)
        log_drawn = log_drawn - means.shape[-1] / 2 * math.log(2 * math.pi)
        z = self._state(y, rest, time, anchors[:, None])
        if self.chart is not None:
            log_drawn = log_drawn + self.chart.log_jacobian(z, at(z, time))
        # A sample outside the chart has no density there.
        valid = z.isfinite().all(-1) & log_drawn.isfinite()
        return z.where(valid[..., None], anchors[:, None]), (-log_drawn).exp().where(valid, 0.0)
