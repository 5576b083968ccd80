"""The time to reach the published accuracy on j2_diffusion: our recipe, and the paper's."""

import argparse
import time

import paper_runs
import torch
from shared import print_table, quiet_trainer, trained, truth_of

from lightning_fp.pipeline.settings import Settings
from lightning_fp.pipeline.stages import quiet_lightning
from lightning_fp.simulation.pilot_run import PilotRun

CASE = "j2_diffusion"
PUBLISHED = paper_runs.PUBLISHED[CASE]["paper"]


def reached(measures):
    return all(found <= goal for found, goal in zip(measures, PUBLISHED, strict=False))


def ours(truth):
    """The shortest whole training that gets there. Its seconds include the pilot run."""
    for steps in (25, 50, 75, 100, 150, 200, 400):
        warmup = f"--density.optimisation.warmup_steps={steps // 10}"
        settings = Settings(CASE, flags=[f"--density.steps={steps}", warmup])
        start = time.perf_counter()
        PilotRun(settings.problem)
        piloting = time.perf_counter() - start
        data = settings.make("data", problem=settings.problem, seed=0)
        *measures, _, seconds = trained(settings.make("density"), data, truth)
        if reached(measures):
            return [*measures[:2], steps, piloting + seconds]
    raise SystemExit("our recipe did not reach the published accuracy")


def papers(truth, paper_batches, limit):
    torch.manual_seed(0)
    plan = Settings(
        CASE,
        {"data": {"steps_per_epoch": 250}},
        recipe="paper-printed",
        paper_batches=paper_batches,
    ).plan()
    plan.data.pilot, watch = (
        truth.pilot,
        paper_runs.UntilPublished(plan.problem, PUBLISHED, limit),
    )
    with quiet_lightning():
        quiet_trainer(callbacks=[watch]).fit(plan.density, plan.data)
    steps, seconds, *measures = watch.rows[-1]
    return [*measures, steps, seconds]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=120, help="seconds for each of the paper's")
    limit, truth = parser.parse_args().limit, truth_of(Settings(CASE).problem)
    rows = {
        "ours, with the pilot run": (own := ours(truth)),
        "the paper's, in time slices": papers(truth, False, limit),
        "the paper's, with its batches": papers(truth, True, limit),
    }
    header = ["Recipe", "TV", "WNE", "steps", "seconds", "÷ ours"]
    print_table(header, ([name, *row, row[-1] / own[-1]] for name, row in rows.items()))
