"""Starlink's ephemeris, in the Modified ITC format, as the blocks of an OEM.

Each record is a date, a state in km and km/s in J2000, and a lower triangle of 21 numbers.
"""

import re

from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import AXES, Block, shown, triangle_keys
from lightning_fp.space.messages.epochs import Epoch
from lightning_fp.space.messages.syntax import Parsed

_DATE = re.compile(r"(\d{4})(\d{3})(\d\d)(\d\d)(\d\d(?:\.\d*)?)", re.ASCII)
_FIRST_RECORD = re.compile(r"(?<![^\r\n])[ \t]*\d{13}(\.\d*)?([ \t]+[-+.\deEdD]+){6}", re.ASCII)
_STOP = re.compile(r"(?i)ephemeris_stop:\s*(\S+[ T]\d\d:\d\d:[\d.]+)")
_FRAMES = {
    "UVW": "RTN",
    "RTN": "RTN",
    "RSW": "RTN",
    "RIC": "RTN",
    "EME2000": "EME2000",
    "J2000": "EME2000",
}
_WORDS = 1 + 6 + 21  # A record is an epoch, a state and the lower triangle of a covariance.


def is_starlink(text: str) -> bool:
    return bool(_FIRST_RECORD.search(text[:2000])) or "ephemeris_start:" in text[:2000].lower()


def parse_starlink(text: str) -> Parsed:
    if not (first := _FIRST_RECORD.search(text)):
        raise InputError("the ephemeris has no record such as 2026124060000.000 X Y Z VX VY VZ")
    head, words = text[: first.start()], text[first.start() :].strip("\x1a\0 \t\r\n").split()
    if (axes := "".join(head.upper().split()[-1:])) not in _FRAMES:
        raise InputError(f"the head must end in the covariance's frame, UVW, not {shown(axes)}")
    blocks = [Block("HEADER"), meta := Block("SEGMENT")]
    for key, value in ("CENTER_NAME", "EARTH"), ("REF_FRAME", "EME2000"), ("TIME_SYSTEM", "UTC"):
        meta.add(key, value)
    for start in range(0, len(words), _WORDS):
        date, *numbers = words[start : start + _WORDS]
        if not (parts := _DATE.fullmatch(date)) or len(numbers) < _WORDS - 1:
            raise InputError(
                f"it is cut short or has no covariance near {shown(date)}: each record needs a "
                "date, 6 numbers of the state and 21 of the covariance"
            )
        epoch = "{}-{}T{}:{}:{}".format(*parts.groups())
        blocks += [
            Block.of("STATEVECTOR", ["EPOCH", *AXES], [epoch, *numbers[:6]]),
            Block.of(
                "COVARIANCEMATRIX",
                ["EPOCH", "COV_REF_FRAME", *triangle_keys(AXES)],
                [epoch, _FRAMES[axes], *numbers[6:]],
            ),
        ]
    stop = _STOP.search(head)
    if stop and Epoch.parse(stop[1], "UTC").seconds_after(Epoch.parse(epoch, "UTC")) > 1:
        raise InputError(f"it is cut short: its records end before ephemeris_stop, {stop[1]}")
    return "OEM", blocks
