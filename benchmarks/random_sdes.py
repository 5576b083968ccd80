"""Random small SDEs, smooth and rough. Each must be refused, or its intervals must hold.

The true probabilities come from a NumPy simulation that shares no code with the package.
"""

import argparse
import warnings
from collections import defaultdict
from itertools import pairwise

import numpy as np
import torch
from scipy import stats
from shared import QUIET, print_table, remembered

import lightning_fp as lfp

SOLVABLE = ["smooth", "noiseless", "state noise", "kink", "steep"]
SOLVABLE += ["step", "pulse", "smooth pulse", "fast forcing", "noise pulse"]
FLAWED = ["jump", "late jump", "noise jump", "noise kink", "numpy", "batch"]
KINDS = SOLVABLE + FLAWED
SHORT = {
    "density": {"steps": 500, "model": {"components": 12}},
    "error": {"steps": 300},
    "tv_bound": {"paths": 8192},
    "measures": {"times": 3, "points": 256, "audit_times": 3, "baselines": False},
    "error_bound": {"intervals": 32},
}


class RandomSDE(lfp.SDE):
    """A damped, bent system of one or two coordinates, with a term of its kind on the last."""

    def __init__(self, kind, seed):
        random = np.random.default_rng([seed, KINDS.index(kind)])
        self.kind, self.n = kind, 1 + int(random.integers(2))
        self.matrix = random.normal(0, 0.6, (self.n, self.n)) - 0.5 * np.eye(self.n)
        self.bend, self.size, self.strength = random.uniform(
            [0, 0.4, 0.3], [0.6, 1.2, 0.7]
        ).tolist()
        self.mean = random.uniform(-0.5, 0.5, self.n)
        self.variances = random.uniform(0.02, 0.1, self.n)
        self.level, self.start = float(self.mean[-1]), random.uniform(0.1, 0.6)
        self.width, self.cycles = 10 ** random.uniform(-4, -2), 2 ** int(random.integers(4, 7))

    def _term(self, xp, x, t):
        v, t, size = x[..., -1:] - self.level, t[..., None], self.size
        since, one = (t - self.start) / self.width, xp.ones_like(v)
        match self.kind:
            case "kink":
                return -size * xp.abs(v)
            case "steep":
                return -size * xp.tanh(v / 0.1)
            case "jump":
                return -size * xp.sign(v)
            case "late jump":
                return -size * xp.sign(v) * (t > self.start + 0.2)
            case "step":
                return one * size * (t > self.start)
            case "pulse":
                return one * size / self.width * ((since > 0) & (since < 1)) * (1 - 0.3 * xp.sin(v))
            case "smooth pulse":
                return one * size / (2.5 * self.width) * xp.exp(-(since**2) / 2)
            case "fast forcing":
                return one * 2 * size * xp.cos(np.pi * self.cycles * t) ** 2
            case "numpy":
                return -2 * size * t * (v if xp is np else torch.from_numpy(v.detach().numpy()))
            case "batch":
                return -size * v / (0.1 + (v**2).sum(*[] if xp is torch else [-1])[..., None])
        return 0 * v

    def f(self, xp, x, t):
        last = xp.asarray(np.eye(self.n)[-1])
        return x @ xp.asarray(self.matrix.T) - self.bend * xp.sin(x) + last * self._term(xp, x, t)

    def g(self, xp, x, t):
        """The strength of the noise on the last coordinate."""
        v = x[..., -1] - self.level
        one, since = xp.ones_like(v), (t - self.start) / self.width
        match self.kind:
            case "state noise":
                return self.strength * (1 + 0.5 * xp.sin(v))
            case "noise jump":
                return self.strength * (one + one * (v > 0))
            case "noise kink":
                return self.strength * (1 + xp.abs(v))
            case "noise pulse":
                return self.strength * (0.3 + one * ((since > 0) & (since < 1)) / self.width**0.5)
        return one * self.strength * (self.kind != "noiseless")

    def drift(self, x, t):
        return self.f(torch, x, t)

    def diffusion(self, x, t):
        if self.kind == "noiseless":
            return super().diffusion(x, t)
        return (self.g(torch, x, t)[..., None] * torch.eye(self.n)[-1])[..., None]


def simulated(sde, times, paths, steps=1000):
    """The states at the times, by the midpoint rule for the drift and Euler's for the noise."""
    random, about_pulse = np.random.default_rng(1), np.linspace(-6, 6, 121)
    grid = np.r_[np.linspace(0, 1, steps + 1), sde.start + sde.width * about_pulse, times]
    x, states = random.normal(sde.mean, sde.variances**0.5, (paths, sde.n)), []
    for start, end in pairwise(np.unique(grid.clip(0, 1))):
        step, t = end - start, np.array([(start + end) / 2])
        kick = np.zeros_like(x)
        kick[:, -1] = sde.g(np, x, t) * random.normal(0, step**0.5, paths)
        x = x + kick + step * sde.f(np, x + (kick + step * sde.f(np, x, t)) / 2, t)
        states += [x] * (end in times)
    return states


def trial(kind, seed, paths=100_000, steps=1000, **settings):
    """The refusal, or for each event its interval and the range that the simulation allows."""
    sde, times = RandomSDE(kind, seed), [0.3 + 0.6 * np.random.default_rng(seed).random(), 1.0]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lfp.BoundWarning)
            problem = lfp.Problem(sde, lfp.Gaussian(sde.mean, sde.variances), 1.0)
            solution = lfp.solve(problem, seed=seed, **{"trainer": QUIET, **settings})
    except lfp.InputError as refusal:
        return {"refusal": str(refusal), "void": False, "events": []}
    events = []
    for t, x in zip(times, simulated(sde, times, paths, steps), strict=True):
        low, middle, high = np.quantile(x, [0.2, 0.5, 0.8], axis=0)
        for lower, upper in [(low, high), (middle, high + 9), (middle, (3 * middle + high) / 4)]:
            hits = int(((x >= lower) & (x <= upper)).all(1).sum())
            true = stats.binomtest(hits, paths).proportion_ci(1 - 1e-5)
            found = solution.probability(lfp.Box(lower, upper), t, simulate=False)
            events.append([found.lower, found.upper, true.low, true.high])
    return {"refusal": None, "void": bool(solution.findings.void), "events": events}


def misses(result):
    return sum(lower > high or upper < low for lower, upper, low, high in result["events"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    results = defaultdict(list)
    for seed in range(parser.parse_args().seeds):
        for kind in KINDS:
            name = f"random-{kind}-{seed}"
            results[kind].append(remembered(name, lambda k=kind, s=seed: trial(k, s, **SHORT)))
    rows = []
    for kind, found in [
        *results.items(),
        ("all", [one for ones in results.values() for one in ones]),
    ]:
        widths = [100 * (upper - lower) for one in found for lower, upper, *_ in one["events"]]
        counts = [sum(bool(one[key]) for one in found) for key in ("refusal", "void")]
        spread = [float(np.median(widths)), max(widths)] if widths else []
        rows.append([kind, len(found), *counts, len(widths), sum(map(misses, found)), *spread])
    header = ["Kind", "problems", "refused", "void", "intervals", "misses"]
    print_table([*header, "median width, points", "widest"], rows)


if __name__ == "__main__":
    main()
