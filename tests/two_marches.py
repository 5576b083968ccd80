"""A LogDensity under DDP. Each process writes what it saw into the folder that is given."""

import json
import sys
from pathlib import Path

from lightning.pytorch import Callback

sys.path.append(str(Path(__file__).parent / "training"))
from test_log_density import fitted, springs

import lightning_fp as lfp

SEEN = {}


class Witness(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        ((motion,),) = batch.motions
        SEEN.update(particles=len(motion.decay), sum=float(motion.z.sum()))


if __name__ == "__main__":
    model = lfp.LogDensity([3, 2, 1], particles=1024)
    module = fitted(springs(4), model, 32, devices=2, strategy="ddp", callbacks=[Witness()])
    SEEN["log_pdf"] = float(module.model.snapshot(1.0).log_pdf([0.4] * 4)[0])
    Path(sys.argv[1], f"{module.global_rank}.json").write_text(json.dumps(SEEN))
