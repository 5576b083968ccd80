"""Keeps a training off the devices and precisions that would spoil the bounds."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from lightning_fp.errors import InputError


def usable_accelerator(given: object) -> object:
    """Left to itself, Lightning would choose Apple's GPU, which has no float64."""
    return "cpu" if given == "auto" and not torch.cuda.is_available() else given


def check_hardware(trainer: Trainer) -> None:
    if trainer.precision != "32-true":
        raise InputError(
            f"precision {trainer.precision} is refused: each part sets its own precision, "
            "and the bounds rest on it. Leave it at 32-true"
        )
    if _cpu_rounds_products():
        raise InputError(
            "float32 matrix products of reduced precision are refused, since the bounds rest on "
            'them: call torch.set_float32_matmul_precision("highest")'
        )
    if not _has_float64(device := trainer.strategy.root_device):
        raise InputError(
            f"a device of type {device.type} has no float64: use the accelerator cpu or cuda"
        )


def _cpu_rounds_products() -> bool:
    """The bounds and all later queries are computed there, where no run can undo the setting."""
    backend: Any = torch.backends.mkldnn
    return backend.matmul.fp32_precision not in ("none", "ieee")


def _has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda", "mps", "xla"):
        # XLA takes float64, but may compute in float32.
        return device.type in ("cpu", "cuda")
    try:
        # float32 would round this sum to 1.
        return bool(torch.ones(1, dtype=torch.float64, device=device) + 1e-10 > 1)
    except (RuntimeError, TypeError):
        return False


class WithoutTF32(Callback):
    """Turns a GPU's rounded matrix products off while a Trainer works.

    NVIDIA's containers turn them on for every program.
    """

    def __init__(self) -> None:
        self._was_on = False

    def setup(self, *_: object, **__: object) -> None:
        matmul = torch.backends.cuda.matmul
        if matmul.fp32_precision == "tf32" and not _cpu_rounds_products():
            self._was_on = True
            # The older flag sets the newer one too, and torch refuses two that differ.
            matmul.allow_tf32 = False

    def teardown(self, *_: object, **__: object) -> None:
        if self._was_on:
            self._was_on = False
            torch.backends.cuda.matmul.allow_tf32 = True

    on_exception = teardown
