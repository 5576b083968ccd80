"""Strong noise over long horizons: whole runs on the defaults, beside a grid.

Each run has a process of its own, and is timed from start to exit. The grid is of the eighth order,
covers only the cells that paths come near, and is told by the solution how fine it must be.
"""

import argparse
import json
import shutil
import sys
import time

import torch
from shared import KEPT, QUIET, print_table
from whole_runs import timed_process

import lightning_fp as lfp
from lightning_fp.checks.plane_reference import PlaneReference
from lightning_fp.simulation.pilot_run import PilotRun


class Formula(lfp.SDE):
    def __init__(self, rates, noise):
        self.rates, self.noise = rates, torch.as_tensor(noise, dtype=torch.float64)

    def drift(self, x, t):
        return torch.stack(self.rates(*x.unbind(-1)), -1)

    def diffusion(self, x, t):
        return self.noise


def oscillator(force, noise, mean, variance, horizon):
    sde = Formula(lambda x, v: (v, force(x, v)), [[0], [noise]])
    return lfp.Problem(sde, lfp.Gaussian(mean, [variance] * 2), horizon)


def van_der_pol():
    return oscillator(lambda x, v: (1 - x**2) * v - x, 0.5, [0.5, 0], 0.1, 10)


def hardening(horizon):
    return oscillator(lambda x, v: -x - x**3 - v, 1, [1, 0], 0.1, horizon)


def stiff():
    sde = Formula(lambda x, y: (y - x, -200 * (y - x.sin())), [[0.3, 0], [0, 2]])
    return lfp.Problem(sde, lfp.Gaussian([1, 0], [0.04, 0.04]), 3)


def ring(size):
    """Hardening oscillators, each tied to the next."""

    def rates(*state):
        x, v = state[:size], state[size:]
        pulls = (0.3 * (x[(i + 1) % size] - x[i]) - x[i] - 0.3 * x[i] ** 3 for i in range(size))
        return *v, *(pull - 0.5 * speed for pull, speed in zip(pulls, v, strict=True))

    start = lfp.Gaussian([1] + [0] * (2 * size - 1), [0.05] * 2 * size)
    return lfp.Problem(Formula(rates, 0.4 * torch.eye(2 * size)[:, size:]), start, 10)


PROBLEMS = {
    "van der Pol": van_der_pol,
    "Duffing": lambda: oscillator(lambda x, v: x - 0.1 * x**3 - 0.4 * v, 0.8944, [0, 0], 0.5, 20),
    "stationary": lambda: hardening(100),
    "stiff": stiff,
    "stationary, to t = 10": lambda: hardening(10),
    "ring of 2": lambda: ring(2),
    "van der Pol, one network": van_der_pol,
}
SETTINGS = {"van der Pol, one network": {"marching": False, "max_time": 100}}


def grid_seconds(problem, solution):
    pilot, generator = PilotRun(problem), torch.Generator().manual_seed(0)
    start, grid = time.perf_counter(), PlaneReference.suited_to(pilot, solution.density, generator)
    ends = torch.tensor([problem.horizon], dtype=torch.float64)
    found = grid.pdf(ends, ends.new_zeros(1, 1, 2), generator)[0]
    return time.perf_counter() - start if found.isfinite().all() else "too stiff"


def row(name):
    shutil.rmtree(out := KEPT / f"long {name}", ignore_errors=True)
    seconds, megabytes = timed_process([__file__, name, "--solve", out])
    metrics, solution = json.loads((out / "metrics.json").read_text()), lfp.load(out)
    print(name, metrics["seconds"], *metrics["skipped"], file=sys.stderr)
    worst, problem = metrics["worst"], PROBLEMS[name]()
    shares = (100 * (worst[key] or torch.nan) for key in ("tv", "wne", "error_bound_over_peak"))
    return [
        name,
        100 * max(solution.findings.tv_bound.values),
        *shares,
        "held" if solution.all_held else "failed",
        (metrics["reference"] or {}).get("name", "none"),
        seconds,
        megabytes,
        grid_seconds(problem, solution) if problem.dimension == 2 and name not in SETTINGS else "",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--solve", metavar="FOLDER", help="only solves the first, into this folder")
    options = parser.parse_args()
    if options.solve:
        name = options.names[0]
        lfp.solve(PROBLEMS[name](), options.solve, trainer=QUIET, **SETTINGS.get(name, {}))
    else:
        header = ["Problem", "ε %", "TV %", "WNE %", "B % of peak", "bounds", "reference"]
        print_table([*header, "seconds", "MB", "grid, seconds"], map(row, options.names))
