"""A Gaussian mixture in place of a start that is none."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lightning_fp.numerics.randomness import stream
from lightning_fp.numerics.whitening import whitening_factor
from lightning_fp.problems.densities import GaussianMixture, mixture_of
from lightning_fp.tensors import Matrices, Matrix, Particles, Vector

Draw = Callable[[int, torch.Generator], Tensor]
LogPdf = Callable[[Tensor], Tensor]

# Budgets of EM: the sizes that are tried in turn, samples, and iterations.
_SIZES, _MOST_SAMPLES, _EM_STEPS = (1, 2, 3, 4, 6, 8, 12, 16), 16_384, 60
# Budgets of the gradient fit: points in a step, steps, and fresh points that bound its gap.
_POINTS, _STEPS, _CHECKED = 4096, 400, 2**18
# The mixture grows until it is this close.
_CLOSE, _RISK = 5e-4, 1e-4
# In the start's own standard deviations. The solver cannot follow narrower components.
_NARROWEST = 0.02


def _log_parts(white: Matrix, weights: Vector, means: Matrix, roots: Matrices) -> Matrix:
    """The log of each weighted component, (K, N)."""
    whiten = torch.linalg.inv(roots)
    distances = (whiten @ (white.T - means[..., None])).square().sum(1)
    peaks = weights.log() + whiten.diagonal(dim1=1, dim2=2).log().sum(1)
    return (peaks - white.shape[1] / 2 * math.log(2 * math.pi))[:, None] - distances / 2


class _Fit:
    """In whitened coordinates, since units must not matter."""

    def __init__(self, x: Particles) -> None:
        self.centre, self.scale = x.mean(0), whitening_factor(x)
        self.white, self.floor = self._whitened(x), _NARROWEST**2 * torch.eye(x.shape[1]).to(x)

    def _whitened(self, x: Particles) -> Particles:
        return torch.linalg.solve_triangular(self.scale, (x - self.centre).T, upper=False).T

    def mixture(self, weights: Vector, means: Matrix, roots: Matrices) -> GaussianMixture:
        return mixture_of(weights, self.centre + means @ self.scale.T, self.scale @ roots)

    def by_em(self, size: int) -> tuple[tuple[Vector, Matrix, Matrices], float]:
        """The parameters, and their Bayesian information criterion."""
        white, generator = self.white, stream(0, "stand-in", size)
        means = white[:1]
        for _ in range(size - 1):
            distances = torch.cdist(white, means).amin(1).square() + 1e-12
            means = torch.cat([means, white[torch.multinomial(distances, 1, generator=generator)]])
        shares = (torch.cdist(white, means).argmin(1) == torch.arange(size)[:, None]).to(white)
        for _ in range(_EM_STEPS if size > 1 else 1):
            masses = shares.sum(1) + 1e-9
            means = shares @ white / masses[:, None]
            offsets = white - means[:, None]
            spreads = (offsets * shares[..., None]).mT @ offsets / masses[:, None, None]
            found = masses / masses.sum(), means, torch.linalg.cholesky(spreads + self.floor)
            shares = (logs := _log_parts(white, *found)).softmax(0)
        unknowns = size * (white.shape[1] + 1) * (white.shape[1] + 2) / 2
        return found, unknowns * math.log(len(white)) - 2 * float(logs.logsumexp(0).sum())

    def by_descent(self, size: int, draw: Draw, log_density: LogPdf) -> GaussianMixture:
        """From EM, down the total variation itself, on fresh points."""
        (weights, means, roots), generator = self.by_em(size)[0], stream(0, "descent", size)
        free = [weights.log(), 0 * means, 0 * roots]

        def parts() -> tuple[Vector, Matrix, Matrices]:
            own = roots @ (free[2].tril(-1) + free[2].diagonal(dim1=1, dim2=2).exp().diag_embed())
            moved = means + (roots @ free[1][..., None])[..., 0]
            return free[0].softmax(0), moved, torch.linalg.cholesky(own @ own.mT + self.floor)

        optimiser = torch.optim.Adam([one.requires_grad_() for one in free])
        for step in range(_STEPS):
            x = draw(_POINTS, generator)
            true = log_density(x) + self.scale.diagonal().log().sum()
            ratios = (_log_parts(self._whitened(x), *parts()).logsumexp(0) - true).exp()
            # E(1 − q/p)₊, with its corner rounded.
            loss = ((1 - ratios).hypot(x.new_tensor(0.01)) - ratios).mean()
            optimiser.param_groups[0]["lr"] = 0.05 * (1 - step / _STEPS) ** 2
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        return self.mixture(*parts())


def from_samples(x: Particles, most: int = _MOST_SAMPLES) -> GaussianMixture:
    """From `most` of them, with as many components as the information criterion prefers."""
    fit = _Fit(x[torch.randperm(len(x), generator=stream(0, "stand-in"))[:most]])
    tried = []
    for size in _SIZES:
        tried.append(fit.by_em(size))
        if min(score for _, score in tried[-2:]) > min(score for _, score in tried):
            break
    return fit.mixture(*min(tried, key=lambda pair: pair[1])[0])


def gain_over_gaussian(x: Particles) -> float:
    """In nats for each sample, what a mixture gains, less what it would gain by chance."""
    fit, size, n = _Fit(x), 8, x.shape[1]
    parts = (_log_parts(fit.white, *fit.by_em(k)[0]) for k in (1, size))
    one, many = (float(logs.logsumexp(0).mean()) for logs in parts)
    return many - one - (size - 1) * (n + 1) * (n + 2) / (2 * len(x))


def _misfit(mixture: GaussianMixture, draw: Draw, log_density: LogPdf) -> float:
    """At least TV = E(1 − q/p)₊ but for a small risk, by the empirical Bernstein bound."""
    x = draw(_CHECKED, stream(0, "misfit"))
    # A draw at which the density is 0 or undefined is one that it cannot account for.
    shortfalls = -(mixture.log_prob(x) - log_density(x)).expm1()
    shortfalls = shortfalls.nan_to_num(1.0, neginf=1.0).clamp_min(0)
    price = math.log(2 / _RISK) / len(x)
    return min(float(shortfalls.mean() + (2 * price * shortfalls.var()).sqrt()) + 7 / 3 * price, 1)


def from_density(draw: Draw, log_density: LogPdf) -> tuple[GaussianMixture, float]:
    """And a bound on the total variation between the two. A draw that is NaN counts as missed."""

    def usable(size: int, generator: torch.Generator) -> Matrix:
        x = draw(size, generator)
        x = x[x.isfinite().all(1)]
        return x[log_density(x).isfinite()]

    fit, tried = _Fit(usable(_POINTS, stream(0, "stand-in"))), []
    for size in (4, 16 if fit.white.shape[1] == 1 else 32):
        with torch.inference_mode(False), torch.enable_grad():
            mixture = fit.by_descent(size, usable, log_density)
        tried.append((mixture, _misfit(mixture, draw, log_density)))
        if tried[-1][1] < _CLOSE:
            break
    return min(tried, key=lambda pair: pair[1])
