"""`lightning-fp run`."""

import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from lightning_fp.cases import find_config
from lightning_fp.errors import BoundWarning, InputError


def require_out(options: Namespace) -> None:
    if not (options.out or options.print_config):
        raise InputError("give the run folder with --out")


def main(options: Namespace) -> None:
    find_config(options.case)
    require_out(options)
    carry_out(options.case, options)


def carry_out(source: Any, options: Namespace) -> None:
    # Imported here, so that a wrong name is reported before Lightning loads.
    from lightning_fp.pipeline.run import Run
    from lightning_fp.pipeline.settings import Settings
    from lightning_fp.verdict import require_all_held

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
        _summarise(solution, Path(options.out))
        if options.strict:
            require_all_held(solution)


def _summarise(solution: Any, out: Path) -> None:
    from lightning_fp.oem import OEM_FILE
    from lightning_fp.report import REPORT_FILE
    from lightning_fp.summary import describe_probability, main_event, rows_over_time, table
    from lightning_fp.verdict import verdict

    if rows_over_time(solution) and not solution.findings.void:
        print(f"\n{table(solution)}")
    print("", *verdict(solution), sep="\n")
    if solution.setting.ephemeris is not None:
        print("", *solution.setting.model, sep="\n")
    print(f"\nEvent {(event := main_event(solution))!r}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundWarning)
        print(describe_probability(solution.probability(event, solution.horizon)), end="\n\n")
    for label, path in (("Report", out / REPORT_FILE), ("Ephemeris", out / OEM_FILE)):
        if path.exists():
            print(f"{label}: {path}")
