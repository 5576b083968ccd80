"""Both objects of each CDM under J2, beside the Gaussians and against Newton's law."""

import argparse
import shutil
import time
from pathlib import Path

import newton
import numpy as np
from shared import KEPT, QUIET, print_table, remembered

import lightning_fp as lfp

HEADER = ["Object", "σ along track, km", "steps", "TV %", "by Newton", "ε %", "WNE %"]
HEADER += ["least B ÷ error", "audit", "GA", "Cartesian GA", "seconds"]
HEADER += ["witness", "its resolution, points"]


def along_track_deviation(message):
    along = message.state[3:] / np.linalg.norm(message.state[3:])
    return float(along @ message.covariance[:3, :3] @ along) ** 0.5


def row(path, number, duration):
    message, start = lfp.read_message(path, number), time.perf_counter()
    out = KEPT / f"{path.stem}-{number}-{duration}"
    shutil.rmtree(out, ignore_errors=True)
    solution = lfp.propagate(path, duration, out, object=number, forces="j2", trainer=QUIET)
    seconds, found = time.perf_counter() - start, solution.findings
    times = solution.horizon * np.array([0.0, 0.37, 0.71, 1.0])
    newtons = newton.total_variations(solution, message.state, message.covariance, times, 1000)[0]
    errors = zip(found.audit.times, found.audit.errors, strict=True)
    held = solution.error_bound_held and solution.tv_bound_held
    return [
        f"{message.name}, {message.epoch[:10]}",
        along_track_deviation(message) / 1e3,
        found.steps("density"),
        100 * max(found.measures.tv),
        100 * newtons.max(),
        100 * max(found.tv_bound.values),
        100 * max(found.measures.wne),
        min(found.error_bound(t) / error for t, error in errors),
        "held" if held and (newtons <= [solution.tv_bound(t) for t in times]).all() else "failed",
        *(round(100 * max(found.baselines[name].tv), 3) for name in ("GA", "Cartesian GA")),
        round(seconds),
        "agrees" if found.witness.agrees else "CONTRADICTS",
        100 * found.witness.resolution,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("messages", nargs="+", type=Path)
    objects = [(path, number) for path in parser.parse_args().messages for number in (1, 2)]
    objects.sort(key=lambda one: along_track_deviation(lfp.read_message(*one)))
    # The median, and the three that are widest along the track.
    for duration, chosen in ("24h", objects), ("3d", [objects[len(objects) // 2], *objects[-3:]]):
        rows = (
            remembered(f"{path.stem}-{n}-{duration}", lambda p=path, n=n, d=duration: row(p, n, d))
            for path, n in chosen
        )
        print_table([f"After {duration}", *HEADER[1:]], rows)


if __name__ == "__main__":
    main()
