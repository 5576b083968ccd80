"""Instants in the CCSDS time systems, and the Earth's orientation. Nothing is downloaded."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, cast

import erfa
import numpy as np
from astropy_iers_data import IERS_A_FILE
from numpy.typing import ArrayLike

from lightning_fp.arrays import Array, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import shown
from lightning_fp.space.messages.leap_seconds import load_leap_seconds

TIME_SYSTEMS = ("UTC", "TAI", "TT", "GPS", "TDB", "UT1")
# In seconds, by the definitions of these time systems.
_AHEAD_OF_TAI = {"TAI": 0.0, "TT": erfa.TTMTAI, "GPS": -19.0}
_DATE = re.compile(
    r"(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))(?:T|\s+)(\d\d):(\d\d):(\d\d(?:\.\d*)?)Z?", re.ASCII
)


@contextlib.contextmanager
def _any_year() -> Iterator[None]:
    """ERFA doubts years whose leap seconds it cannot know yet. Its other warnings are errors."""
    load_leap_seconds()
    with warnings.catch_warnings():
        warnings.simplefilter("error", erfa.ErfaWarning)
        warnings.filterwarnings("ignore", ".*dubious year", erfa.ErfaWarning)
        yield


def checked_system(system: str) -> str:
    if system not in TIME_SYSTEMS:
        raise InputError(f"the time system {shown(system)} is not one of {', '.join(TIME_SYSTEMS)}")
    return system


@cache
def _orientations() -> Any:
    """Rows of the UTC date, UT1 − TAI in s, and the pole's x and y in rad, from IERS Bulletin A."""
    lines = Path(IERS_A_FILE).read_text(encoding="ascii").splitlines()
    columns = [(line[7:15], line[58:68], line[18:27], line[37:46]) for line in lines]
    days, ahead, x, y = np.array([row for row in columns if row[1].strip()], dtype=float).T
    # The bulletin's own steps count, since a newer table may have a leap second that it lacks.
    ahead = np.unwrap(ahead, period=1.0) - erfa.dat(*erfa.jd2cal(erfa.DJM0, days[0]))
    return np.stack([days, ahead, x * erfa.DAS2R, y * erfa.DAS2R], 1)


def pole_at(day: VectorArray | float) -> tuple[VectorArray, VectorArray]:
    """x and y in rad at modified Julian dates. Beyond the table they stand still."""
    days, _, x, y = _orientations().T
    return np.interp(day, days, x), np.interp(day, days, y)


def _ahead_of_tai(
    system: str, day: Array | float, fraction: VectorArray | float
) -> VectorArray | float:
    if system == "TDB":
        return erfa.TTMTAI + erfa.dtdb(day, fraction, 0.0, 0.0, 0.0, 0.0)
    if system == "UT1":
        return np.interp(day - erfa.DJM0 + fraction, *_orientations()[:, :2].T)
    return _AHEAD_OF_TAI[system]


@dataclass(frozen=True)
class Epoch:
    """A Julian date in TAI, in two parts."""

    day: float
    fraction: float

    @classmethod
    def parse(cls, text: str, system: str) -> "Epoch":
        """From 2026-03-01T12:00:00.5, or 2026-060T12:00:00.5 with the day of the year."""
        checked_system(system)
        # Outside the `try`, so that a flaw in the table is not taken for one in the date.
        load_leap_seconds()
        try:
            if not (parts := _DATE.fullmatch(text.upper())):
                raise ValueError
            year, month, day, of_year, hour, minute = (int(one or 1) for one in parts.groups()[:6])
            date = datetime.date(year, month, day) + datetime.timedelta(of_year - 1)
            if date.year != year:
                raise ValueError
            with _any_year():
                julian = erfa.dtf2d(system, *date.timetuple()[:3], hour, minute, float(parts[7]))
                if system == "UTC":
                    return cls(*map(float, erfa.utctai(*julian)))
        except (ValueError, OverflowError, erfa.ErfaWarning):
            leap = ": no leap second is known then, and --leap-seconds takes a newer table"
            raise InputError(
                f"{shown(text)} is not a date such as 2026-03-01T12:00:00"
                + leap * ("23:59:60" in text and system == "UTC")
            ) from None
        ahead = _ahead_of_tai(system, *julian) / erfa.DAYSEC
        return cls(float(julian[0]), float(julian[1] - ahead))

    def seconds_after(self, other: "Epoch") -> float:
        return ((self.day - other.day) + (self.fraction - other.fraction)) * erfa.DAYSEC

    def later(self, seconds: float) -> "Epoch":
        return Epoch(self.day, self.fraction + seconds / erfa.DAYSEC)

    def julian(self, system: str, seconds: ArrayLike = 0.0) -> tuple[float, VectorArray]:
        """The two-part date in a time system, some SI seconds later."""
        fraction = self.fraction + np.asarray(seconds) / erfa.DAYSEC
        if system == "UTC":
            with _any_year():
                return erfa.taiutc(self.day, fraction)
        return self.day, fraction + _ahead_of_tai(system, self.day, fraction) / erfa.DAYSEC

    def texts(self, system: str, seconds: VectorArray | list[float]) -> list[str]:
        with _any_year():
            dates = erfa.d2dtf(system, 6, *self.julian(system, seconds))
        return [
            "{:04}-{:02}-{:02}T{:02}:{:02}:{:02}.{:06}".format(year, month, day, *clock)
            for year, month, day, clock in zip(*dates, strict=True)
        ]

    @property
    def seconds(self) -> float:
        """After `ORIGIN`."""
        return self.seconds_after(ORIGIN)

    def pole(self) -> tuple[float, float]:
        """x and y, in rad. It fails where the Earth's orientation is not known."""
        days, day = _orientations()[:, 0], sum(self.julian("UTC")) - erfa.DJM0
        if not days[0] <= day <= days[-1]:
            years = erfa.jd2cal(erfa.DJM0, days[[0, -1]])[0]
            raise InputError(
                f"the Earth's orientation is known only from {years[0]} into {years[1]}: for a "
                "later epoch, upgrade the package astropy-iers-data"
            )
        x, y = pole_at(day)
        return float(x), float(y)


# The first of January 2025. For some years about it, float64 holds seconds to a few nanoseconds.
ORIGIN = Epoch(2460676.5, 0.0)


def seconds_of(dates: Sequence[str], system: str) -> VectorArray:
    """After `ORIGIN`. Dates that are all written alike are read together, which is far quicker."""
    if len(dates) > 2 and (fields := _calendar(dates)):
        with contextlib.suppress(erfa.ErfaWarning, erfa.ErfaError), _any_year():
            day, fraction = erfa.dtf2d(checked_system(system), *fields)
            if system == "UTC":
                day, fraction = erfa.utctai(day, fraction)
            ahead = 0.0 if system == "UTC" else _ahead_of_tai(system, day, fraction)
            return (day - ORIGIN.day) * erfa.DAYSEC + (fraction * erfa.DAYSEC - ahead)
    return np.array([Epoch.parse(date, system).seconds for date in dates])


def _calendar(dates: Sequence[str]) -> list[Array] | None:
    """Years, months, days, hours, minutes and seconds, if all have the layout of the first."""
    joined, first = "".join(dates), _DATE.fullmatch(dates[0])
    if not (first and joined.isascii() and set(map(len, dates)) == {len(dates[0])}):
        return None
    letters = np.frombuffer(joined.encode(), np.uint8).reshape(len(dates), -1)
    digits = letters - ord("0")
    if not np.where(digits[0] < 10, digits < 10, letters == letters[0]).all():
        return None

    def number(start: int, end: int) -> Array:
        return digits[:, start:end] @ 10.0 ** np.arange(end - start)[::-1]

    year, month, day, of_year, hour, minute = (
        number(*first.span(group)).astype(int) if first[group] else None for group in range(1, 7)
    )
    start, end = first.span(7)
    decimals = number(min(start + 3, end), end) / 10.0 ** (end - start - 3)
    seconds = number(start, start + 2) + decimals
    if of_year is not None:
        same_year, month, day, _ = erfa.jd2cal(erfa.DJM0, erfa.cal2jd(year, 1, 1)[1] + of_year - 1)
        if (same_year != year).any():
            return None
    return cast(list[Array], [year, month, day, hour, minute, seconds])
