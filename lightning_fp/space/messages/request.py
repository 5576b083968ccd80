"""What a user asks of a message: for how long, under which forces, and with which burns."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from lightning_fp.arrays import MatrixArray
from lightning_fp.errors import InputError, ModelWarning
from lightning_fp.inputs.durations import Span, seconds_in
from lightning_fp.space.messages.burns import Burn, as_burns
from lightning_fp.space.messages.ephemeris import Ephemeris
from lightning_fp.space.messages.leap_seconds import past_the_table
from lightning_fp.space.messages.message import Message, read_message
from lightning_fp.space.messages.uncertainty import joint_covariance

FULL = ("geopotential", "sun", "moon", "tides", "relativity", "radiation", "nrlmsise")
FORCE_NAMES = ("two-body", "j2", "drag", "thrust", "noise", "full", *FULL)
_ALIASES = {"srp": "radiation"} | dict.fromkeys(["msis", "nrlmsise00", "nrlmsise-00"], "nrlmsise")
MAX_HORIZON = 30 * 86400.0  # The limit that the manual states.


def checked_horizon(seconds: float) -> float:
    if not 1 <= seconds <= MAX_HORIZON:
        raise InputError(f"the duration must lie between 1 s and {MAX_HORIZON / 86400:g} days")
    return seconds


def _force_names(forces: str | Sequence[str] | None, given: set[str]) -> set[str]:
    if forces is None:
        return {"j2", *given}
    text = forces if isinstance(forces, str) else ",".join(map(str, forces))
    words = re.sub(r"two[-_ ]?body", "two-body", text.lower())
    names = {_ALIASES.get(word, word) for word in re.split(r"[\s,+]+", words.strip())}
    if unknown := sorted(names - set(FORCE_NAMES)):
        raise InputError(f"the force {unknown[0]!r} is not one of {', '.join(FORCE_NAMES)}")
    acting = names | set([*FULL, *given] if "full" in names else ())
    if unused := sorted(given - acting - ({"drag"} if "nrlmsise" in acting else set())):
        raise InputError(f"a value is given for {unused[0]}, which is not among the forces")
    return names


@dataclass(frozen=True)
class Request:
    """A value of None leaves its force out. `covariance` has a row for each `uncertain` force."""

    message: Message
    horizon: float
    ephemeris: Ephemeris
    forces: set[str]
    ballistic_coefficient: float | None
    radiation_coefficient: float | None
    thrust: float | None
    noise: ArrayLike | None
    degree: int | None
    space_weather: str | None
    burns: list[Burn]
    covariance: MatrixArray
    uncertain: list[str]

    @property
    def oblate(self) -> bool:
        return "j2" in self.forces


def read_request(
    path: str | Path,
    duration: Span,
    object: int = 1,
    forces: str | Sequence[str] | None = None,
    *,
    repair_covariance: bool = False,
    select: int | None = None,
    **options: Any,
) -> Request:
    """The arguments are those of `propagate`."""
    horizon = checked_horizon(seconds_in(duration, "duration"))
    message = read_message(path, object, repair_covariance, select=select)
    return request_for(message, horizon, forces, **options)


def _value(
    message: Message, argument: str, force: str, named: bool, notes: list[str]
) -> float | None:
    """The message's. A force that only `full` asked for is left out without one."""
    try:
        return float(getattr(message, argument)())
    except InputError as error:
        need = f"{force} needs --{argument.replace('_', '-')}, since in the message {error}"
        if named:
            raise InputError(need) from None
        notes.append(f"A force is LEFT OUT: {need}.")
        warnings.warn(notes[-1], ModelWarning, 4)
        return None


def request_for(
    message: Message,
    horizon: float,
    forces: str | Sequence[str] | None = None,
    *,
    ballistic_coefficient: float | None = None,
    radiation_coefficient: float | None = None,
    thrust: float | None = None,
    noise: ArrayLike | None = None,
    degree: int | None = None,
    space_weather: str | Path | None = None,
    burns: Burn | Sequence[Burn] | None = None,
    burn_error: ArrayLike | None = None,
    uncertain_coefficients: bool = False,
    density_error: float | str | None = None,
    step: Span | None = None,
    oem_moments: bool = False,
) -> Request:
    values = {"drag": ballistic_coefficient, "radiation": radiation_coefficient, "thrust": thrust}
    others = {"noise": noise, "geopotential": degree, "nrlmsise": space_weather}
    given = {name for name, value in (values | others).items() if value is not None}
    named = _force_names(forces, given | ({"drag"} if density_error is not None else set()))
    names = named | set([*FULL, *given] if "full" in named else ())
    if "noise" in names and noise is None:
        raise InputError("noise needs its strength in m/s^1.5: give --noise")
    own = [burn.from_epoch(message.start) for burn in as_burns(burns, burn_error)]
    if late := [burn for burn in own if burn.span[0] >= horizon]:
        raise InputError(f"{late[0]!r} is not within the duration of {horizon:.10g} s")
    planned = as_burns(message.burns(horizon), burn_error) + own
    if burn_error is not None and not planned:
        raise InputError("--burn-error is given, and there is no burn within the duration")
    notes = message.notes + message.refuse_manoeuvres(horizon, planned)
    first, last = message.start.texts("UTC", [0.0, horizon])
    if not past_the_table(first) and (unknown := past_the_table(last)):
        notes += unknown
        warnings.warn(unknown[0], ModelWarning, 3)
    for name, argument, kinds in (
        ("drag", "ballistic_coefficient", {"drag", "nrlmsise"}),
        ("radiation", "radiation_coefficient", {"radiation"}),
        ("thrust", "thrust", {"thrust"}),
    ):
        if kinds & names and values[name] is None:
            values[name] = _value(message, argument, name, bool(kinds & named), notes)
        elif values[name] == 0 and kinds & set(FULL) & names:
            values[name] = None
    acting = {name: value for name in ("drag", "radiation") if (value := values[name])}
    covariance, uncertain, more = joint_covariance(
        message, acting, uncertain_coefficients, density_error
    )
    labels = message.epoch, message.time_system, message.frame, message.name, message.identifier
    spacing = None if step is None else seconds_in(step, "step")
    ephemeris = Ephemeris(*labels, spacing, notes + more, bool(oem_moments))
    ephemeris.times(horizon)
    return Request(
        message,
        horizon,
        ephemeris,
        names,
        values["drag"],
        values["radiation"],
        values["thrust"],
        noise,
        degree,
        None if space_weather is None else str(space_weather),
        planned,
        covariance,
        uncertain,
    )
