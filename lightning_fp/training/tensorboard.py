"""The main figures and the hyperparameters, in TensorBoard."""

from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger

from lightning_fp.reporting import figures
from lightning_fp.support.description import describe
from lightning_fp.training.callbacks import AfterTraining, solution_of
from lightning_fp.training.pinn import PINN


def _flat(value: Any, name: str) -> dict[str, Any]:
    """A described part, under the keys that the command line would use."""
    if not isinstance(value, dict):
        return {name: value if isinstance(value, bool | int | float) else str(value)}
    flat = {name: value["class_path"].rsplit(".", 1)[-1]} if "class_path" in value else {}
    for key, item in value.get("init_args", value).items():
        flat |= _flat(item, f"{name}.{key}")
    return flat


class FiguresCallback(AfterTraining):
    """Logs the figures, and the hyperparameters with the worst TV and WNE that they gave."""

    step, work = 4, "Drawing for TensorBoard"

    def run(self, module: PINN) -> None:
        loggers = [one for one in module.trainer.loggers if isinstance(one, TensorBoardLogger)]
        if not loggers:
            return
        solution, measures = solution_of(module), module.findings.measures
        drawn = [figures.corner, figures.evolution]
        drawn += [figures.worst_error, figures.total_variation] * (measures is not None)
        settings = {
            **_flat(describe(module.density), "density.model"),
            **_flat(dict(module.hparams), module.stage),
            **{
                f"{stage}.steps": int(steps[-1][0])
                for stage, steps in module.findings.losses.items()
            },
            **_flat(vars(module.data.shape), "data"),
            "seed": str(module.data.seed),
        }
        results = {"worst/tv": max(measures.tv), "worst/wne": max(measures.wne)} if measures else {}
        for logger in loggers:
            for draw in drawn:
                logger.experiment.add_figure(
                    f"figures/{draw.__name__}", draw(solution), close=False
                )
            logger.log_hyperparams(settings, results, 0)
