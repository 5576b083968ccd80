"""`lightning-fp fit`, `validate` and `test`: the stock LightningCLI."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import ArgsType, LightningArgumentParser, LightningCLI

from lightning_fp.pipeline.parse_errors import clear_errors
from lightning_fp.pipeline.settings import TRAINER_DEFAULTS, Settings
from lightning_fp.pipeline.stages import StageBar, quiet_lightning
from lightning_fp.plain import PlainDict
from lightning_fp.storage.configs import MAX_CONFIG_BYTES, allow_imports_from, read_config
from lightning_fp.storage.files import read_text, write_text
from lightning_fp.storage.formats import check_format, read_tensors
from lightning_fp.training.data import CollocationDataModule
from lightning_fp.training.hardware import usable_accelerator
from lightning_fp.training.pinn import CHECKPOINT_KEY, PINN


class _Parser(LightningArgumentParser):
    def save(self, cfg: Namespace, path: str | Path, *_: object, **options: Any) -> None:
        """In UTF-8, where jsonargparse would take the locale's encoding."""
        kept = {name: options[name] for name in options.keys() - {"overwrite", "multifile"}}
        write_text(Path(path), self.dump(cfg, **kept))


def _with_configs_read(arguments: list[str]) -> Iterator[str]:
    """A config that is not ASCII is handed over with escapes, as its reader goes by the locale."""
    for before, word in zip(["", *arguments], arguments, strict=False):
        flag, equals, name = word.partition("=") if word.startswith("-") else (before, "", word)
        is_config = flag in ("--config", "-c") and os.path.isfile(name)  # noqa: PTH113
        text = read_text(Path(name), MAX_CONFIG_BYTES) if is_config else ""
        if text.isascii():
            yield word
        else:
            escaped = yaml.serialize(yaml.compose(read_config(name), yaml.SafeLoader))
            yield f"{flag}=" * bool(equals) + escaped


class StageCLI(LightningCLI):
    """Adds `--case`, which takes the problem from a shipped case or from a run's config."""

    def __init__(self, arguments: list[str], run: bool = True) -> None:
        super().__init__(
            PINN,
            CollocationDataModule,
            subclass_mode_model=True,
            args=list(_with_configs_read(arguments)),
            run=run,
            seed_everything_default=0,
            trainer_defaults=TRAINER_DEFAULTS,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_class=_Parser,
            parser_kwargs={"prog": "lightning-fp", "exit_on_error": False},
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--case", type=str | None, help="In place of data.problem.")

    @property
    def _own(self) -> Namespace:
        return self.config[self.config.subcommand] if "subcommand" in self.config else self.config

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        with clear_errors():
            super().parse_arguments(parser, args)

    def _parse_ckpt_path(self) -> None:
        """In place of reading hyperparameters, since a checkpoint brings its own networks."""
        if path := self._own.get("ckpt_path"):
            check_format(read_tensors(Path(path)).get(CHECKPOINT_KEY), str(path))

    def instantiate_classes(self) -> None:
        with clear_errors():
            if self._own.case is not None:
                self._own.data.problem = Settings(self._own.case).values.problem
            super().instantiate_classes()

    def _instantiate_trainer(self, config: PlainDict, callbacks: list[Callback]) -> Trainer:
        listed = config.get("callbacks") or []
        given = listed if isinstance(listed, list) else [listed]
        has_bar = any(isinstance(one, ProgressBar) for one in given)
        wanted = config.get("enable_progress_bar") is not False and not has_bar
        config["accelerator"] = usable_accelerator(config["accelerator"])
        return super()._instantiate_trainer(config, [*callbacks, *[StageBar()] * wanted])


def parts_from_configs(arguments: list[str]) -> tuple[PINN, CollocationDataModule]:
    """The module and the data module that `fit` would train."""
    with quiet_lightning():
        cli = StageCLI(arguments, run=False)
    return cli.model, cli.datamodule


def main(arguments: list[str]) -> None:
    allow_imports_from(Path.cwd())
    with quiet_lightning():
        StageCLI(arguments)
