"""The moments of a start after maps and measurements, from states that took the same steps.

A mixture that is close in total variation can have any moments, since a light component may lie
far out. So its own are used only where these states bear them out.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch

from lightning_fp.arrays import MatrixArray
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.numerics.whitening import lower_root
from lightning_fp.problems.densities import Density, GaussianMixture, gaussian_of, widened
from lightning_fp.solution.bayes import LogLikelihood
from lightning_fp.solution.user_map import UserMap
from lightning_fp.tensors import Matrix, Particles, ParticleValues, Vector

# Budgets: the states, and those that are drawn anew if a measurement leaves them worth less.
_STATES, _REDRAWN = 2**18, 2**15
_WIDENING = 1.25  # Of the fit that they are then drawn from, so that it covers the posterior.
# In standard errors: a difference that costs little precision, and one that chance cannot give.
_CLOSE, _BEYOND_CHANCE = 2.0, 5.0
_UNSETTLED = 0.03  # A variance's relative standard error, beyond which its first digit is in doubt.


@dataclass(frozen=True)
class WeightedStates:
    """`steps` counts those that they have taken, so that each gets noise of its own."""

    x: Particles
    log_weights: ParticleValues
    steps: int = 0

    @classmethod
    def of(cls, density: Density) -> "WeightedStates":
        x = density.draw(_STATES, stream(0, "moments"))
        return cls(x, x.new_zeros(len(x)))

    def mapped(self, function: UserMap, root: MatrixArray) -> "WeightedStates":
        shocks = normal((len(self.x), root.shape[1]), stream(0, "moments", "noise", self.steps))
        x = function(self.x) + shocks @ torch.from_numpy(root).T
        return WeightedStates(x, self.log_weights, self.steps + 1)

    def updated(
        self, log_likelihood: LogLikelihood, prior: Density, fit: GaussianMixture
    ) -> "WeightedStates":
        """After a measurement, to whose posterior `fit` is close."""
        kept = WeightedStates(self.x, self.log_weights + log_likelihood(self.x), self.steps + 1)
        if kept._worth > _REDRAWN:
            return kept
        near = widened(fit, _WIDENING)
        x = near.draw(_REDRAWN, stream(0, "moments", "anew", self.steps))
        logs = prior.log_prob(x) + log_likelihood(x) - near.log_prob(x)
        fresh = WeightedStates(x, logs, self.steps + 1)
        # Only the old states can show a mode that the fit has overlooked. To do so, they must be
        # enough for their own standard errors to hold.
        is_telling = kept._worth > 1 / _UNSETTLED**2
        return kept if is_telling and not kept.agrees_with(fresh.moments, _BEYOND_CHANCE) else fresh

    @cached_property
    def _usable(self) -> tuple[Particles, Vector]:
        """The states that are finite, and their weights, with the sum 1."""
        usable = self.x.isfinite().all(1) & self.log_weights.isfinite()
        return self.x[usable], self.log_weights[usable].softmax(0)

    @property
    def _worth(self) -> float:
        """The effective sample size."""
        weights = self._usable[1]
        return 1 / float(weights.square().sum()) if len(weights) else 0.0

    @cached_property
    def moments(self) -> GaussianMixture:
        x, weights = self._usable
        mean = weights @ x
        return gaussian_of(mean, lower_root((x - mean) * weights.sqrt()[:, None]))

    def _offsets(self, moments: GaussianMixture) -> tuple[Vector, Vector]:
        """How far the means and then the variances are from those, and the standard errors."""
        x, weights = self._usable
        deviations = torch.from_numpy(moments.covariance.diagonal() ** 0.5)
        white = (x - torch.from_numpy(moments.mean)) / deviations
        terms: Matrix = torch.cat([white, white.square() - 1], 1)
        offsets = weights @ terms
        return offsets, (weights.square() @ (terms - offsets).square()).sqrt()

    def agrees_with(self, mixture: GaussianMixture, within: float = _CLOSE) -> bool:
        offsets, errors = self._offsets(mixture)
        return bool((offsets.abs() <= within * errors).all())

    @cached_property
    def doubt(self) -> str | None:
        """Why the moments cannot be relied on, if so."""
        error = float(self._offsets(self.moments)[1].nan_to_num(math.inf).max())
        error = max(error, 1 / math.sqrt(max(self._worth, 1.0)))
        if error < _UNSETTLED:
            return None
        return (
            "the mean and the covariance are not reliable: a few rare states decide them, so that "
            f"a variance has a standard error of {100 * error:.2g} % or more. Probabilities are "
            "not affected"
        )
