"""One of two processes of a run. It has a folder of its own, as on a node with its own disk."""

import json
import sys

from lightning.pytorch import Callback
from systems import UNAUDITED

import lightning_fp as lfp
from lightning_fp.training.best_weights import KeepBestWeights

SEEN = {}


class Witness(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        SEEN[module.stage] = float(batch.interior.points.sum())

    def on_validation_end(self, trainer, module):
        SEEN["logged"] = float(trainer.callback_metrics["val/loss"])

    def on_train_end(self, trainer, module):
        (keeper,) = (one for one in trainer.callbacks if isinstance(one, KeepBestWeights))
        SEEN["judged"] = keeper.history[-1][1]


if __name__ == "__main__":
    trainer = {
        **UNAUDITED["trainer"],
        "num_nodes": 2,
        "callbacks": {"class_path": "__main__.Witness"},
    }
    solution = lfp.solve("ou_1d", sys.argv[1], **{**UNAUDITED, "trainer": trainer})
    SEEN["result"] = [solution.mixture(1).means.tolist(), solution.tv_bound(1)]
    print(json.dumps(SEEN))
