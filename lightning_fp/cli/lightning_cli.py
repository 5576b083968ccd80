"""`lightning-fp fit`, `validate` and `test`: the stock LightningCLI."""

import os
import pkgutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import yaml
from jsonargparse import Namespace
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import ArgsType, LightningArgumentParser, LightningCLI

from lightning_fp.pipeline.parse_errors import clear_errors
from lightning_fp.pipeline.settings import TRAINER_DEFAULTS, Settings
from lightning_fp.pipeline.stages import StageBar, quiet_lightning
from lightning_fp.plain import PlainDict
from lightning_fp.storage.configs import (
    MAX_CONFIG_BYTES,
    allow_imports_from,
    own_or_shipped,
    read_config,
)
from lightning_fp.storage.description import describe
from lightning_fp.storage.files import read_text, write_text
from lightning_fp.storage.formats import check_format, read_tensors
from lightning_fp.training.accuracy import AccuracyCallback
from lightning_fp.training.callbacks import SaveSolutionCallback
from lightning_fp.training.data import CollocationDataModule
from lightning_fp.training.density_pinn import DensityPINN
from lightning_fp.training.error_pinn import ErrorPINN
from lightning_fp.training.hardware import usable_accelerator
from lightning_fp.training.pinn import CHECKPOINT_KEY, PINN

# The trainer's settings that end a training, and so take the place of an accuracy.
_LIMITS = "max_steps", "max_epochs", "max_time"


class _Parser(LightningArgumentParser):
    def save(self, cfg: Namespace, path: str | Path, *_: object, **options: Any) -> None:
        """In UTF-8, where jsonargparse would take the locale's encoding."""
        kept = {name: options[name] for name in options.keys() - {"overwrite", "multifile"}}
        write_text(Path(path), self.dump(cfg, **kept))


def _with_configs_read(arguments: list[str]) -> Iterator[str]:
    """With shipped configs found, and any that is not ASCII handed over as text with escapes.

    The parser would read such a file in the locale's encoding.
    """
    for before, word in zip(["", *arguments], arguments, strict=False):
        flag, equals, name = word.partition("=") if word.startswith("-") else (before, "", word)
        is_config = flag in ("--config", "-c") and os.path.isfile(own_or_shipped(name))  # noqa: PTH113
        if not is_config:
            yield word
            continue
        config = str(own_or_shipped(name))
        if not read_text(Path(config), MAX_CONFIG_BYTES).isascii():
            config = yaml.serialize(yaml.compose(read_config(config), yaml.SafeLoader))
        yield f"{flag}=" * bool(equals) + config


def _usual_classes(arguments: list[str]) -> list[str]:
    """Flags that name the classes whose arguments are given. Later flags and configs override."""
    flags = {word.partition("=")[0] for word in arguments}
    if "--model.density" in flags:
        return ["--model=lightning_fp.ErrorPINN"]
    classes = ["--model=lightning_fp.DensityPINN"]
    if any(flag.startswith("--model.model.") for flag in flags):
        classes.append("--model.model=lightning_fp.MixtureDensity")
    return classes


def _given(arguments: Namespace, without: tuple[str, ...]) -> PlainDict:
    kept = {name: one for name, one in vars(arguments).items() if name not in without}
    return describe({name: one for name, one in kept.items() if one is not None})


def _keep_only(given: Namespace | None, arguments: Namespace) -> None:
    """Puts None for the defaults that the parser filled in, so that they count as left out."""
    for name in vars(arguments):
        arguments[name] = given.get(name) if given else None


class StageCLI(LightningCLI):
    """Adds `--case`, which takes the problem and its settings from a case or a run's config."""

    def __init__(self, arguments: list[str], run: bool = True) -> None:
        verb, flags = (arguments[:1], arguments[1:]) if run else ([], arguments)
        super().__init__(
            PINN,
            CollocationDataModule,
            subclass_mode_model=True,
            args=[*verb, *_usual_classes(flags), *_with_configs_read(flags)],
            run=run,
            seed_everything_default=0,
            trainer_defaults=TRAINER_DEFAULTS,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_class=_Parser,
            parser_kwargs={"prog": "lightning-fp", "exit_on_error": False},
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--case", type=str | None, help="The problem, and how `run` trains it.")

    @property
    def _own(self) -> Namespace:
        return self.config[self.config.subcommand] if "subcommand" in self.config else self.config

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        with clear_errors():
            super().parse_arguments(parser, args)
            given = parser.parse_args(cast(list[str], args), defaults=False)
        given = given[given.subcommand] if "subcommand" in given else given
        _keep_only(given.get("data"), self._own.data)
        constructor = pkgutil.resolve_name(self._own.model.class_path).__init__
        # A constructor of a user's may not know what to do with None.
        self._is_stock = constructor in (DensityPINN.__init__, ErrorPINN.__init__)
        if self._is_stock:
            _keep_only(given.model.get("init_args"), self._own.model.init_args)

    def _parse_ckpt_path(self) -> None:
        """In place of reading hyperparameters, since a checkpoint brings its own networks."""
        if path := self._own.get("ckpt_path"):
            check_format(read_tensors(Path(path)).get(CHECKPOINT_KEY), str(path))

    def instantiate_classes(self) -> None:
        case = self._own.case
        with clear_errors():
            if case is not None:
                self._own.data.problem = Settings(case).values.problem
            super().instantiate_classes()
        if (
            case is not None
            and self._is_stock
            and "model" not in self.model.given
            and not self.model.trains_its_own_way
        ):
            self._prescribe(case)

    def _prescribe(self, case: str) -> None:
        """Has the module train as `run` would, with this command's settings over the case's."""
        own, module = self._own, self.model
        sections: PlainDict = {
            "data": _given(own.data, without=("problem", "seed")),
            module.stage: _given(own.model.init_args, without=("density",)),
            "trainer": {name: own.trainer[name] for name in _LIMITS},
        }
        for callback in getattr(self.trainer, "callbacks", []):
            if isinstance(callback, AccuracyCallback):
                sections["accuracy"] = callback.accuracy
        module.prescribed = Settings(case, sections).for_modules()
        # What it was given is among those settings.
        self.datamodule.given = set()

    def before_fit(self) -> None:
        """A solution that is to be saved gets its bounds, however long it trains."""
        callbacks = getattr(self.trainer, "callbacks", [])
        if any(isinstance(one, SaveSolutionCallback) for one in callbacks):
            self.model.concludes = True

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
