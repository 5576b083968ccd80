"""Ties torch's global random numbers to the step, so that a resumed run repeats them."""

import contextlib
from typing import TYPE_CHECKING

import torch
from lightning.pytorch import Callback, Trainer

from lightning_fp.numerics.randomness import stream

if TYPE_CHECKING:
    from lightning_fp.training.pinn import PINN


class SeedEachStep(Callback):
    """Seeds the CPU and the training device, for a model or a loss that draws, as dropout does.

    The caller's random state is put back when training ends.
    """

    def __init__(self) -> None:
        self._kept = contextlib.ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: "PINN") -> None:
        device = pl_module.device
        self._kept.callback(torch.set_rng_state, torch.get_rng_state())
        if hasattr(backend := torch.get_device_module(device), "get_rng_state"):
            self._kept.callback(backend.set_rng_state, backend.get_rng_state(device), device)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: "PINN", batch: object, batch_idx: int
    ) -> None:
        per_step = trainer.accumulate_grad_batches
        batches = trainer.global_step * per_step + batch_idx % per_step
        seed = stream(pl_module.data.seed, f"{pl_module.stage} step", batches).initial_seed()
        # `torch.manual_seed` would also seed the devices that this run does not use.
        torch.default_generator.manual_seed(seed)
        if hasattr(backend := torch.get_device_module(pl_module.device), "manual_seed"):
            backend.manual_seed(seed)

    def on_train_end(self, *_: object) -> None:
        self._kept.close()

    def on_exception(self, *_: object) -> None:
        self._kept.close()
