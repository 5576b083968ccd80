"""A mixture that is fitted to the SDE's particles, and covers them with room to spare."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.numerics.expectation_maximisation import (
    MixtureParameters,
    fit_by_em,
    seeded_shares,
)
from lightning_fp.numerics.gaussian_sums import parameters_in
from lightning_fp.numerics.whitening import lower_inverse, whitening_factor
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.simulation.frame import Frame
from lightning_fp.tensors import (
    Indices,
    MixtureFactors,
    MixtureMeans,
    MixtureWeights,
    SliceStates,
    Times,
)

# The weights of the fit, of its components made wider, and of one wide Gaussian.
CORE_SHARE, _WIDER_SHARE, _WIDE_SHARE = 0.85, 0.1, 0.05
# A Gaussian that is 1 + c/√n times wider has most of its mass about c deviations further out.
_WIDER, _WIDE = 1.0, 2.0
# Budgets: the most components, the particles for each parameter, and EM's first and later steps.
_MOST_COMPONENTS, _PARTICLES_EACH, _FIRST_STEPS, _LATER_STEPS = 8, 25, 40, 12
_NARROWEST = 0.02  # In the frame's σ. It keeps a component of a few particles from collapsing.


class Envelope(MixtureDensity):
    """It is fitted at evenly spaced τ, and keeps its latent shape about each of those."""

    log_weights: Tensor
    means: Tensor
    whiten: Tensor

    def __init__(self, components: int) -> None:
        super().__init__(components)

    @classmethod
    def around(cls, frame: Frame, clouds: SliceStates, generator: torch.Generator) -> Self:
        """For latent particles (M, N, n) at M evenly spaced τ."""
        _, particles, n = clouds.shape
        affordable = particles // (_PARTICLES_EACH * parameters_in(n))
        size = min(max(affordable, 1), _MOST_COMPONENTS)
        shares = seeded_shares(clouds[-1], size, generator)
        fits: list[MixtureParameters] = []
        # Backward, since a density is mostly at its most intricate in the end.
        for z in clouds.flip(0):
            fit = fit_by_em(z, shares, _LATER_STEPS if fits else _FIRST_STEPS, _NARROWEST)
            fits.append(fit)
            shares = fit.log_parts(z).softmax(0)
        weights, means, roots = (torch.stack(part).flip(0) for part in zip(*fits, strict=True))
        wide = torch.full_like(weights[:, :1], _WIDE_SHARE)
        wide_root = (1 + _WIDE / n**0.5) * whitening_factor(clouds)[:, None]
        all_roots = torch.cat([roots, (1 + _WIDER / n**0.5) * roots, wide_root], 1)
        model = cls(2 * size + 1)
        model.frame = frame
        model.build()
        model.log_weights = torch.cat([CORE_SHARE * weights, _WIDER_SHARE * weights, wide], 1).log()
        model.means = torch.cat([means, means, clouds.mean(1, True)], 1).mT.contiguous()
        model.whiten = lower_inverse(all_roots).movedim(1, 3).contiguous()
        return model

    def build(self) -> None:
        for name in ("log_weights", "means", "whiten", "start"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64))

    def load_state_dict(
        self, state_dict: Mapping[str, Tensor], *args: bool, **options: bool
    ) -> Any:
        for name, value in state_dict.items():
            setattr(self, name, torch.empty_like(value))
        return super().load_state_dict(state_dict, *args, **options)

    def nearest(self, tau: Times) -> Indices:
        """The fit that serves each τ."""
        return (tau.double() * (len(self.means) - 1)).round().long().clamp(0, len(self.means) - 1)

    def latent_parameters(self, tau: Times) -> tuple[MixtureWeights, MixtureMeans, MixtureFactors]:
        rows = self.nearest(tau)
        return self.log_weights[rows], self.means[rows], self.whiten[rows]

    def core(self, time: float) -> GaussianMixture:
        """The fit alone, without the wider components."""
        whole = self.mixture(time)
        size = self.components // 2
        weights = whole.weights[:size] / CORE_SHARE
        return GaussianMixture.from_roots(weights, whole.means[:size], whole.factors[:size])
