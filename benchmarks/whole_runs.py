"""Whole commands, start to exit, beside another commit's. Memory is that of all their processes."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from shared import ROOT, print_table

PENDULUM = """
import sys, torch, lightning_fp as lfp

class Pendulum(lfp.SDE):
    def drift(self, x, t):
        return torch.stack([x[..., 1], -x[..., 0].sin()], -1)

    def diffusion(self, x, t):
        return torch.tensor([[0.0], [0.3]])

problem = lfp.Problem(Pendulum(), lfp.Gaussian([1, 0], [0.05, 0.05]), horizon=1.0)
lfp.solve(problem, out=sys.argv[-1])
"""


def megabytes(pid):
    """Pages that processes share count once."""
    try:
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    except OSError:
        return 0
    own = sum(int(line.split()[1]) for line in lines if line.startswith("Pss:"))
    return own / 1024 + sum(map(megabytes, children))


def measured(checkout, arguments):
    with tempfile.TemporaryDirectory() as scratch:
        used = timed_process([*arguments, "--out", f"{scratch}/run"], checkout)
        metrics = json.loads(Path(scratch, "run/metrics.json").read_text())
    return *used, 100 * metrics["worst"]["tv"]


def timed_process(arguments, checkout=ROOT):
    """The seconds and the most megabytes of a Python process, with the package of that checkout."""
    with tempfile.TemporaryDirectory() as scratch:
        start, most, environment = (
            time.perf_counter(),
            0,
            os.environ | {"PYTHONPATH": str(checkout)},
        )
        process = subprocess.Popen(
            [sys.executable, *arguments], env=environment, cwd=scratch, stdout=subprocess.DEVNULL
        )
        while process.poll() is None:
            most = max(most, megabytes(process.pid))
            time.sleep(0.3)
    if process.returncode:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - start, most


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="967c85a")
    parser.add_argument("--message", type=Path, default=ROOT / "examples/conjunction.cdm")
    options, rows = parser.parse_args(), []
    commands = {
        "`j2_diffusion`": ["-m", "lightning_fp", "run", "j2_diffusion"],
        "a satellite's day": [
            "-m",
            "lightning_fp",
            "propagate",
            str(options.message.resolve()),
            "--duration=24h",
        ],
        "the README's pendulum": ["-c", PENDULUM],
    }
    with tempfile.TemporaryDirectory() as other:
        subprocess.run(["git", "clone", "-q", ROOT, other], check=True)
        subprocess.run(["git", "-C", other, "checkout", "-q", options.commit], check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", other], check=True)
        for name, arguments in commands.items():
            # Ours runs before and after, since a shared machine's speed drifts.
            first, then, last = (measured(one, arguments) for one in (ROOT, other, ROOT))
            seconds = (first[0] + last[0]) / 2
            rows.append(
                [
                    name,
                    seconds,
                    then[0],
                    seconds / then[0],
                    max(first[1], last[1]),
                    first[2],
                    then[2],
                ]
            )
    print_table(["Run", "seconds", "then", "ratio", "MB", "TV %", "then"], rows)
