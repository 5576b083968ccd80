"""Optimisers and learning-rate schedules."""

from typing import Literal

import torch
from torch import nn

from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import count, fraction, positive
from lightning_fp.plain import PlainDict
from lightning_fp.training.soap import SOAP

# A side of a weight matrix that is longer than this costs more to precondition than it gains.
_USUAL_SOAP: PlainDict = {"betas": (0.95, 0.99), "longest_side": 512}


class Optimisation:
    """How weights are updated.

    "soap" is the method of Vyas et al., "SOAP: Improving and stabilizing Shampoo using Adam".

    >>> density = lfp.DensityPINN(optimisation=lfp.Optimisation("soap", learning_rate=2e-3))

    Args:
        method: Adam, or SOAP, which is Adam in the eigenbasis of the gradients' covariance.
        learning_rate: Its largest value.
        warmup_steps: Steps over which it rises linearly from zero.
        decay: "linear" falls to zero over the last two thirds of the steps. "steps" takes 5 % off
            every 1,000 steps.
        clip: The largest norm of the gradient.
        continuation: With this, a `ContinuationCallback` raises β by that much at a time.
    """

    def __init__(
        self,
        method: Literal["adam", "soap"] = "adam",
        learning_rate: float = 3e-3,
        warmup_steps: int = 100,
        decay: Literal["linear", "steps"] = "linear",
        clip: float = 1.0,
        continuation: float | None = None,
    ) -> None:
        if method not in ("adam", "soap") or decay not in ("linear", "steps"):
            raise InputError(f"unknown method {method!r} or decay {decay!r}")
        self.method, self.decay = method, decay
        self.learning_rate = positive(learning_rate, "learning_rate")
        self.warmup_steps = count(warmup_steps, "warmup_steps", minimum=0)
        self.clip = positive(clip, "clip")
        self.continuation = None if continuation is None else fraction(continuation, "continuation")

    def optimiser(self, model: nn.Module, *others: nn.Module) -> torch.optim.Optimizer:
        """For the weights of the model, and of any other parts that learn with it."""
        groups: dict[float, list[nn.Parameter]] = {}
        for module in nn.ModuleList([model, *others]).modules():
            factor = getattr(module, "learning_rate_factor", 1.0)
            for parameter in module.parameters(recurse=False):
                groups.setdefault(factor, []).append(parameter)
        settings: list[PlainDict] = [
            {"params": group, "lr": factor * self.learning_rate} for factor, group in groups.items()
        ]
        if self.method == "adam":
            return torch.optim.Adam(settings, fused=True)
        return SOAP(settings, **getattr(model, "soap", _USUAL_SOAP))

    def factor(self, step: int, progress: float) -> float:
        """The share of the learning rate at a step, `progress` of the way through training."""
        rising = min((step + 1) / max(self.warmup_steps, 1), 1.0)
        if self.decay == "steps":
            return rising * 0.95 ** (step // 1000)
        return min(rising, max(1.5 * (1 - progress), 0.0))
