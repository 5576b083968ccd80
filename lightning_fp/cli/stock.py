"""`lightning-fp fit`, `validate` and `test`: the stock LightningCLI."""

from pathlib import Path
from typing import Any

from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lightning_fp.pipeline.parse_errors import clear_errors
from lightning_fp.pipeline.settings import TRAINER_DEFAULTS, Settings
from lightning_fp.pipeline.stages import quiet_lightning
from lightning_fp.support.cases import allow_imports_from
from lightning_fp.support.formats import check_format, read_tensors
from lightning_fp.training.data import CollocationDataModule
from lightning_fp.training.pinn import CHECKPOINT_KEY, PINN


class StageCLI(LightningCLI):
    """Adds `--case`, which takes the problem from a shipped case or from a run's config."""

    def __init__(self, arguments: list[str], run: bool = True) -> None:
        super().__init__(
            PINN,
            CollocationDataModule,
            subclass_mode_model=True,
            args=arguments,
            run=run,
            seed_everything_default=0,
            trainer_defaults=TRAINER_DEFAULTS,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={"prog": "lightning-fp", "exit_on_error": False},
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--case", type=str | None, help="In place of data.problem.")

    @property
    def _own(self) -> Any:
        return self.config[self.config.subcommand] if "subcommand" in self.config else self.config

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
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


def parts_from_configs(arguments: list[str]) -> tuple[Any, Any]:
    """The module and the data module that `fit` would train."""
    with quiet_lightning():
        cli = StageCLI(arguments, run=False)
    return cli.model, cli.datamodule


def main(arguments: list[str]) -> None:
    allow_imports_from(Path.cwd())
    with quiet_lightning():
        StageCLI(arguments)
