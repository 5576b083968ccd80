"""SDEs, closed forms and helpers that several tests use."""

import math
from functools import cache

import numpy as np
import torch
from lightning.pytorch import Trainer
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

import lightning_fp as lfp
from lightning_fp.simulation.pilot_run import PilotRun

# Enough to go through every part of a run.
TINY = {
    "density": {"steps": 20, "model": {"components": 4}},
    "error": {"steps": 10},
    "data": {
        "steps_per_epoch": 10,
        "points": 20,
        "initial_points": 40,
        "proposal": {"particles": 256},
        "pool": {"every": 5, "candidates": 3000},
    },
    "error_bound": {"intervals": 16},
    "tv_bound": {"paths": 256},
    "measures": {"times": 3, "points": 64, "audit_times": 2, "baselines": False},
    "witness": {"paths": 512},
    "trainer": {"enable_progress_bar": False},
}
# For tests that are not about the audit, which takes most of such a run.
UNAUDITED = TINY | {"measures": {"reference_seconds": 1e-3}}
UNAUDITED |= {"error_bound": {"intervals": 16, "marginals": []}}


def as_flags(settings, prefix="--"):
    flags = []
    for key, value in settings.items():
        flags += (
            as_flags(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else [f"{prefix}{key}={value}"]
        )
    return flags


class Formulas(lfp.SDE):
    def __init__(self, f, g=None):
        self.f, self.g = f, g

    def drift(self, x, t):
        return self.f(x, t)

    def diffusion(self, x, t):
        return self.g(x, t) if self.g else super().diffusion(x, t)


class Pendulum(lfp.SDE):
    def __init__(self, noise: float = 0.4):
        self.noise = noise

    def drift(self, x, t):
        return torch.stack([x[..., 1], -x[..., 0].sin() - 0.2 * x[..., 1]], -1)

    def diffusion(self, x, t):
        return torch.tensor([[0.0], [self.noise]])


class Awkward(lfp.SDE):
    """Time-dependent, with noise that depends on the state in every entry."""

    def drift(self, x, t):
        a, b = x.unbind(-1)
        return torch.stack([b * t.cos() - 0.3 * a**3, -a.sin() - 0.2 * b * t], -1)

    def diffusion(self, x, t):
        a, b = x.unbind(-1)
        entries = [0.3 + 0.1 * b.sin(), 0.1 * a * t, 0.2 * (a * b).cos(), 0.4 + 0.05 * a]
        return torch.stack(entries, -1).unflatten(-1, (2, 2))


def awkward_problem():
    return lfp.Problem(Awkward(), lfp.Gaussian([0.5, -0.2], [[0.05, 0.01], [0.01, 0.08]]), 1.0)


def ou_density(t):
    return stats.norm(math.exp(-0.2 * (1 + t)), math.sqrt(1 - math.exp(-0.4 * (1 + t))))


def doubles(values):
    return torch.as_tensor(np.array(values), dtype=torch.float64)


@cache
def pilot_of(case):
    return PilotRun(lfp.load_problem(case))


def shaken(model, pilot, size=0.02):
    """An untrained model whose parameters do move with time."""
    torch.manual_seed(0)
    model.initialise(pilot)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += size * torch.randn_like(parameter)
    return model.double()


def stock_trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(**{**quiet, "enable_model_summary": False, **options})


def fokker_planck(sde, density, x, t):
    """D[p] straight from its definition, at points x (N, n) with times t (N,)."""
    x, t = x.clone().requires_grad_(), t.clone().requires_grad_()

    def partial(value, i):
        return torch.autograd.grad(value.sum(), x, create_graph=True)[0][:, i]

    p, f, n = density(x, t), sde.drift(x, t), x.shape[1]
    g = sde.diffusion(x, t).to(x)
    a = g @ g.mT
    total = torch.autograd.grad(p.sum(), t, create_graph=True)[0]
    for i in range(n):
        total = total + partial(f[:, i] * p, i)
        for j in range(n):
            total = total - partial(partial(a[..., i, j] * p, i), j) / 2
    return total.detach()


def spectral_solution(problem, box, time, size=64, steps=400):
    """A 2D Fokker–Planck solver on a periodic grid: the nodes (N, 2) and the density there."""
    axes = [
        torch.linspace(a, b, size + 1).double()[:-1]
        for a, b in zip(box.lower, box.upper, strict=True)
    ]
    x = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    waves = [2j * math.pi * torch.fft.fftfreq(size, float(a[1] - a[0])).double() for a in axes]
    waves = [waves[0][:, None], waves[1][None]]

    def rate(p, now):
        t = torch.full_like(p, now)
        f, g = problem.sde.drift(x, t), problem.sde.diffusion(x, t).to(x)
        a, fft = g @ g.mT, torch.fft.fft2
        total = -sum(waves[i] * fft(f[..., i] * p) for i in range(2))
        total += (
            sum(waves[i] * waves[j] * fft(a[..., i, j] * p) for i in (0, 1) for j in (0, 1)) / 2
        )
        return torch.fft.ifft2(total).real

    p, h = problem.initial.log_prob(x).exp(), time / steps
    for now in np.arange(steps) * h:
        first = rate(p, now)
        second = rate(p + h / 2 * first, now + h / 2)
        third = rate(p + h / 2 * second, now + h / 2)
        p = p + h / 6 * (first + 2 * second + 2 * third + rate(p + h * third, now + h))
    return x.reshape(-1, 2), p.flatten()


def random_mixture(random, dimension, components=3, thinnest=0.3):
    turns = np.linalg.qr(random.normal(size=(components, dimension, dimension))).Q
    roots = turns * thinnest ** random.uniform(size=(components, 1, dimension))
    weights, means = random.dirichlet([2] * components), random.normal(size=(components, dimension))
    return lfp.GaussianMixture(weights, means, roots @ roots.mT)


class Operations(TorchDispatchMode):
    """Notes the names of torch's operations, and the size of the largest result."""

    def __init__(self):
        super().__init__()
        self.names, self.largest = set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.add(function.overloadpacket.__name__)
        self.largest = max(self.largest, result.numel() if torch.is_tensor(result) else 0)
        return result
