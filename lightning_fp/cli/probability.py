"""`lightning-fp probability`."""

import json
import re
from argparse import Namespace
from typing import Any

import numpy as np

from lightning_fp.arguments import count
from lightning_fp.errors import InputError
from lightning_fp.problems.event_specs import SHAPES, event_from
from lightning_fp.solution import load
from lightning_fp.summary import describe_probability

_MOST_TIMES = 10_000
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


def main(options: Namespace) -> None:
    keys = dict.fromkeys([*(key for pair in SHAPES for key in pair), "coordinates"])
    spec = {key: _numbers(getattr(options, key), key) for key in keys}
    event = event_from({**spec, "complement": options.complement})
    solution, times = load(options.run), _numbers(options.time, "time")
    if options.times is not None:
        times = np.linspace(0, solution.horizon, count(options.times, "--times", 2, _MOST_TIMES))
    effort = {key: getattr(options, key) for key in ("cells", "tolerance", "partition", "samples")}
    effort = {key: value for key, value in effort.items() if value is not None}
    results = solution.probabilities(event, times, cartesian=options.cartesian, **effort)
    if options.json:
        plain = [result.as_dict() for result in results]
        print(json.dumps(plain if np.ndim(times) else plain[0], indent=2))
        return
    for result in results:
        print(describe_probability(result))
    for line in dict.fromkeys(
        f"Assumes that {text}." for one in results for text in one.assumptions
    ):
        print(line)
    for note in dict.fromkeys(note for result in results for note in result.notes):
        print(f"Note: {note}.")
