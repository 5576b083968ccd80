"""Where a grid, plain simulation or a Gaussian is the better tool. It needs two whole runs."""

import time

import numpy as np
import torch
from long_horizons import oscillator
from shared import QUIET, print_table

import lightning_fp as lfp
from lightning_fp.checks.grid_reference import GridReference
from lightning_fp.simulation.pilot_run import PilotRun


def timed(work):
    start, found = time.perf_counter(), work()
    return found, time.perf_counter() - start


def grid():
    problem, x = lfp.load_problem("cubic_1d"), torch.linspace(-7, 7, 2001).double()[None, :, None]
    solution, seconds = timed(lambda: lfp.solve("cubic_1d", trainer=QUIET))

    def on(cells):
        return GridReference(problem, lfp.Box([-7], [7]), cells).pdf(x.new_tensor([5]), x, None)[0][
            0
        ]

    (coarse, quick), fine = timed(lambda: on(400)), on(3200)
    ours = torch.from_numpy(solution.pdf(x[0], 5.0))
    errors = (100 * 7 * float((one - fine).abs().mean()) for one in (ours, coarse))
    rows = zip(["a run", "400 cells"], errors, [seconds, quick], strict=True)
    print_table(["`cubic_1d`", "TV % at the horizon", "seconds"], rows)


def simulation():
    solution, seconds = timed(lambda: lfp.solve("j2_diffusion", trainer=QUIET))
    pilot, size = PilotRun(lfp.load_problem("j2_diffusion")), 2**14
    _, pace = timed(
        lambda: [[*pilot.paths(size, pilot.stepping.grid(), torch.Generator())] for _ in range(4)]
    )
    width, per_second = max(solution.findings.tv_bound.values), 4 * size / pace
    # At 99.9 % confidence, a count of N paths has the half-width 3.29 √(P (1 − P) / N).
    as_narrow = (3.29 / 2 / width) ** 2 / per_second
    rarest = (3.29 / 0.05) ** 2 / (seconds * per_second)
    print_table(
        [
            "run, seconds",
            "ε %",
            "paths a second",
            "seconds to count as well",
            "least P to ±5 % in a run's time",
        ],
        [[seconds, 100 * width, per_second, as_narrow, rarest]],
    )


def gaussian():
    """A pendulum without noise keeps volumes, so its true density is known along its paths."""
    rows = []
    for deviation in (0.001, 0.003, 0.01, 0.03, 0.1):
        problem = oscillator(lambda x, v: -x.sin(), 0, [1, 0], deviation**2, 6)
        first = x = torch.from_numpy(problem.initial.sample(20_000, seed=0))
        for step in range(240):
            x = problem.sde.make_flow().carry(x, step / 40, (step + 1) / 40)
        logs = lfp.GaussianApproximation(problem).log_pdf(x, 6.0) - problem.initial.log_pdf(first)
        rows.append([deviation, 100 * np.maximum(-np.expm1(logs), 0).mean()])
    print_table(["σ at the start", "GA's TV % after a swing"], rows)


if __name__ == "__main__":
    grid()
    simulation()
    gaussian()
