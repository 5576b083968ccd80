"""What a user asks of a message: for how long, and under which forces."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_fp.messages.ephemeris import Ephemeris
from lightning_fp.messages.message import Message, read_message
from lightning_fp.support.durations import Span, seconds_in
from lightning_fp.support.errors import InputError

FORCE_NAMES = ("two-body", "j2", "drag", "thrust", "noise")
MAX_HORIZON = 30 * 86400.0


def checked_horizon(seconds: float) -> float:
    if not 1 <= seconds <= MAX_HORIZON:
        raise InputError(f"the duration must lie between 1 s and {MAX_HORIZON / 86400:g} days")
    return seconds


def _force_names(forces: str | Sequence[str] | None, given: set[str]) -> set[str]:
    if forces is None:
        return {"j2", *given}
    text = forces if isinstance(forces, str) else ",".join(map(str, forces))
    words = re.sub(r"two[-_ ]?body", "two-body", text.lower())
    names = set(re.split(r"[\s,+]+", words.strip()))
    if unknown := sorted(names - set(FORCE_NAMES)):
        raise InputError(f"the force {unknown[0]!r} is not one of {', '.join(FORCE_NAMES)}")
    if unused := sorted(given - names):
        raise InputError(f"a value is given for {unused[0]}, which is not among the forces")
    return names


@dataclass(frozen=True)
class Request:
    """A value of None leaves its force out."""

    message: Message
    horizon: float
    ephemeris: Ephemeris
    oblate: bool
    ballistic_coefficient: float | None
    thrust: float | None
    noise: Any


def read_request(
    path: str | Path,
    duration: Span,
    object: int = 1,
    forces: str | Sequence[str] | None = None,
    ballistic_coefficient: float | None = None,
    thrust: float | None = None,
    noise: Any = None,
    repair_covariance: bool = False,
    step: Span | None = None,
    oem_moments: bool = False,
) -> Request:
    """The arguments are those of `propagate`."""
    horizon = checked_horizon(seconds_in(duration, "duration"))
    return request_for(
        read_message(path, object, repair_covariance),
        horizon,
        forces,
        ballistic_coefficient,
        thrust,
        noise,
        step,
        oem_moments,
    )


def request_for(
    message: Message,
    horizon: float,
    forces: str | Sequence[str] | None = None,
    ballistic_coefficient: float | None = None,
    thrust: float | None = None,
    noise: Any = None,
    step: Span | None = None,
    oem_moments: bool = False,
) -> Request:
    values = {"drag": ballistic_coefficient, "thrust": thrust, "noise": noise}
    names = _force_names(forces, {name for name, value in values.items() if value is not None})
    notes = message.notes + message.refuse_manoeuvres(horizon)
    if "noise" in names and noise is None:
        raise InputError("noise needs its strength in m/s^1.5: give --noise")
    for name, flag, read in (
        ("drag", "--ballistic-coefficient", message.ballistic_coefficient),
        ("thrust", "--thrust", message.thrust),
    ):
        if name in names and values[name] is None:
            try:
                values[name] = read()
            except InputError as error:
                raise InputError(f"{name} needs {flag}, since in the message {error}") from None
    labels = message.epoch, message.time_system, message.frame, message.name, message.identifier
    ephemeris = Ephemeris(
        *labels, None if step is None else seconds_in(step, "step"), notes, bool(oem_moments)
    )
    ephemeris.times(horizon)
    return Request(message, horizon, ephemeris, "j2" in names, *values.values())
