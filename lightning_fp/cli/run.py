"""`lightning-fp run`."""

import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from lightning_fp.cases import find_config
from lightning_fp.errors import InputError

if TYPE_CHECKING:
    from lightning_fp.problems.problem import Problem
    from lightning_fp.solution import Solution


def main(options: Namespace) -> None:
    find_config(options.case)
    run_and_print(options.case, options)


def run_and_print(
    source: "str | Problem",
    options: Namespace,
    sections: dict[str, object] | None = None,
    extras: "Sequence[Callable[[Solution, Path], None]]" = (),
) -> None:
    if not (options.out or options.print_config):
        raise InputError("give the run folder with --out")
    # Imported here, so that a wrong name is reported before Lightning loads.
    from lightning_fp.pipeline.run import Run
    from lightning_fp.pipeline.settings import Settings
    from lightning_fp.summary import describe_probability, table, verdict

    settings = Settings(source, sections, options.overrides)
    if options.print_config:
        print(settings.as_yaml(), end="")
        return
    run = Run(settings, options.out, options.resume)
    try:
        solution = run.execute(extras)
    except SystemExit as stop:
        # This is how Lightning ends a training on SIGINT or SIGTERM.
        print("\ninterrupted: the same command with --resume continues the run", file=sys.stderr)
        raise SystemExit(130 if stop.code else 143) from None
    if run.probability is not None:
        print(f"\n{table(solution)}\n", *verdict(solution), sep="\n")
        print(f"\nEvent {run.event!r}\n{describe_probability(run.probability)}")
        print(f"\nSaved in {options.out}")
