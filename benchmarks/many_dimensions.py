"""Noise in 10 to 100 dimensions: whole runs, more time, two processes, and exact answers.

Each run has a process of its own, and is timed from start to exit.
"""

import argparse
import json
import os
import shutil
import sys

import torch
from long_horizons import ring
from shared import KEPT, QUIET, ROOT, print_table, remembered
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from whole_runs import timed_process

import lightning_fp as lfp

sys.path.append(str(ROOT / "tests"))
from wide_systems import exact

PROBLEMS = {
    "Lorenz 96": lambda: "lorenz96",
    "ring of 5": lambda: ring(5),
    "ring of 15": lambda: "oscillator_ring",
    "ring of 50": lambda: ring(50),
}
SAMPLES = 20_000  # They give a total variation of 1 % to about 0.015 points.


def problem_of(name):
    if name in PROBLEMS:
        return PROBLEMS[name]()
    kind, dimension = name.split()
    return exact(kind, int(dimension)).problem


def run(name, label="", **settings):
    """The solution's folder, its seconds and megabytes, and its metrics."""
    out = KEPT / f"many {name}{label}"

    def timed():
        shutil.rmtree(out, ignore_errors=True)
        return timed_process([__file__, "solve", name, str(out), json.dumps(settings)])

    seconds, megabytes = remembered(out.name, timed)
    return out, seconds, megabytes, json.loads((out / "metrics.json").read_text())


def row(name, label="", **settings):
    out, seconds, megabytes, metrics = run(name, label, **settings)
    solution = lfp.load(out)
    model = solution.density
    return [
        name + label,
        solution.dimension,
        model.terms.terms,
        model.windows,
        100 * max(solution.findings.tv_bound.values),
        seconds,
        metrics["seconds"]["density"],
        megabytes,
        "held" if solution.all_held else "failed",
    ]


HEADER = ["Problem", "n", "terms", "windows", "ε %", "seconds", "fitting", "MB", "witness"]


def whole(names):
    print_table(HEADER, (row(name) for name in names or PROBLEMS))


def more_time(seconds):
    print_table(HEADER, (row("Lorenz 96", f", {one} s", max_time=float(one)) for one in seconds))


def processes(names):
    """The same model on one core, and on two processes of one core each."""
    os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
    rows = []
    for devices in (1, 2):
        trainer = {"accelerator": "cpu", "devices": devices}
        own = row(names[0], label := f", {devices} processes", trainer=trainer)
        logs = EventAccumulator(str(KEPT / f"many {names[0]}{label}" / "density")).Reload()
        first, *_, last = logs.Scalars("train/loss")
        rows.append([*own, (last.wall_time - first.wall_time) / (last.step - first.step)])
    print_table([*HEADER, "seconds for a window"], rows)


def coverage(names):
    """Each is a kind of `wide_systems.exact` and a dimension, such as "additive 10"."""
    rows = []
    for name in names:
        out, seconds, *_ = run(name, max_time=float(os.environ.get("MAX_TIME", 0)) or None)
        solution, (kind, dimension) = lfp.load(out), name.split()
        system, generator = exact(kind, int(dimension)), torch.Generator().manual_seed(1)
        pairs = []
        for t in (0.1, 0.5, 1.0, 2.0):
            x = system.draw(SAMPLES, t, generator)
            logs = torch.from_numpy(solution.log_pdf(x, t)) - system.log_pdf(x, t)
            pairs.append((float((-logs.expm1()).clamp_min(0).mean()), solution.tv_bound(t)))
        worst, bound = map(max, zip(*pairs, strict=True))
        least = min(bound / tv for tv, bound in pairs)
        rows.append([kind, int(dimension), 100 * worst, 100 * bound, least, seconds])
    print_table(["Noise", "n", "TV %", "ε %", "least ε ÷ TV", "seconds"], rows)


def solve(arguments):
    name, out, settings = arguments
    settings = json.loads(settings)
    lfp.solve(problem_of(name), out, **settings | {"trainer": QUIET | settings.get("trainer", {})})


if __name__ == "__main__":
    parts = {one.__name__: one for one in (whole, more_time, processes, coverage, solve)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("arguments", nargs="*")
    options = parser.parse_args()
    parts[options.part](options.arguments)
