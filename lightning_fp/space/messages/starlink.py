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
_FRAMES = dict.fromkeys(["UVW", "RTN", "RSW", "RIC"], "RTN")
_FRAMES |= dict.fromkeys(["EME2000", "J2000"], "EME2000")
WORDS = 1 + 6 + 21  # A record is an epoch, a state and the lower triangle of a covariance.


def is_starlink(text: str) -> bool:
    return bool(_FIRST_RECORD.search(text[:2000])) or "ephemeris_start:" in text[:2000].lower()


def starlink_records(text: str) -> tuple[Block, str, list[str], list[str]]:
    """The segment, the covariances' frame, each record's date, and all the records' words."""
    if not (first := _FIRST_RECORD.search(text)):
        raise InputError("the ephemeris has no record such as 2026124060000.000 X Y Z VX VY VZ")
    head, words = text[: first.start()], text[first.start() :].strip("\x1a\0 \t\r\n").split()
    if (axes := "".join(head.upper().split()[-1:])) not in _FRAMES:
        raise InputError(f"the head must end in the covariance's frame, UVW, not {shown(axes)}")
    meta, dates = Block("SEGMENT"), []
    for key, value in ("CENTER_NAME", "EARTH"), ("REF_FRAME", "EME2000"), ("TIME_SYSTEM", "UTC"):
        meta.add(key, value)
    for start, date in zip(range(0, len(words), WORDS), words[::WORDS], strict=True):
        if not (parts := _DATE.fullmatch(date)) or start + WORDS > len(words):
            raise InputError(
                f"it is cut short or has no covariance near {shown(date)}: each record needs a "
                "date, 6 numbers of the state and 21 of the covariance"
            )
        dates.append("{}-{}T{}:{}:{}".format(*parts.groups()))
    stop = _STOP.search(head)
    if stop and Epoch.parse(stop[1], "UTC").seconds_after(Epoch.parse(dates[-1], "UTC")) > 1:
        raise InputError(f"it is cut short: its records end before ephemeris_stop, {stop[1]}")
    return meta, _FRAMES[axes], dates, words


def starlink_covariance(axes: str, dates: list[str], words: list[str], row: int) -> Block:
    keys = ["EPOCH", "COV_REF_FRAME", *triangle_keys(AXES)]
    numbers = words[WORDS * row + 7 : WORDS * (row + 1)]
    return Block.of("COVARIANCEMATRIX", keys, [dates[row], axes, *numbers])


def parse_starlink(text: str) -> Parsed:
    meta, axes, dates, words = starlink_records(text)
    blocks = [Block("HEADER"), meta]
    for row, date in enumerate(dates):
        state = Block.of(
            "STATEVECTOR", ["EPOCH", *AXES], [date, *words[WORDS * row + 1 : WORDS * row + 7]]
        )
        blocks += [state, starlink_covariance(axes, dates, words, row)]
    return "OEM", blocks
