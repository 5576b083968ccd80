"""`lightning-fp run`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from lightning_fp.cases import find_config
from lightning_fp.errors import InputError


def require_out(options: Namespace) -> None:
    if not (options.out or options.print_config):
        raise InputError("give the run folder with --out")


def main(options: Namespace) -> None:
    find_config(options.case)
    require_out(options)
    carry_out(options.case, options)


def carry_out(source: Any, options: Namespace) -> None:
    # Imported here, so that a wrong name is reported before Lightning loads.
    from lightning_fp.oem import OEM_FILE
    from lightning_fp.pipeline.run import Run
    from lightning_fp.pipeline.settings import Settings
    from lightning_fp.report import REPORT_FILE
    from lightning_fp.summary import describe_probability, main_event, table, verdict

    settings = Settings(source, flags=options.overrides, overlays=options.config)
    if options.print_config:
        print(settings.as_yaml(), end="")
        return
    run = Run(settings, options.out, options.resume)
    try:
        solution = run.execute()
    except SystemExit as stop:
        # This is how Lightning ends a training on SIGINT or SIGTERM.
        print("\ninterrupted: the same command with --resume continues the run", file=sys.stderr)
        raise SystemExit(130 if stop.code else 143) from None
    except OSError as error:
        raise OSError(f"{error}. Once that is mended, --resume continues the run") from None
    if run.leads:
        event = main_event(solution)
        print(f"\n{table(solution)}\n", *verdict(solution), sep="\n")
        if solution.setting.ephemeris is not None:
            print("", *solution.setting.model, sep="\n")
        print(f"\nEvent {event!r}")
        print(describe_probability(solution.probability(event, solution.horizon)))
        print(f"\nReport: {Path(options.out) / REPORT_FILE}")
        if solution.setting.ephemeris is not None:
            print(f"Ephemeris: {Path(options.out) / OEM_FILE}")
