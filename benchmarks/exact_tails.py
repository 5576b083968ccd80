"""Rare events whose probabilities are known, by NumPy and SciPy alone."""

from functools import cache

import numpy as np
import torch
from scipy import integrate, interpolate, linalg, optimize, special, stats

import lightning_fp as lfp


def between(low, high):
    """The standard normal's mass, which keeps its digits in either tail."""
    return np.where(
        low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low)
    )


@cache
def line_solution(coefficients, noise, mean, variance, t, reach):
    """The mass below and above any x, for a polynomial drift: a birth–death chain, extrapolated."""

    def tails(cells):
        edges = np.linspace(-reach, reach, cells + 1)
        x, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
        rise = -np.diff(np.polynomial.Polynomial(coefficients).integ()(x)) / (noise**2 / 2)
        up, down = (noise**2 / 2 / width**2 * np.exp(sign * rise / 2) for sign in (-1, 1))
        rates = np.diag(up, -1) + np.diag(down, 1)
        # A short step of positive terms, squared many times, keeps tiny masses accurate.
        short = (rates - np.diag(rates.sum(0))) * t / 2**24
        step = np.eye(cells) + short + short @ short / 2
        masses = np.linalg.matrix_power(step, 2**24) @ (
            stats.norm.pdf(x, mean, variance**0.5) * width
        )
        sums = np.r_[0, masses.cumsum()], np.r_[masses[::-1].cumsum()[::-1], 0]
        return edges, np.log(np.maximum(sums, 1e-300))

    (edges, coarse), fine = tails(500), tails(1000)[1][:, ::2]
    curves = [interpolate.Akima1DInterpolator(edges, row) for row in (4 * fine - coarse) / 3]
    return [lambda x, curve=curve: float(np.exp(curve(x))) for curve in curves]


def line_event(problem, t, reach, depth, random):
    """One tail of about 10⁻ᵈᵉᵖᵗʰ, both tails, or a short interval out there."""
    start, sde = problem.initial, problem.sde
    below, above = line_solution(
        tuple(sde.coefficients), sde.noise, start.mean[0], start.covariance[0, 0], t, reach
    )
    low, high = (
        optimize.brentq(lambda x, f=f: np.log10(f(x)) + depth, -0.99 * reach, 0.99 * reach)
        for f in (below, above)
    )
    return [
        (lfp.Box([None], [low]), below(low)),
        (lfp.Box([high], [None]), above(high)),
        (~lfp.Box(low, high), below(low) + above(high)),
        (lfp.Box(high, high + 0.05), above(high) - above(high + 0.05)),
    ][random.integers(4)]


def gaussian_event(mean, covariance, depth, random):
    """A half-space, a slab, two opposite half-spaces, or the outside of an ellipsoid."""
    n, z = len(mean), -special.ndtri(10.0**-depth)
    normal = (
        np.linalg.solve(
            np.linalg.cholesky(covariance).T, stats.uniform_direction.rvs(n, random_state=random)
        )
        if n > 1
        else 1 / covariance[0] ** 0.5
    )
    level, both, squared = (
        normal @ mean,
        np.array([-normal, normal]),
        stats.chi2.isf(10.0**-depth, n),
    )
    return [
        (lfp.Polytope([-normal], [-level - z]), special.ndtr(-z)),
        (lfp.Polytope(both, [-level - z, level + z + 0.02]), float(between(z, z + 0.02))),
        (~lfp.Polytope(both, [z + 0.1 - level, z + level]), special.ndtr([-z, -z - 0.1]).sum()),
        (~lfp.Ellipsoid(mean, squared * covariance), 10.0**-depth),
    ][random.integers(4)]


def kepler_event(problem, t, depth, random):
    """A far range of the longitude, which moves at a rate that depends on a alone."""
    mean, spread = problem.initial.mean, problem.initial.covariance.diagonal() ** 0.5
    mu, sign = problem.sde.forces[0].mu, random.choice([-1, 1])

    def beyond(level):
        def share(z):
            longitude = mean[5] + t * (mu / (mean[0] + z * spread[0]) ** 3) ** 0.5
            return stats.norm.pdf(z) * special.ndtr(sign * (longitude - level) / spread[5])

        return integrate.trapezoid(share(z := np.linspace(-12, 12, 20_001)), z)

    centre = mean[5] + t * (mu / mean[0] ** 3) ** 0.5
    level = optimize.brentq(lambda x: np.log10(beyond(x) + 1e-300) + depth, centre, centre + sign)
    low, high = (level, None) if sign > 0 else (None, level)
    if random.integers(2):
        return lfp.Box([low], [high], [5]), beyond(level)
    return lfp.Box([low, mean[1] + spread[1]], [high, None], [5, 1]), beyond(level) * special.ndtr(
        -1
    )


class Oscillator(lfp.SDE):
    """Linear, with strong noise on the speed alone."""

    MATRIX, NOISE = np.array([[0.0, 1.0], [-2.0, -0.5]]), np.array([[0.0], [0.6]])
    START = lfp.Gaussian([1.0, 0.0], [0.05, 0.05])

    def drift(self, x, t):
        return x @ torch.from_numpy(self.MATRIX).T

    def diffusion(self, x, t):
        return torch.from_numpy(self.NOISE)

    @classmethod
    def moments(cls, t):
        steady = linalg.solve_continuous_lyapunov(cls.MATRIX, -cls.NOISE @ cls.NOISE.T)
        carry = linalg.expm(t * cls.MATRIX)
        return carry @ cls.START.mean, steady + carry @ (cls.START.covariance - steady) @ carry.T


class Bent(Oscillator):
    """The same in (x, sinh v), where the drift is nonlinear and the noise depends on the state."""

    def drift(self, x, t):
        position, speed = x[..., 0], x[..., 1].asinh()
        push = (-2 * position - 0.5 * speed) * speed.cosh() + 0.18 * x[..., 1]
        return torch.stack([speed, push], -1)

    def diffusion(self, x, t):
        return torch.stack([0 * t, 0.6 * (1 + x[..., 1] ** 2).sqrt()], -1)[..., None]


class Sinh(lfp.Chart):
    def forward(self, x, t):
        return torch.stack([x[..., 0], x[..., 1].sinh()], -1)

    def inverse(self, z, t):
        return torch.stack([z[..., 0], z[..., 1].asinh()], -1)

    def log_jacobian(self, z, t):
        return -z[..., 1].square().log1p() / 2


def bent_event(t, depth, random):
    (mean, covariance), index = Oscillator.moments(t), int(random.integers(2))
    level = mean[index] - special.ndtri(10.0**-depth) * covariance[index, index] ** 0.5
    return lfp.Box([np.sinh(level) if index else level], [None], [index]), 10.0**-depth


class WellAndSpring(lfp.SDE):
    """A double well beside an independent coordinate, so that no one-dimensional grid steers it."""

    def drift(self, x, t):
        return torch.stack([x[..., 0] - x[..., 0] ** 3, -x[..., 1]], -1)

    def diffusion(self, x, t):
        return 0.2 * torch.eye(2)
