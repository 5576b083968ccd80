"""`lightning-fp fit`, `validate` and `test`: the stock LightningCLI."""

from pathlib import Path
from typing import Any

from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lightning_fp.cases import allow_imports_from
from lightning_fp.description import describe
from lightning_fp.formats import check_format, read_tensors
from lightning_fp.pipeline.settings import TRAINER_DEFAULTS, clear_errors, load_problem
from lightning_fp.pipeline.stages import quiet_lightning
from lightning_fp.training.data import CollocationDataModule
from lightning_fp.training.pinn import CHECKPOINT_KEY, PINN


class StageCLI(LightningCLI):
    """Adds `--case`, which takes the problem from a shipped case or from a run's config."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--case", type=str | None, help="In place of data.problem.")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        with clear_errors():
            super().parse_arguments(parser, args)
        if path := self.config[self.config.subcommand].get("ckpt_path"):
            check_format(read_tensors(Path(path)).get(CHECKPOINT_KEY), str(path))

    def instantiate_classes(self) -> None:
        own = self.config[self.subcommand]
        with clear_errors():
            if own.case is not None:
                own.data.problem = describe(load_problem(own.case))
                own.case = None
                self.config = self.parser.parse_object({}, self.config)
            super().instantiate_classes()


def main(arguments: list[str]) -> None:
    allow_imports_from(Path.cwd())
    with quiet_lightning():
        StageCLI(
            PINN,
            CollocationDataModule,
            subclass_mode_model=True,
            args=arguments,
            seed_everything_default=0,
            trainer_defaults=TRAINER_DEFAULTS,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={"prog": "lightning-fp", "exit_on_error": False},
        )
