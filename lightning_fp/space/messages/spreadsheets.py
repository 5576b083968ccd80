"""Numbers and dates as a spreadsheet saves them, put back into the standard's form.

A cell that has two readings gets the one that the file's other cells show, or it is refused.
"""

import re
from collections.abc import Iterable
from functools import cached_property

from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import NUMBER, shown, with_plain_minus

_OTHER_MARK = {",": ".", ".": ","}
_MARK_NAMES = {",": "comma", ".": "point"}
# Spaces and apostrophes can only group thousands.
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ \xa0\u2009\u202f'’]\d{3})+([.,]\d*)?", re.ASCII)
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+([ED][+-]?\d+)?", re.ASCII | re.IGNORECASE)
# 1,234 or 1.234.567, without the other mark to tell what this one is.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*", re.ASCII)
_BOTH_MARKS = re.compile(_GROUPED.pattern + r"(?!\1)[.,]\d+", re.ASCII)
_DATE_AND_TIME = re.compile(
    r"(?P<date>.+?)(?:T|,?\s+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d*)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?:Z|UTC|\+00:?00)?"
)
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)")
_YEAR_LAST = re.compile(r"(?P<first>\d\d?)([-/.]) ?(?P<second>\d\d?)\2 ?(?P<year>\d{4})")
_MONTH_IN_WORDS = (
    re.compile(r"(?P<day>\d\d?)[-. ]+(?P<month>[A-Z]{3,})[-., ]+(?P<year>\d{4})"),
    re.compile(r"(?P<month>[A-Z]{3,})[. ]+(?P<day>\d\d?)[, ]+(?P<year>\d{4})"),
)
_MONTHS = (
    *("JANUARY", "FEBRUARY", "MARCH", "APRIL", "MAY", "JUNE", "JULY", "AUGUST"),
    *("SEPTEMBER", "OCTOBER", "NOVEMBER", "DECEMBER"),
)
_DATE_REMEDY = "Write it as 2026-03-01T12:00:00.000, or use the file as it was downloaded"


def catalogue_number(cell: str) -> str:
    """Without the groups or the decimals that a spreadsheet gives a whole number."""
    if re.fullmatch(r"\d{1,3}(\W\d{3})+", cell):
        return re.sub(r"\W", "", cell)
    return found[1] if (found := re.fullmatch(r"(\d+)[.,]0+", cell)) else cell


class Sheet:
    """The cells of one file, which share a spreadsheet's habits."""

    def __init__(self, cells: Iterable[str]) -> None:
        self._cells = {with_plain_minus(cell) for cell in set(cells)}

    @cached_property
    def _grouping_marks(self) -> set[str]:
        return {found[1] for cell in self._cells if (found := _BOTH_MARKS.fullmatch(cell))}

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """There may be both, since a spreadsheet leaves alone what it takes for text."""
        certain = (_DECIMAL.fullmatch(cell) for cell in self._cells if not _GROUPED.fullmatch(cell))
        beside_groups = {_OTHER_MARK[mark] for mark in self._grouping_marks}
        return {found[1] for found in certain if found} | beside_groups

    def number(self, key: str, cell: str) -> str:
        """With a decimal point and no groups. A cell that is no number stays as it is."""
        text = with_plain_minus(cell)
        if _SPACED.fullmatch(text):
            return re.sub(r"[^\d.,+-]", "", text).replace(",", ".")
        if found := _BOTH_MARKS.fullmatch(text):
            return text.replace(found[1], "").replace(",", ".")
        if found := _GROUPED.fullmatch(text):
            return self._with_one_kind_of_mark(key, text, found[1])
        return (
            text.replace(",", ".") if _DECIMAL.fullmatch(text) or NUMBER.fullmatch(text) else cell
        )

    def _with_one_kind_of_mark(self, key: str, text: str, mark: str) -> str:
        groups = mark in self._grouping_marks
        if text.count(mark) > 1:
            if groups:
                return text.replace(mark, "")
            raise InputError(
                f"{key} = {shown(text)} is ambiguous: a spreadsheet may have taken its decimal "
                f"{_MARK_NAMES[mark]} for a thousands separator, and lost its place. Use the file "
                "as it was downloaded, or save it without thousands separators"
            )
        if groups and mark not in self._decimal_marks:
            return text.replace(mark, "")
        if not groups and mark == ("," if "," in self._decimal_marks else "."):
            return text.replace(mark, ".")
        raise InputError(
            f"{key} = {shown(text)} is ambiguous: its {_MARK_NAMES[mark]} may mark decimals or "
            f"thousands. Write {text.replace(mark, '.')}0 or {text.replace(mark, '')}"
        )

    @cached_property
    def _day_places(self) -> set[str]:
        """Which of the two numbers before a year is somewhere too large for a month."""
        dates = [found for cell in self._cells if (found := _YEAR_LAST.match(cell))]
        return {
            place
            for date in dates
            for place in ("first", "second")
            if int(date[place]) > len(_MONTHS)
        }

    def date(self, key: str, cell: str, needs_seconds: bool) -> str:
        """As 2026-03-01T12:00:00.5. What has another form is left for `Epoch` to read or refuse."""
        parts = _DATE_AND_TIME.fullmatch(with_plain_minus(cell).upper())
        if not parts:
            if _YEAR_LAST.fullmatch(cell) or re.fullmatch(r"[\d.,:/-]+", cell):
                raise InputError(
                    f"{key} = {shown(cell)} lacks its date or its time of day, which a "
                    f"spreadsheet may have dropped. {_DATE_REMEDY}"
                )
            return cell
        if needs_seconds and not parts["second"]:
            raise InputError(
                f"{key} = {shown(cell)} lacks its seconds, which a spreadsheet may have dropped. "
                f"{_DATE_REMEDY}"
            )
        hour = int(parts["hour"])
        if parts["half"]:
            if not 1 <= hour <= 12:
                return cell
            hour = hour % 12 + 12 * (parts["half"] == "PM")
        seconds = (parts["second"] or "00").replace(",", ".")
        return f"{self._day(key, parts['date'])}T{hour:02}:{parts['minute']}:{seconds}"

    def _day(self, key: str, text: str) -> str:
        if found := _YEAR_FIRST.fullmatch(text):
            return f"{found['year']}-{found['month']:0>2}-{found['day']:0>2}"
        if found := _YEAR_LAST.fullmatch(text):
            day, month = found["first"], found["second"]
            # No country puts the month first between points.
            places = {"first"} if found[2] == "." or int(day) == int(month) else self._day_places
            if len(places) != 1:
                raise InputError(
                    f"{key} = {shown(text)} is ambiguous: the file does not show whether the day "
                    f"or the month comes first. {_DATE_REMEDY}"
                )
            if places == {"second"}:
                day, month = month, day
            return f"{found['year']}-{month:0>2}-{day:0>2}"
        for found in filter(None, (form.fullmatch(text) for form in _MONTH_IN_WORDS)):
            for number, name in enumerate(_MONTHS, 1):
                if name.startswith(found["month"]):
                    return f"{found['year']}-{number:02}-{found['day']:0>2}"
        if re.fullmatch(r"\d\d?[-/.]\w+[-/.]\d\d", text):
            raise InputError(
                f"{key} = {shown(text)} is ambiguous: its year has two digits. {_DATE_REMEDY}"
            )
        return text
