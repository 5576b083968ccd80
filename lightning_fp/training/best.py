"""Keeps the best weights, and stops a training that has diverged."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from lightning_fp.support.errors import TrainingError

# Weights whose loss is this many times that of the untrained ones have diverged.
_DIVERGED = 3.0
_STANDARD_ERRORS, _LARGEST_DOUBT = 2.0, 0.2


class KeepBestWeights(Callback):
    """Judges weights on the fixed validation points, and puts the best back when training ends.

    Where two differ by less than the validation points can tell, the later weights win.
    """

    def __init__(self) -> None:
        self.untrained: float | None = None
        self.least: Tensor | None = None
        self.weights: dict[str, Tensor] = {}
        self.history: list[tuple[int, float]] = []
        self._latest: list[Tensor] = []

    @staticmethod
    @torch.no_grad()
    def _losses(module: Any) -> Tensor:
        return torch.stack(
            [module.loss_of(batch)[0] for batch in module.data.fixed_batches("validation")]
        )

    def _judge(self, module: Any, losses: Tensor) -> None:
        losses = losses.double().cpu()
        if not math.isfinite(loss := float(losses.mean())):
            raise self._diverged(module, loss)
        self.history.append((module.global_step, loss))
        if self.least is None or len(self.least) != len(losses) or loss < self.least.mean():
            self.least = losses
        excess = losses - self.least
        doubt = _STANDARD_ERRORS * excess.std(correction=0) / len(excess) ** 0.5
        if excess.mean() <= doubt.minimum(_LARGEST_DOUBT * self.least.mean().abs()):
            self.weights = {
                name: value.clone() for name, value in module.model.state_dict().items()
            }

    @staticmethod
    def _diverged(module: Any, loss: float) -> TrainingError:
        return TrainingError(
            f"training the {module.stage} diverged: the validation loss is {loss:.3g} at step "
            f"{module.global_step}. Lower {module.stage}.optimisation.learning_rate, "
            "or shorten the horizon"
        )

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self.untrained is None:
            self.untrained = float(self._losses(pl_module).mean())

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any
    ) -> None:  # type: ignore[override]
        self._latest.append(outputs)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        latest, self._latest = self._latest, []
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._judge(pl_module, torch.stack(latest))

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not self.history or self.history[-1][0] != pl_module.global_step:
            self._judge(pl_module, self._losses(pl_module))
        # A start that is exact already has a loss near zero, which any step makes worse.
        if (best := min(loss for _, loss in self.history)) > _DIVERGED * (
            self.untrained or 0.0
        ) + 1:
            raise self._diverged(pl_module, best)
        pl_module.model.load_state_dict(self.weights)
        pl_module.findings.losses[pl_module.stage] = [list(entry) for entry in self.history]

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("untrained", "least", "weights", "history")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)
