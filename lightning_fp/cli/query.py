"""`lightning-fp probability` and `report`."""

import json
import re
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import lightning_fp
from lightning_fp.bounds.probability import Probability
from lightning_fp.errors import BoundFailure, BoundWarning, InputError
from lightning_fp.events.specs import SHAPES, event_from
from lightning_fp.inputs.arguments import count
from lightning_fp.inputs.durations import seconds_in
from lightning_fp.reporting.outcome import Outcome
from lightning_fp.reporting.summary import describe_probability
from lightning_fp.reporting.verdict import require_all_held
from lightning_fp.runtime.progress import showing_progress
from lightning_fp.solution.corrections import UNCORRECTED
from lightning_fp.solution.loading import load, load_solution
from lightning_fp.solution.solution import Solution

_MOST_TIMES = 10_000  # Beyond this, a flag is taken as a slip.
_NUMBER = re.compile(r"[^\s\[\],]+")


def _numbers(text: str | None, flag: str) -> Any:
    """A number or nested lists of them. JSON, but with any of Python's spellings of a float."""

    def as_json(match: re.Match[str]) -> str:
        word = match[0].lower()
        if word in ("null", "none"):
            return "null"
        return json.dumps(int(word) if word.isdigit() else float(word))

    try:
        return text and json.loads(_NUMBER.sub(as_json, text))
    except ValueError:
        raise InputError(
            f"--{flag} must be a number or a list such as [1,2.5], not {text!r}"
        ) from None


def probability(options: Namespace) -> None:
    keys = dict.fromkeys([*(key for pair in SHAPES for key in pair), "coordinates"])
    spec = {key: _numbers(getattr(options, key), key) for key in keys}
    event = event_from({**spec, "complement": options.complement})
    solution, times = load_solution(options.run), _numbers(options.time, "time")
    if options.times is not None:
        size = count(options.times, "--times", 2, _MOST_TIMES)
        times = np.linspace(solution.reduction.sound_from, solution.horizon, size)
    since: float | None = None
    names = "cells", "tolerance", "partition", "samples", "relative_error"
    effort = {key: getattr(options, key) for key in names}
    if options.max_time is not None:
        effort["max_time"] = seconds_in(options.max_time, "--max-time")
    if options.problem is not None:
        # By its public name, since reading a config loads Lightning and no other query should.
        effort["problem"] = lightning_fp.load_problem(options.problem)
    effort = {key: value for key, value in effort.items() if value is not None}
    with warnings.catch_warnings(action="ignore", category=BoundWarning):
        # The answer says it.
        if options.ever is None:
            effort["simulate"] = not options.no_simulation
            results = solution.probabilities(event, times, cartesian=options.cartesian, **effort)
        else:
            if unused := [key for key in names[:-1] if key in effort]:
                raise InputError(f"--{unused[0]} is for one time, not for --ever")
            span = _numbers(options.ever or None, "ever")
            results = [solution.first_passage(event, span, cartesian=options.cartesian, **effort)]
            since = span[0] if np.size(span) == 2 else solution.start
    if options.json:
        plain = [result.as_dict() for result in results]
        print(json.dumps(plain if np.ndim(times) else plain[0], indent=2))
    else:
        _print(results, solution.findings.void, since)
    if options.strict:
        require_all_held(solution)
        if any(result.reached is False for result in results):
            raise BoundFailure("--strict: the relative error was not reached")


def _parts(result: Probability) -> list[str]:
    """Of a first passage: which bound is met first, and by the end of each quarter of the span."""
    if result.void:
        return []
    parts = {f"{name} is met first": one for name, one in result.by_bound.items()}
    parts |= {f"by t = {one.time:.6g}": one for one in result.by_time[3:-1:4]}
    return [
        f"  {name}: {describe_probability(one).partition(': ')[2]}" for name, one in parts.items()
    ]


def _print(results: list[Probability], void: str | None, since: float | None) -> None:
    assumed = (f"Assumes that {text}." for one in results for text in one.assumptions)
    notes = (note for one in results for note in one.notes if note not in (void, UNCORRECTED))
    remarks = dict.fromkeys([*assumed, *(f"Note: {note}." for note in notes)])
    lines = [*(describe_probability(one, since) for one in results), *_parts(results[0]), *remarks]
    print(*[f"{void}."] * bool(void), *lines, sep="\n")


def report(options: Namespace) -> None:
    # Imported here, since a query need not wait for matplotlib.
    from lightning_fp.reporting.family_report import write_family_report
    from lightning_fp.reporting.report import write_report

    run = Path(options.run)
    solution, folder = load(run), run.parent if run.is_file() else run
    if not isinstance(solution, Solution):
        print(write_family_report(solution, folder))
        return
    with showing_progress(True):
        print(write_report(Outcome(solution), folder))
