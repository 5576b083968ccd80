"""Families whose transitions are known, written as users write them."""

import numpy as np
import torch
from scipy import optimize, stats

import lightning_fp as lfp


class CoxIngersollRoss(lfp.SDE):
    def __init__(self, rate=1.0, level=1.0, sigma=0.4):
        self.rate, self.level, self.sigma = rate, level, sigma

    def drift(self, x, t):
        return self.rate * (self.level - x)

    def diffusion(self, x, t):
        return self.sigma * x.sqrt()


class VanDerPol(lfp.SDE):
    def __init__(self, mu=1.0, sigma=0.5):
        self.mu, self.sigma = float(mu), sigma

    def drift(self, x, t):
        position, speed = x.unbind(-1)
        return torch.stack([speed, self.mu * (1 - position**2) * speed - position], -1)

    def diffusion(self, x, t):
        return torch.tensor([[0.0], [self.sigma]])


class Lorenz(lfp.SDE):
    def __init__(self, a=4.0, b=48.0, noise=2.0):
        self.a, self.b, self.matrix = a, b, noise * torch.eye(3)

    def drift(self, x, t):
        x, y, z = x.unbind(-1)
        return torch.stack([self.a * (y - x), -y - x * z, -z + x * y - self.b], -1)

    def diffusion(self, x, t):
        return self.matrix


RANGES = {"rate": (0.5, 1.5), "level": (0.5, 1.5), "sigma": (0.2, 0.6)}


def interest_rates(horizon=0.5):
    return lfp.Family(CoxIngersollRoss(), RANGES, lfp.Box([0.05], [3.5]), horizon, positive=[0])


def van_der_pol(horizon):
    ranges = {"mu": (0.3, 1.6), "sigma": (0.2, 0.8)}
    return lfp.Family(VanDerPol(), ranges, lfp.Box([-2.8, -3.8], [2.8, 3.8]), horizon)


def lorenz():
    ranges = {"a": (3, 5), "b": (36, 60), "noise": (1.5, 2.5)}
    return lfp.Family(Lorenz(), ranges, lfp.Box([-16, -26, -28], [16, 26, 24]), 0.05)


def exact_transition(t, start, rate, level, sigma):
    """Of Cox–Ingersoll–Ross: a scaled non-central χ²."""
    scale = -(sigma**2) * np.expm1(-rate * t) / (4 * rate)
    return stats.ncx2(4 * rate * level / sigma**2, start * np.exp(-rate * t) / scale, scale=scale)


def exact_series(times, generator, rate, level, sigma):
    states = [level]
    for step in np.diff(times):
        scale = -(sigma**2) * np.expm1(-rate * step) / (4 * rate)
        shape = 4 * rate * level / sigma**2, states[-1] * np.exp(-rate * step) / scale
        states.append(scale * generator.noncentral_chisquare(*shape))
    return np.array(states)


def exact_maximum(states, times, first):
    def loss(values):
        return -exact_transition(np.diff(times), states[:-1], *values).logpdf(states[1:]).sum()

    options = {"xatol": 1e-6, "fatol": 1e-7}
    return optimize.minimize(loss, first, method="Nelder-Mead", options=options).x
