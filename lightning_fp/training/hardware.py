"""Refuses devices and precisions that would spoil the bounds."""

import torch
from lightning.pytorch import Trainer

from lightning_fp.errors import InputError


def check_hardware(trainer: Trainer) -> None:
    if trainer.precision != "32-true":
        raise InputError(
            f"precision {trainer.precision} is refused: each part sets its own precision, "
            "and the bounds rest on it. Leave it at 32-true"
        )
    if _matmul_is_rounded():
        raise InputError(
            "float32 matrix products of reduced precision are refused, since the bounds rest on "
            'them: call torch.set_float32_matmul_precision("highest")'
        )
    if (kind := trainer.strategy.root_device.type) not in ("cpu", "cuda"):
        raise InputError(f"a device of type {kind} has no float64: use the accelerator cpu or cuda")


def _matmul_is_rounded() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:
        # torch cannot answer once a single backend's precision has been lowered.
        return True
