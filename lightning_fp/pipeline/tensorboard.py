"""The main figures and the hyperparameters, in TensorBoard."""

import struct
from collections.abc import Callable
from functools import partial

from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from tensorboard.compat.proto.summary_pb2 import Summary

from lightning_fp.plain import PlainDict
from lightning_fp.reporting.page import drawn
from lightning_fp.reporting.plots.accuracy import total_variation, worst_error
from lightning_fp.reporting.plots.marginals import corner, evolution
from lightning_fp.solution.solution import Solution
from lightning_fp.storage.description import describe
from lightning_fp.training.callbacks import AfterTraining, solution_of
from lightning_fp.training.pinn import PINN


def _flat(value: object, name: str) -> PlainDict:
    """A described part, under the keys that the command line would use."""
    if not isinstance(value, dict):
        return {name: value if isinstance(value, bool | int | float) else str(value)}
    flat = {name: value["class_path"].rsplit(".", 1)[-1]} if "class_path" in value else {}
    for key, item in value.get("init_args", value).items():
        flat |= _flat(item, f"{name}.{key}")
    return flat


class FiguresCallback(AfterTraining):
    """Logs the figures, and the hyperparameters with the worst TV and WNE that they gave.

    >>> trainer = Trainer(callbacks=[lfp.MeasuresCallback(), lfp.FiguresCallback()])
    """

    step = 4
    work: str = "Drawing for TensorBoard"

    def run(self, module: PINN, images: dict[str, bytes | str] | None = None) -> None:
        """`images` are those of a report, which need not be drawn again."""
        loggers = [one for one in module.trainer.loggers if isinstance(one, TensorBoardLogger)]
        if not loggers:
            return
        solution, measures = solution_of(module), module.findings.measures
        shown: list[Callable[[Solution], Figure]] = [corner, evolution] * solution.has_mixture
        shown += [worst_error, total_variation] * (measures is not None)
        settings = {
            **_flat(describe(module.density), "density.model"),
            **_flat(dict(module.hparams), module.stage),
            **{f"{stage}.steps": module.findings.steps(stage) for stage in module.findings.losses},
            **_flat(vars(module.data.shape), "data"),
            "seed": str(module.data.seed),
        }
        results = {"worst/tv": max(measures.tv), "worst/wne": max(measures.wne)} if measures else {}
        found = {
            one.__name__: (images or {}).get(one.__name__) or drawn(partial(one, solution))
            for one in shown
        }
        for logger in loggers:
            for name, image in found.items():
                if isinstance(image, bytes):
                    # `add_image` would take pixels, and compress them once more.
                    width, height = struct.unpack(">II", image[16:24])
                    png = Summary.Image(height=height, width=width, encoded_image_string=image)
                    summary = Summary(value=[Summary.Value(tag=f"figures/{name}", image=png)])
                    logger.experiment._get_file_writer().add_summary(summary)
            logger.log_hyperparams(settings, results, 0)
            logger.finalize("success")
