"""A density in a chart, seen in the coordinates that the chart maps from."""

import math
from typing import Any

import torch

from lightning_fp.problems.chart import Chart, linearised
from lightning_fp.problems.coefficients import at, at_time
from lightning_fp.problems.densities import Density, GaussianMixture
from lightning_fp.problems.scores import slopes_along
from lightning_fp.tensors import Matrices, Particles, ParticleValues, States, Values

_POINTS_AT_ONCE = 2**13  # A limit on memory.
_VOLUME_POINTS = 2**16  # A budget for the mean log volume. A costly chart gets an eighth.
_NEGLIGIBLE_DEVIATIONS = 9  # A Gaussian has 2e-19 of its mass beyond.


class PushedDensity(Density):
    """The density of x = Φ⁻¹(z, t) at one time, where z has the density `latent`.

    It is 0 at states that the chart does not reach, such as escape orbits. If the chart has an
    angle, it adds up every turn within reach of the latent `mean` and `covariance`.
    """

    def __init__(self, latent: Any, chart: Chart, time: float) -> None:
        self.latent = latent
        self.chart = chart
        self.time = time

    @property
    def dimension(self) -> int:
        return self.latent.dimension

    def pushed(self, z: States) -> States:
        """The states x of the points z."""
        return self.chart.inverse(z, at(z, self.time))

    @property
    def _has_turns(self) -> bool:
        return self.chart.angle() is not None or type(self.chart).preimages is not Chart.preimages

    def _preimages(self, x: Particles) -> Matrices:
        """(turns, N, n)."""
        # The latent moments can be costly, and only a chart with turns needs them.
        if not self._has_turns:
            return self.chart.forward(x, at(x, self.time))[None]
        centre = torch.from_numpy(self.latent.mean)
        reach = torch.from_numpy(_NEGLIGIBLE_DEVIATIONS * self.latent.covariance.diagonal() ** 0.5)
        return self.chart.preimages(x, at(x, self.time), centre, reach)

    def _log_prob_at(self, z: Particles) -> ParticleValues:
        return self.latent.log_prob(z) - self.chart.log_jacobian(z, at(z, self.time))

    def log_prob(self, x: States) -> Values:
        parts = []
        for chunk in x.reshape(-1, self.dimension).split(_POINTS_AT_ONCE):
            z = self._preimages(chunk)
            found = z.isfinite().all(-1)
            turns = at(z, -math.inf)
            turns[found] = self._log_prob_at(z[found])
            parts.append(turns.nan_to_num(-math.inf, -math.inf, -math.inf).logsumexp(0))
        return torch.cat(parts).reshape(x.shape[:-1])

    def _score(self, x: Particles) -> Particles:
        z = self._preimages(x)
        found = z.isfinite().all(-1)
        logs, scores = at(z, -math.inf), torch.zeros_like(z)
        logs[found] = self._log_prob_at(z[found])
        shares = logs.nan_to_num(-math.inf, -math.inf, -math.inf).softmax(0)
        if (used := shares > 0).any():
            scores[used] = self._score_at(z[used])
        return (shares[..., None] * scores).sum(0)

    def _score_at(self, z: Particles) -> Particles:
        """By the chain rule. A chart may have no slopes, so those are differences in z.

        A density can be a thin sheet in x, and is plump in z.
        """
        own = self.latent._score(z)
        if (closed := self.chart._score_in_states(z, own)) is not None:
            return closed
        root = self.latent._root_of_spread()

        def state_and_volume(z: Particles) -> Particles:
            volume = self.chart.log_jacobian(z, at(z, self.time))
            return torch.cat([self.pushed(z), volume[:, None]], 1)

        slopes = slopes_along(state_and_volume, z, root)
        return torch.linalg.solve_ex(slopes[:, :-1].mT, own @ root - slopes[:, -1]).result

    def entropy(self) -> float:
        """The latent density's and the mean log volume, unless turns of an angle may overlap."""
        if self._has_turns:
            return super().entropy()
        own = self.latent.entropy()
        z = self.latent._even_points(_VOLUME_POINTS // (8 if self.chart.is_costly else 1))
        volumes = torch.cat(
            [self.chart.log_jacobian(one, at(one, self.time)) for one in z.split(_POINTS_AT_ONCE)]
        )
        return own + float(volumes[volumes.isfinite()].mean())

    def _all_pushed(self, z: Particles) -> Particles:
        return torch.cat([self.pushed(part) for part in z.split(_POINTS_AT_ONCE)]).contiguous()

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        return self._all_pushed(self.latent.draw(size, generator))

    def from_normals(self, z: Particles, generator: torch.Generator) -> Particles:
        return self._all_pushed(self.latent.from_normals(z, generator))

    def as_mixture(self) -> GaussianMixture:
        return linearised(self.latent.as_mixture(), at_time(self.chart.inverse, self.time))
