"""The table of leap seconds: ERFA's own, extended by the IERS's and by a user's newer one."""

import datetime
import os
import re
from functools import cache
from pathlib import Path

import erfa
import numpy as np
from astropy_iers_data import IERS_LEAP_SECOND_FILE

from lightning_fp.errors import InputError
from lightning_fp.storage.files import read_text

# Names a newer table. It is in the environment so that workers and DDP's ranks have it too.
TABLE_VARIABLE = "LIGHTNING_FP_LEAP_SECONDS"
_MAX_TABLE_BYTES = 2**20  # Real tables have some kilobytes.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EXPIRY = re.compile(r"(?i)expires on:?\s*(\d+)\s+([a-z]{3})[a-z]*\s+(\d{4})")
_NTP_EXPIRY = re.compile(r"(?m)^#@\s*(\d+)")


def _ntp_date(seconds: str) -> datetime.date:
    return datetime.date(1900, 1, 1) + datetime.timedelta(seconds=int(seconds))


def _row(words: list[str]) -> tuple[int, int, float]:
    """Year, month and TAI − UTC, from a line of Leap_Second.dat or of leap-seconds.list."""
    if len(words) == 5:
        return int(words[3]), int(words[2]), float(words[4])
    seconds, ahead = words
    return _ntp_date(seconds).year, _ntp_date(seconds).month, float(ahead)


@cache
def _loaded(path: str) -> datetime.date:
    """Adds the file's leap seconds to ERFA's, and returns the day on which the file expires."""
    text = read_text(Path(path), _MAX_TABLE_BYTES, fallback="latin-1")
    lines = (line.partition("#")[0].split() for line in text.splitlines())
    try:
        rows = [_row(words) for words in lines if words]
        if found := _NTP_EXPIRY.search(text):
            expiry = _ntp_date(found[1])
        elif found := _EXPIRY.search(text):
            month = _MONTHS.index(found[2].lower()) + 1
            expiry = datetime.date(int(found[3]), month, int(found[1]))
        if not (rows and found):
            raise ValueError("it lacks its rows, or the line that says when it expires")
        erfa.leap_seconds.update(np.array(rows, dtype=erfa.dt_eraLEAPSECOND))
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{path} is no table of leap seconds, such as the IERS's Leap_Second.dat or "
            f"leap-seconds.list: {error}"
        ) from None
    return expiry


def load_leap_seconds() -> datetime.date:
    """Gives ERFA every table that there is, and returns the day up to which they hold."""
    paths = filter(None, [IERS_LEAP_SECOND_FILE, os.environ.get(TABLE_VARIABLE)])
    return max(*map(_loaded, paths), erfa.leap_seconds.expires.date())


def use_table(path: str | None) -> None:
    """For this process and those that it starts."""
    if path:
        _loaded(absolute := str(Path(path).absolute()))
        os.environ[TABLE_VARIABLE] = absolute


def past_the_table(utc_date: str) -> list[str]:
    """A note, if a leap second that is not known here could come before that date."""
    if utc_date[:10] <= (expiry := load_leap_seconds().isoformat()):
        return []
    return [
        f"Leap seconds are known only up to {expiry}, and {utc_date[:10]} is later. One that is "
        "missing shifts a time by 1 s. Upgrade astropy-iers-data, or give a newer table with "
        f"--leap-seconds ({TABLE_VARIABLE})."
    ]
