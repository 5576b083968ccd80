"""The time to reach the published accuracy on j2_diffusion: our recipe, and the paper's."""

import argparse
import time

import torch
from lightning.pytorch import Callback
from paper_table import SLICED
from shared import ROOT, print_table, quiet_trainer, trained, truth_of, worst

from lightning_fp.cli.stock import parts_from_configs
from lightning_fp.pipeline.settings import Settings
from lightning_fp.pipeline.stages import quiet_lightning
from lightning_fp.simulation.survey import Survey

CASE = "j2_diffusion"
# TV and WNE in percent. See paper_table.py for the source.
PUBLISHED = 4.18, 4.29


def reached(measures):
    return all(found <= goal for found, goal in zip(measures, PUBLISHED, strict=False))


def ours(truth):
    """The shortest whole training that gets there. Its seconds include the survey."""
    for steps in (25, 50, 75, 100, 150, 200, 400):
        warmup = f"--density.optimisation.warmup_steps={steps // 10}"
        settings = Settings(CASE, flags=[f"--density.steps={steps}", warmup])
        start = time.perf_counter()
        Survey(settings.problem)
        surveying = time.perf_counter() - start
        data = settings.make("data", problem=settings.problem, seed=0)
        *measures, _, seconds = trained(settings.make("density"), data, truth)
        if reached(measures):
            return [*measures[:2], steps, surveying + seconds]
    raise SystemExit("our recipe did not reach the published accuracy")


class Watch(Callback):
    """Measures now and then with the clock stopped, until the goal or the cap is reached."""

    def __init__(self, truth, cap):
        self.truth, self.cap, self.spent, self.rows = truth, cap, 0.0, []

    def on_train_start(self, trainer, module):
        self.since = time.perf_counter()

    def on_train_batch_end(self, trainer, module, *_):
        if (lap := time.perf_counter() - self.since) > self.cap / 12:
            self.spent += lap
            self.rows.append(
                [*worst(self.truth, module.model)[:2], trainer.global_step, self.spent]
            )
            trainer.should_stop = reached(self.rows[-1]) or self.spent > self.cap
            self.since = time.perf_counter()


def papers(truth, cap, flags):
    torch.manual_seed(0)
    module, data = parts_from_configs(
        [f"--case={CASE}", f"--config={ROOT}/configs/paper/density.yaml", *flags]
    )
    data.survey, watch = truth.survey, Watch(truth, cap)
    with quiet_lightning():
        quiet_trainer(callbacks=[watch], limit_val_batches=0).fit(module, data)
    return watch.rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=110, help="as a multiple of our time")
    parser.add_argument("--sliced", action="store_true", help="give the paper's recipe our batches")
    options, truth = parser.parse_args(), truth_of(Settings(CASE).problem)
    own = ours(truth)
    theirs = papers(truth, options.cap * own[-1], SLICED * options.sliced)
    rows = [["ours", *own], *(["paper", *row] for row in theirs)]
    print_table(["Recipe", "TV %", "WNE %", "steps", "seconds"], rows)
    print("ratio", "=" if reached(rows[-1][1:]) else ">", round(rows[-1][-1] / own[-1]))
