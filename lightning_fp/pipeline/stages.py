"""A stock Trainer for each stage of a run."""

import contextlib
import logging
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tqdm import tqdm

from lightning_fp.errors import InputError
from lightning_fp.pipeline.folder import RunFolder
from lightning_fp.pipeline.parse_errors import clear_errors
from lightning_fp.plain import PlainDict
from lightning_fp.runtime.progress import bar
from lightning_fp.storage.formats import check_format, read_tensors, write_tensors
from lightning_fp.training.fitter import Round
from lightning_fp.training.hardware import usable_accelerator
from lightning_fp.training.pinn import CHECKPOINT_KEY, PINN


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Its notes on accelerators, workers and folders do not apply here. Our warnings still show."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


class StageBar(TQDMProgressBar):
    """One bar over all the steps of a stage, not one for each epoch."""

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        pass

    def on_train_batch_end(self, trainer: Trainer, pl_module: PINN, *_: object) -> None:
        own = self.train_progress_bar
        own.total = pl_module.planned_steps
        if pl_module.stage == "density" and pl_module.findings.convergence:
            own.set_postfix(self.get_metrics(trainer, pl_module), refresh=False)
        own.update(trainer.global_step - own.n)

    def on_train_end(self, trainer: Trainer, pl_module: PINN) -> None:
        # The module judges its last round after the bar has seen the last step.
        self.on_train_batch_end(trainer, pl_module)
        super().on_train_end(trainer, pl_module)

    def get_metrics(self, trainer: Trainer, pl_module: PINN) -> PlainDict:
        if pl_module.stage != "density" or not (convergence := pl_module.findings.convergence):
            return dict(trainer.progress_bar_metrics)
        rounds = [Round._make(row) for row in convergence.rounds]
        now = f"{100 * rounds[-1].epsilon:.2g} %" if rounds else "unknown"
        return {"ε": now, "target": f"{100 * convergence.accuracy:g} %"}

    def init_train_tqdm(self) -> tqdm:
        module = cast(PINN, self.trainer.lightning_module)
        return bar(
            desc=f"Training the {module.stage}",
            initial=self.trainer.global_step,
            total=module.planned_steps,
            disable=self.is_disabled,
            mininterval=0.5,
        )

    def init_validation_tqdm(self) -> tqdm:
        return tqdm(disable=True)

    init_sanity_tqdm = init_test_tqdm = init_validation_tqdm

    def on_validation_batch_start(self, *_: object, **__: object) -> None:
        pass

    def on_validation_batch_end(self, *_: object, **__: object) -> None:
        pass


class LastCheckpoint(ModelCheckpoint):
    """Also saves on SIGTERM, which Lightning acts on between two steps."""

    @property
    def state_key(self) -> str:
        return super().state_key.replace(type(self).__name__, ModelCheckpoint.__name__)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        # Ranks may not stop at the same step, and a save waits for them all.
        between_steps = trainer.training and trainer.world_size == 1
        if isinstance(exception, SIGTERMException) and between_steps:
            trainer.save_checkpoint(Path(str(self.dirpath), f"{self.filename}.ckpt"))


class WholeCheckpoints(TorchCheckpointIO):
    """A checkpoint is replaced in one step, and checked before it is used."""

    def save_checkpoint(
        self, checkpoint: PlainDict, path: str | Path, storage_options: object = None
    ) -> None:
        write_tensors(Path(path), checkpoint)

    def load_checkpoint(self, path: str | Path, *_: object, **__: object) -> PlainDict:
        checkpoint = read_tensors(Path(path))
        check_format(checkpoint.get(CHECKPOINT_KEY), str(path))
        return checkpoint


def _listed(value: object) -> list:
    return value if isinstance(value, list) else [value] * (value is not None)


def stage_trainer(
    given: PlainDict, folder: RunFolder | None, stage: str, callbacks: Sequence[Callback]
) -> Trainer:
    callbacks = [*callbacks, *_listed(given["callbacks"])]
    if given["enable_progress_bar"] is not False:
        callbacks.append(StageBar())
    own: PlainDict = {"logger": given["logger"] or False, "enable_checkpointing": False}
    own["accelerator"] = usable_accelerator(given["accelerator"])
    if folder is not None:
        if given["logger"] in (None, True):
            own["logger"] = TensorBoardLogger(
                folder.path, name="", version=stage, default_hp_metric=False
            )
        if given["enable_checkpointing"] is not False:
            path = folder.checkpoint(stage)
            when: PlainDict = {"enable_version_counter": False, "save_on_train_epoch_end": True}
            callbacks.append(LastCheckpoint(path.parent, path.stem, **when))
            own["enable_checkpointing"] = True
        own |= {
            # Under SLURM, Lightning resumes from whatever it saved there before a requeue.
            "default_root_dir": folder.path / stage,
            "plugins": [WholeCheckpoints(), *_listed(given["plugins"])],
        }
    try:
        with clear_errors():
            trainer = Trainer(**{**given, "callbacks": callbacks, **own})
    except RuntimeError as error:
        # This is how Lightning refuses a cluster's environment.
        raise InputError(str(error)) from None
    if getattr(trainer.strategy, "_start_method", "popen") != "popen":
        raise InputError(
            "a run cannot use several devices in a notebook, or with ddp_fork or ddp_spawn, whose "
            "processes end after each stage. Give devices=1, or run it as a script with ddp"
        )
    return trainer
