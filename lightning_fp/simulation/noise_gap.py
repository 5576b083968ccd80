"""What it costs to leave noise out of the flow's coordinates, or to take a polynomial for it.

Samples of the start miss a light component however high its peak, and B(t) is ruled by the peaks.
So each gap is measured about the highest components too.
"""

import math
from dataclasses import dataclass

import torch

from lightning_fp.numerics.confidence import upper_mean_bound
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.numerics.whitening import in_deviations
from lightning_fp.problems.densities import Density, tensors_of
from lightning_fp.problems.sde import Gap
from lightning_fp.simulation.flow_charts import IntegratedChart
from lightning_fp.simulation.flow_fit import widened_starts
from lightning_fp.simulation.flow_noise import NoisyPaths, PolynomialNoise
from lightning_fp.tensors import Matrix, Particles, SliceStates, Vector

# Budgets: times at which noisy paths are compared, and those paths. Far ones are this much wider.
LOOKS, _USUAL_PATHS, _FAR_PATHS, _FAR_WIDTH = 8, 448, 64, 2.0
# Budgets: the components that get paths of their own, and the paths of each.
_HIGHEST, _PATHS_PER_PEAK = 8, 64
# In σ. At this depth in a tail, added variance acts as a shift of so many times its share.
_DEEPEST = 10.0
# The chance that a confirmed gap is too small, and a budget of paths for confirming it.
_RISK, _MOST_CONFIRMING = 1e-4, 2**14


@dataclass(frozen=True)
class _Peaks:
    """States about each of a start's highest components, and each one's share of the top height."""

    states: Particles
    heights: Vector

    @classmethod
    def of(cls, start: Density) -> "_Peaks | None":
        """None for a single Gaussian, whose own samples serve."""
        mixture = start.as_mixture()
        if len(mixture.weights) == 1:
            return None
        _, means, roots = tensors_of(mixture)
        log_heights, highest = mixture.whitening[1].topk(min(_HIGHEST, len(means)))
        shocks = normal((len(highest), _PATHS_PER_PEAK, start.dimension), stream(0, "peaks"))
        states = means[highest, None] + shocks @ roots[highest].mT
        return cls(states.flatten(0, 1), (log_heights - log_heights[0]).exp())

    def each(self, values: SliceStates) -> SliceStates:
        """(M, peaks · paths, ...) → (M, peaks, paths, ...)."""
        return values.unflatten(1, (len(self.heights), -1))

    def worst(self, costs: Matrix) -> float:
        """The largest mean of the costs (M, peaks, paths), as a share of the top height."""
        return float((costs.mean(2) * self.heights).max())


def _added_variance(start: Density, first: Particles, clouds: SliceStates) -> Matrix:
    """(M, N): each path's move in z, squared, over the start's own variance at its place."""
    here = start.log_prob(first)
    ahead = start.log_prob(clouds)
    behind = start.log_prob(2 * first - clouds)
    curvature = (ahead + behind - 2 * here).abs()
    slope = (ahead - behind) / 2
    return ((curvature + slope.square()) / 2).nan_to_num(math.inf, math.inf)


def share_of_variance(start: Density, paths: NoisyPaths, clouds: SliceStates) -> float:
    """The variance that noise adds in z, over the start's. It moves a quarter as much mass."""
    return float(_added_variance(start, paths.first, clouds).mean(1).max())


def gap_without_noise(start: Density, flow: IntegratedChart, share: float) -> Gap:
    """Of noise that is the same at every state, and adds that `share` on the start's samples."""

    def costs(first: Particles) -> Matrix:
        return _added_variance(start, first, NoisyPaths(flow, first, LOOKS).in_chart(flow))

    if peaks := _Peaks.of(start):
        share = max(share, peaks.worst(peaks.each(costs(peaks.states))))
    far = float(costs(widened_starts(start, _FAR_PATHS, _FAR_WIDTH)).mean(1).max())
    return Gap(_FAR_PATHS, share, _DEEPEST * max(share, far))


def _distances(z: SliceStates, true: SliceStates, cloud: SliceStates) -> Matrix:
    """In the σ of the cloud. A path that is lost counts in full."""
    return in_deviations(z - true, cloud).norm(dim=-1).nan_to_num(1.0, 1.0)


class NoiseTrial:
    """True paths, against which a polynomial for the noise is measured under the same shocks."""

    def __init__(self, start: Density, flow: IntegratedChart, bend: float) -> None:
        """`bend` is the nats that a Gaussian loses on the cloud in z."""
        self.start, self.flow = start, flow
        # What is still curved in z is thinner than its covariance, by the nats that it gains.
        self._thinning = math.exp(max(bend, 0))
        widths = torch.tensor([1.0] * _USUAL_PATHS + [_FAR_WIDTH] * _FAR_PATHS)
        normals = widths[:, None] * normal((len(widths), start.dimension), stream(0, "gap"))
        first = start.from_normals(normals, stream(0, "gap", 1))
        self._paths = NoisyPaths(flow.refined(), first, LOOKS, widths)
        self._true = self._paths.in_chart(flow)
        self._peaks = _Peaks.of(start)
        if self._peaks:
            self._peak_paths = NoisyPaths(flow.refined(), self._peaks.states, LOOKS)
            self._true_peaks = self._peaks.each(self._peak_paths.in_chart(flow))

    def _shares_lost(self, z: SliceStates, true: SliceStates) -> Matrix:
        distances = _distances(z, true, self._true[:, :_USUAL_PATHS])
        return (self._thinning * distances).clamp_max(1)

    def gap(self, noise: PolynomialNoise) -> Gap:
        lost = self._shares_lost(self._paths.repeated(noise), self._true)
        usual = float(lost[:, :_USUAL_PATHS].mean(1).max())
        far = float(lost[:, _USUAL_PATHS:].square().mean(1).sqrt().max())
        if self._peaks:
            z, true = self._peaks.each(self._peak_paths.repeated(noise)), self._true_peaks
            usual = max(usual, self._peaks.worst(_distances(z, true, true).clamp_max(1)))
        return Gap(lost.shape[1], usual, max(far, usual))

    def confirmed(self, noise: PolynomialNoise, gap: Gap, allowance: float) -> Gap:
        """For noise that depends on the state, and so may act only where few paths go.

        The gap becomes a confidence bound, on enough fresh paths to add about `allowance` to it.
        """
        size = min(math.ceil(-math.log(_RISK / 4) / allowance), _MOST_CONFIRMING)
        paths = NoisyPaths(self.flow, self.start.draw(size, stream(0, "gap", 2)), LOOKS)
        lost = self._shares_lost(paths.repeated(noise), paths.in_chart(self.flow))
        usual = max(gap.usual, upper_mean_bound(lost.amax(0), _RISK))
        return Gap(size, usual, max(gap.far, usual))
