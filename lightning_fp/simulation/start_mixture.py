"""A Gaussian mixture in place of a start that is none."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lightning_fp.numerics.expectation_maximisation import (
    MixtureParameters,
    WhitenedSamples,
    fit_by_em,
    seeded_shares,
)
from lightning_fp.numerics.gaussian_sums import parameters_in
from lightning_fp.numerics.randomness import stream
from lightning_fp.problems.densities import GaussianMixture, mixture_of
from lightning_fp.tensors import Matrix, Particles

Draw = Callable[[int, torch.Generator], Tensor]
LogPdf = Callable[[Tensor], Tensor]

# Budgets of EM: the sizes that are tried in turn, samples, and iterations.
_SIZES, _MOST_SAMPLES, _EM_STEPS = (1, 2, 3, 4, 6, 8, 12, 16), 16_384, 60
# Budgets of the gradient fit: points in a step, steps, and fresh points that bound its gap.
_POINTS, _STEPS, _CHECKED = 4096, 400, 2**18
_CLOSE = 5e-4  # The mixture grows until it is this close.
_RISK = 1e-4  # That the bound on its gap fails.
# In the start's own standard deviations. The solver cannot follow narrower components.
_NARROWEST = 0.02


def _by_em(white: Particles, size: int) -> MixtureParameters:
    """A mixture of `size` components for whitened samples."""
    shares = seeded_shares(white, size, stream(0, "stand-in", size))
    return fit_by_em(white, shares, _EM_STEPS if size > 1 else 1, _NARROWEST)


def _by_descent(
    samples: WhitenedSamples, size: int, draw: Draw, log_density: LogPdf
) -> GaussianMixture:
    """A mixture of `size` components that starts from EM and descends the total variation itself.

    At a start's sharp edges, the Gauss–Newton steps of `numerics.mixture_fit` would make components
    narrower than the solver can follow, and in two dimensions they leave a larger gap.
    """
    first = _by_em(samples.white, size)
    floor = _NARROWEST**2 * torch.eye(first.means.shape[1]).to(first.means)
    logits = first.weights.log().requires_grad_()
    # In each component's own σ.
    shifts = torch.zeros_like(first.means, requires_grad=True)
    stretches = torch.zeros_like(first.roots, requires_grad=True)

    def current() -> MixtureParameters:
        diagonal = stretches.diagonal(dim1=1, dim2=2).exp().diag_embed()
        roots = first.roots @ (stretches.tril(-1) + diagonal)
        means = first.means + (first.roots @ shifts[..., None])[..., 0]
        widened = torch.linalg.cholesky(roots @ roots.mT + floor)
        return MixtureParameters(logits.softmax(0), means, widened)

    generator = stream(0, "descent", size)
    optimiser = torch.optim.Adam([logits, shifts, stretches])
    for step in range(_STEPS):
        x = draw(_POINTS, generator)
        true = log_density(x) + samples.scale.diagonal().log().sum()
        ratios = (current().log_prob(samples.whitened(x)) - true).exp()
        # E(1 − q/p)₊, with its corner rounded.
        loss = ((1 - ratios).hypot(x.new_tensor(0.01)) - ratios).mean()
        optimiser.param_groups[0]["lr"] = 0.05 * (1 - step / _STEPS) ** 2
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return mixture_of(*samples.in_own_units(current()))


def from_samples(x: Particles, most: int = _MOST_SAMPLES) -> GaussianMixture:
    """A fit to `most` of the samples, with the components that the information criterion likes."""
    samples = WhitenedSamples(x[torch.randperm(len(x), generator=stream(0, "stand-in"))[:most]])
    fits = []
    scores = []
    for size in _SIZES:
        fits.append(fit := _by_em(samples.white, size))
        scores.append(fit.information_criterion(samples.white))
        if min(scores[-2:]) > min(scores):
            break
    return mixture_of(*samples.in_own_units(fits[scores.index(min(scores))]))


def gain_over_gaussian(x: Particles) -> float:
    """In nats for each sample, what a mixture gains, less what it would gain by chance."""
    white = WhitenedSamples(x).white
    size = 8
    one, many = (float(_by_em(white, k).log_prob(white).mean()) for k in (1, size))
    return many - one - (size - 1) * parameters_in(x.shape[1]) / len(x)


def _misfit(mixture: GaussianMixture, draw: Draw, log_density: LogPdf) -> float:
    """At least TV = E(1 − q/p)₊ but for a small risk, by the empirical Bernstein bound."""
    x = draw(_CHECKED, stream(0, "misfit"))
    # A draw at which the density is 0 or undefined is one that it cannot account for.
    shortfalls = -(mixture.log_prob(x) - log_density(x)).expm1()
    shortfalls = shortfalls.nan_to_num(1.0, neginf=1.0).clamp_min(0)
    price = math.log(2 / _RISK) / len(x)
    return min(float(shortfalls.mean() + (2 * price * shortfalls.var()).sqrt()) + 7 / 3 * price, 1)


def from_density(draw: Draw, log_density: LogPdf) -> tuple[GaussianMixture, float]:
    """A mixture for a density, and a bound on the total variation between the two.

    A draw that is NaN counts as missed.
    """

    def usable(size: int, generator: torch.Generator) -> Matrix:
        x = draw(size, generator)
        x = x[x.isfinite().all(1)]
        return x[log_density(x).isfinite()]

    samples = WhitenedSamples(usable(_POINTS, stream(0, "stand-in")))
    misfits = []
    mixtures = []
    for size in (4, 16 if samples.white.shape[1] == 1 else 32):
        with torch.inference_mode(False), torch.enable_grad():
            mixtures.append(_by_descent(samples, size, usable, log_density))
        misfits.append(_misfit(mixtures[-1], draw, log_density))
        if misfits[-1] < _CLOSE:
            break
    least = min(misfits)
    return mixtures[misfits.index(least)], least
