"""A CDM as a whole: both objects, the hard body, and what its originator found."""

import contextlib
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_fp.messages.blocks import NUMBER, Block, shown
from lightning_fp.messages.contents import messages_in, parse
from lightning_fp.messages.epochs import Epoch
from lightning_fp.messages.frames import conversion, local_axes
from lightning_fp.messages.message import Message, message_in, reading
from lightning_fp.support.errors import InputError

_METRES = {"": 1.0, "m": 1.0, "km": 1e3, "m/s": 1.0, "m/sec": 1.0, "km/s": 1e3, "km/sec": 1e3}
_VALUE = re.compile(r"(.*?)\s*\[?\s*((?:k?m)(?:/s(?:ec)?)?)?\s*\]?", re.IGNORECASE)
_DCP = "Density Forecast Uncertainty", "Sensitivity Vector RTN Pos", "Sensitivity Vector RTN Vel"


def _commented(block: Block, name: str, size: int) -> Any:
    """The numbers of a line such as `COMMENT HBR = 10 [m]` in SI units, or None without one."""
    found = set()
    for comment, _ in block.fields.get("COMMENT", []):
        key, equals, text = comment.lstrip("= \t").partition("=")
        if not equals or key.upper().split() != name.upper().split():
            continue
        parts = _VALUE.fullmatch(" ".join(text.split())[:200])
        words = parts[1].replace(",", " ").split() if parts else []
        if not parts or len(words) != size or not all(map(NUMBER.fullmatch, words)):
            wanted = "a number" if size == 1 else f"{size} numbers"
            raise InputError(f"COMMENT {name} must be {wanted}, not {shown(text.strip())}")
        unit = _METRES[(parts[2] or "").lower()]
        found.add(tuple(unit * float(word.upper().replace("D", "E")) for word in words))
    if len(found) > 1:
        raise InputError(f"COMMENT {name} is given twice, with different values")
    return np.array(found.pop()) if found else None


@dataclass(frozen=True)
class Conjunction:
    """Both objects are at the stated time of closest approach, in the first one's frame."""

    objects: tuple[Message, Message]
    header: Block

    @property
    def notes(self) -> list[str]:
        return [
            f"Object {i}: {note}" for i, one in enumerate(self.objects, 1) for note in one.notes
        ]

    @property
    def identifiers(self) -> tuple[str, ...]:
        """The catalogue's, since debris often has no international one."""
        keys = "OBJECT_DESIGNATOR", "INTERNATIONAL_DESIGNATOR"
        return tuple(one.segment.label(*keys) for one in self.objects)

    @property
    def position_only(self) -> list[int]:
        """The objects, counted from 1, whose covariance lacks the velocity."""
        return [i for i, one in enumerate(self.objects, 1) if not one.covariance[3:, 3:].any()]

    @property
    def created(self) -> str | None:
        with contextlib.suppress(InputError):
            return Epoch.parse(self.header.text("CREATION_DATE"), "UTC").texts("UTC", [0.0])[0]
        return None

    @property
    def probability(self) -> float | None:
        with contextlib.suppress(InputError):
            if 0 <= (value := self.header.number("COLLISION_PROBABILITY", "")) <= 1:
                return value
        return None

    def radius(self) -> tuple[float, str]:
        """The combined hard-body radius in m, and where it comes from."""
        segments = [one.segment for one in self.objects]
        combined, *own = (_commented(block, "HBR", 1) for block in [self.header, *segments])
        given = [combined] if combined is not None else [one for one in own if one is not None]
        if given:
            if not all(0 < float(one[0]) < math.inf for one in given):
                raise InputError("COMMENT HBR is no positive radius")
            each = " of each object, added" * (len(given) > 1)
            return float(np.sum(given)), f"the message's COMMENT HBR{each}"
        areas = [
            block.number("AREA_PC", "m**2") if block.text("AREA_PC", "NAN") != "NAN" else 0.0
            for block in segments
        ]
        if min(areas) <= 0:
            raise InputError("it has no COMMENT HBR, nor a positive AREA_PC for both objects")
        return sum(math.sqrt(area / math.pi) for area in areas), "the objects' areas, AREA_PC"

    def atmosphere(self) -> list[Any] | None:
        """How far one standard deviation of the air's density moves each state, (6,) each."""
        errors = [density_error_of(one) for one in self.objects]
        return [error[1] for error in errors if error] if all(errors) else None


def density_error_of(message: Message) -> tuple[float, Any] | None:
    """From COMMENT DCP: the air's relative σ, and how far that moves the state, (6,)."""
    sizes = zip(_DCP, (1, 3, 3), strict=True)
    deviation, *parts = (_commented(message.segment, f"DCP {name}", size) for name, size in sizes)
    if deviation is None or any(part is None for part in parts):
        return None
    if not np.isfinite(shift := np.concatenate(parts) * deviation).all():
        raise InputError("the numbers of COMMENT DCP are too large")
    return float(deviation[0]), local_axes("RTN", message.state) @ shift


def kind_of(path: str | Path) -> str:
    """That of its first message, such as CDM. Every ephemeris counts as an OEM."""
    with reading(path) as text:
        return parse(text, 1)[0]


def count_of(path: str | Path) -> int:
    """The messages in a file. One that cannot be read counts as one, which will say why."""
    with contextlib.suppress(InputError, OSError), reading(path) as text:
        return max(len(messages_in(text)), 1)
    return 1


def read_conjunction(
    path: str | Path, repair_covariance: bool = False, select: int | None = None
) -> Conjunction:
    with reading(path) as text:
        kind, blocks = parse(text, select)
        if kind in ("OPM", "OEM"):
            raise InputError(
                "it holds one object, and no conjunction: give a CDM, or just two such files"
            )
        objects = []
        for number in (1, 2):
            try:
                objects.append(message_in(kind, blocks, number, repair_covariance, True))
            except InputError as error:
                raise InputError(f"object {number}: " * (kind == "CDM") + str(error)) from None
        first, second = objects
        turn = conversion(second.frame, first.frame, Epoch.parse(first.epoch, first.time_system))
        state, covariance = turn @ second.state, turn @ second.covariance @ turn.T
        second = replace(second, frame=first.frame, state=state, covariance=covariance)
        return Conjunction((first, second), blocks[0])
