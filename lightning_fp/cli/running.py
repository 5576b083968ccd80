"""`lightning-fp run` and `propagate`."""

import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from lightning_fp.cli.values import dynamics
from lightning_fp.support.cases import find_config
from lightning_fp.support.errors import TERMINATED, InputError


def _require_out(options: Namespace) -> None:
    if not (options.out or options.print_config):
        raise InputError("give the run folder with --out")


def run(options: Namespace) -> None:
    find_config(options.case)
    _require_out(options)
    _carry_out(options.case, options)


def _carry_out(source: Any, options: Namespace) -> None:
    # Imported here, so that a wrong name is reported before Lightning loads.
    from lightning_fp.pipeline.folder import RunFolder
    from lightning_fp.pipeline.run import Run
    from lightning_fp.pipeline.settings import Settings
    from lightning_fp.reporting.closing import closing_text
    from lightning_fp.reporting.verdict import require_all_held
    from lightning_fp.simulation.survey import Survey

    source = source() if callable(source) else source
    survey = source if isinstance(source, Survey) else None
    budget = {"accuracy": options.accuracy, "max_time": options.max_time}
    flags = [
        *options.overrides,
        *(f"--{key}={value}" for key, value in budget.items() if value is not None),
    ]
    earlier = RunFolder(options.out).earlier_training() if options.resume and options.out else None
    settings = Settings(
        survey.problem if survey else source,
        flags=flags,
        overlays=options.config,
        earlier=earlier,
        recipe=getattr(options, "recipe", None),
        paper_batches=getattr(options, "paper_batches", False),
    )
    if options.print_config:
        print(settings.as_yaml(), end="")
        return
    job = Run(settings.plan(), options.out, options.resume)
    if survey:
        job.plan.data.survey = survey
    try:
        outcome = job.execute()
    except SystemExit as stop:
        # This is how Lightning ends a training on SIGINT or SIGTERM.
        print("\ninterrupted: the same command with --resume continues the run", file=sys.stderr)
        raise SystemExit(TERMINATED if stop.code == TERMINATED else 130) from None
    except OSError as error:
        raise OSError(f"{error}. Once that is mended, --resume continues the run") from None
    if job.leads:
        print(closing_text(outcome, Path(options.out)))
        if options.strict:
            require_all_held(outcome.solution)


def propagate(options: Namespace) -> None:
    _require_out(options)
    from lightning_fp.messages.request import read_request

    own = (
        "ballistic_coefficient radiation_coefficient thrust uncertain_coefficients "
        "repair_covariance step oem_moments select"
    )
    request = read_request(
        options.message,
        options.duration,
        options.object,
        **dynamics(options),
        **{name: getattr(options, name) for name in own.split()},
    )
    # Imported here, so that a flaw in the message is reported before Lightning loads.
    from lightning_fp.satellites.left_out import problem_to_run
    from lightning_fp.simulation.survey import Survey
    from lightning_fp.support.beside import Beside

    # The orbit is flown while Lightning loads.
    with Beside({"survey": lambda: Survey(problem_to_run(request))}) as beside:
        _carry_out(partial(beside.result, "survey"), options)
