"""Brings the equation in a little at a time."""

import math
from typing import TYPE_CHECKING

from lightning.pytorch import Callback, Trainer

from lightning_fp.inputs.arguments import count, fraction
from lightning_fp.plain import PlainDict

if TYPE_CHECKING:
    from lightning_fp.training.pinn import PINN


class ContinuationCallback(Callback):
    """Trains on ∂p/∂t + β · (the other terms), with β rising from 0 to 1.

    At β = 0 the density stands still in its frame, so it has to move only a little at each rise.
    The scripts of the paper's authors train so. Here β is also 1 by half way at the latest, and
    validation always takes the whole equation.

    >>> trainer = Trainer(callbacks=[lfp.ContinuationCallback(rise=0.02)])

    Args:
        rise: What β gains at each new least loss.
        patience: The steps after which it rises without one.
    """

    def __init__(self, rise: float = 0.02, patience: int = 20) -> None:
        self.rise, self.patience = fraction(rise, "rise"), count(patience, "patience")
        self.beta, self.least, self.last_rise = 0.0, math.inf, 0

    def state_dict(self) -> PlainDict:
        return {"beta": self.beta, "least": self.least, "last_rise": self.last_rise}

    def load_state_dict(self, state_dict: PlainDict) -> None:
        vars(self).update(state_dict)

    def on_train_start(self, trainer: Trainer, pl_module: "PINN") -> None:
        pl_module.beta = self.beta

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: "PINN", outputs: PlainDict, *_: object
    ) -> None:
        step = trainer.global_step
        if self.beta < 1:
            loss = float(trainer.strategy.reduce(outputs["loss"].detach()))
            if loss < self.least or step - self.last_rise >= self.patience:
                self.least, self.last_rise = min(loss, self.least), step
                self.beta = round(self.beta + self.rise, 12)
            pl_module.beta = self.beta = min(max(self.beta, 2 * pl_module.progress()), 1.0)
        if not step % max(getattr(trainer, "log_every_n_steps", 1), 1):
            pl_module.log("train/beta", self.beta, batch_size=1)
