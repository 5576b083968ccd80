"""How a training step's time and memory grow with dimension, components and batch size."""

import statistics
import time

import torch
from lightning.pytorch import Callback
from shared import print_table, quiet_trainer
from torch.profiler import profile

import lightning_fp as lfp
from lightning_fp.pipeline.stages import quiet_lightning

# Dimension, components and points in a slice.
USUAL = 4, 32, 160
SIZES = [USUAL, *((n, 32, 160) for n in (2, 6, 8, 12))]
SIZES += [(4, k, 160) for k in (96, 320)] + [(4, 32, p) for p in (480, 1600)] + [(12, 320, 1600)]
STEPS = 60


class Ring(lfp.SDE):
    """Each coordinate is pulled by the next, and noise drives two of them."""

    def drift(self, x, t):
        return x.roll(1, -1).sin() - 0.3 * x

    def diffusion(self, x, t):
        return 0.1 * torch.eye(x.shape[-1], 2)


class Stopwatch(Callback):
    def __init__(self):
        self.moments = []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.moments.append(time.perf_counter())
        self.batch = batch


def peak_bytes(module, batch):
    with profile(profile_memory=True) as seen:
        module.loss_of(batch)[0].backward()
    changes = [e for e in seen.profiler.kineto_results.events() if e.name() == "[memory]"]
    held = torch.tensor([e.nbytes() for e in sorted(changes, key=lambda e: e.start_ns())])
    return int(held.cumsum(0).max())


def measured(n, components, points):
    """Milliseconds for a step with its share of the sampling, and megabytes of tensors in it."""
    problem = lfp.Problem(Ring(), lfp.Gaussian([0.5] * n, [0.05] * n), 1.0)
    data = lfp.CollocationDataModule(
        problem, points=points, initial_points=points * 21 // 8, seed=0
    )
    module, watch = lfp.DensityPINN(lfp.MixtureDensity(components)), Stopwatch()
    steps = 6 if components * points > 10**5 else STEPS
    with quiet_lightning():
        quiet_trainer(max_steps=steps, limit_val_batches=0, callbacks=[watch]).fit(module, data)
    step = statistics.mean(torch.tensor(watch.moments[2:], dtype=torch.float64).diff().tolist())
    return 1e3 * step, peak_bytes(module, watch.batch) / 1e6


if __name__ == "__main__":
    found = {size: measured(*size) for size in SIZES}
    rows = (
        [*size, step, step / found[USUAL][0], memory, memory / found[USUAL][1]]
        for size, (step, memory) in found.items()
    )
    print_table(["Dimension", "components", "points", "ms", "÷ usual", "MB", "÷ usual"], rows)
