"""`lightning-fp run`."""

import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from lightning_fp.errors import TERMINATED, InputError
from lightning_fp.storage.configs import find_config

if TYPE_CHECKING:
    from lightning_fp.simulation.pilot_run import PilotRun


def require_out(options: Namespace) -> None:
    if not (options.out or options.print_config):
        raise InputError("give the run folder with --out")


def run(options: Namespace) -> None:
    find_config(options.case)
    require_out(options)
    carry_out(options.case, options)


def carry_out(source: "str | Callable[[], PilotRun]", options: Namespace) -> None:
    # Imported here, so that a wrong name is reported before Lightning loads.
    from lightning_fp.pipeline.folder import RunFolder
    from lightning_fp.pipeline.run import Run
    from lightning_fp.pipeline.settings import Settings
    from lightning_fp.reporting.closing import closing_text
    from lightning_fp.reporting.verdict import require_all_held

    pilot = source() if callable(source) else None
    budget = {"accuracy": options.accuracy, "max_time": options.max_time}
    flags = [f"--{key}={value}" for key, value in budget.items() if value is not None]
    earlier = RunFolder(options.out).earlier_training() if options.resume and options.out else None
    settings = Settings(
        pilot.problem if pilot else str(source),
        flags=[*options.overrides, *flags],
        overlays=options.config,
        earlier=earlier,
        recipe=getattr(options, "recipe", None),
        paper_batches=getattr(options, "paper_batches", False),
    )
    if options.print_config:
        print(settings.as_yaml(), end="")
        return
    job = Run(settings.plan(), options.out, options.resume)
    if pilot:
        job.plan.data.pilot = pilot
    try:
        outcome = job.execute()
    except SystemExit as stop:
        # This is how Lightning ends a training on SIGINT or SIGTERM.
        print("\ninterrupted: the same command with --resume continues the run", file=sys.stderr)
        raise SystemExit(TERMINATED if stop.code == TERMINATED else 130) from None
    except OSError as error:
        raise OSError(f"{error}. Once that is mended, --resume continues the run") from None
    if job.leads:
        print(closing_text(outcome, Path(options.out), job.plan.problem.extension.files()))
        if options.strict:
            require_all_held(outcome.solution)
