"""CDMs as flat records, which is how Space-Track and TraCSS serve them in JSON and CSV."""

import contextlib
import csv
import io
import json
import re

from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import NUMBER, Block
from lightning_fp.space.messages.conventions import QUANTITIES, split_comment
from lightning_fp.space.messages.spreadsheets import Sheet, catalogue_number
from lightning_fp.space.messages.syntax import PASSED_OVER, Parsed

# Keys with their values, in order and with any repeats.
Record = list[tuple[str, str]]
# The key in the header of a message from a CSV, whose numbers a spreadsheet may have rounded.
FROM_CSV = "from CSV"

_OWNER = re.compile(r"SAT([12])_(.+)")
_HEADINGS = re.compile(r"""(?i)(?:^|[,;\t])["' ]*(SAT_?1_\w+|MEAN_MOTION)["' ]*([,;\t])""")
_NOTHING = {"", "NULL", "NONE", "N/A"}
_LABEL = re.compile(r".*(NAME|DESIGNATOR|_ID|_VERS|_UNIT)")
_COVARIANCE = re.compile(r"SAT[12]_C[RTN](DOT)?_[RTN](DOT)?")
# The numbers that reach a result. A flaw in any other stops nothing.
_USED_NUMBER = re.compile(
    rf"{_COVARIANCE.pattern}|(SAT[12]_)?(COMMENT_)?([XYZ](_DOT)?|MASS|\w*AREA\w*|THRUST_\w+|C(DRG|SRP)_\w+"
    rf"|{'|'.join(QUANTITIES)})"
)
# How a spreadsheet shows, and then saves, a number that it was given with an exponent.
_THREE_DIGITS = re.compile(r"-?\d\.\d\dE[+-]\d\d")


class _Pairs(list[tuple[str, object]]):
    """A JSON object. A dict would keep the last of two equal keys without a word."""


def _text(value: object) -> str:
    if isinstance(value, list):
        return " ".join(map(_text, value))
    return "" if value is None else str(value).strip()


def _records_in(value: object) -> list[Record]:
    if isinstance(value, _Pairs):
        names = [key.strip().upper() for key, _ in value]
        if any(name.startswith(("SAT", "TCA", "MEAN_MOTION", "TLE_")) for name in names):
            return [[(name, _text(item)) for name, (_, item) in zip(names, value, strict=True)]]
        value = [item for _, item in value]
    return [one for item in value for one in _records_in(item)] if isinstance(value, list) else []


def json_records(text: str) -> list[Record]:
    try:
        # Numbers stay text, since their digits tell how they were rounded.
        found = _records_in(
            json.loads(text, object_pairs_hook=_Pairs, parse_float=str, parse_int=str)
        )
    except (ValueError, RecursionError) as error:
        raise InputError(f"the JSON is not well formed, or is cut short: {error}") from None
    if not found:
        raise InputError("the JSON holds no CDM: no record has keys such as TCA and SAT1_X")
    return found


def csv_records(text: str) -> list[Record]:
    """Empty if no line near the top has the headings."""
    lines = io.StringIO(text, newline=None).readlines()
    for start, line in enumerate(lines[:20]):
        if heading := _HEADINGS.search(line):
            try:
                table = csv.reader(lines[start:], delimiter=heading[2], skipinitialspace=True)
                names, *rows = (row for row in table if any(map(str.strip, row)))
            except csv.Error as error:
                raise InputError(f"the CSV is not well formed: {error}") from None
            if not rows:
                raise InputError("the CSV has headings, and no row under them")
            names = [name.strip().upper() for name in names]
            while not names[-1]:
                names.pop()
            return [_row(names, row, heading[2]) for row in rows]
    return []


def _row(names: list[str], row: list[str], delimiter: str) -> Record:
    splits_cells = delimiter == "," and len(row) > len(names)
    record = list(zip(names, map(str.strip, row), strict=False))
    if len(row) < len(names) or any(map(str.strip, row[len(names) :])):
        hint = ": a cell with a comma, such as a decimal one, needs quotes" * splits_cells
        record.append(("", f"its row has {len(row)} cells under {len(names)} headings{hint}"))
    return record


def _with_fraction(date: str, milliseconds: str) -> str:
    """Space-Track's dates have whole seconds, and the rest in a field of its own."""
    whole, _, fraction = date.removesuffix("Z").partition(".")
    if not milliseconds.strip("0") or fraction.strip("0"):
        return date
    if not milliseconds.isdecimal():
        raise InputError(f"TCA_FRACTION must be whole milliseconds, not {milliseconds[:20]!r}")
    return f"{whole}.{milliseconds.zfill(3)}"


def _in_standard_form(key: str, cell: str, sheet: Sheet) -> str:
    if key.endswith("OBJECT_DESIGNATOR"):
        return catalogue_number(cell)
    if _LABEL.fullmatch(key):
        return cell
    if key == "TCA":
        return sheet.date(key, cell, needs_seconds=True)
    if _USED_NUMBER.fullmatch(key):
        return sheet.number(key, cell)
    with contextlib.suppress(InputError):
        return sheet.number(key, cell)
    return cell


def _rounding_note(record: Record) -> str:
    entries = [cell for key, cell in record if _COVARIANCE.fullmatch(key) and "E" in cell.upper()]
    if not (entries and all(map(_THREE_DIGITS.fullmatch, entries))):
        return ""
    return (
        f"The covariance has entries of three digits, such as {entries[0]}, as a spreadsheet "
        "rounds them. That can change the probability greatly: use the file as it was downloaded."
    )


def parse_record(record: Record, sheet: Sheet, is_csv: bool = False) -> Parsed:
    values = {key: value for key, value in record if value.upper() not in _NOTHING}
    if "" in values:
        raise InputError(values[""])
    if "MEAN_MOTION" in values or "TLE_LINE1" in values:
        return "OMM", []
    if any(key.startswith("SAT_1_") for key in values):
        raise InputError(
            "it is Space-Track's public summary of a conjunction (cdm_public), which has no states "
            "and no covariances: download the whole CDM"
        )
    record = [(key, _in_standard_form(key, cell, sheet)) for key, cell in record]
    blocks = [Block("HEADER"), Block("SEGMENT"), Block("SEGMENT")]
    blocks[0].add(PASSED_OVER, _rounding_note(record))
    blocks[0].add(FROM_CSV, "YES" * is_csv)
    for key, value in record:
        if value.upper() in _NOTHING or key.endswith("_UNIT"):
            continue
        owner, unit = _OWNER.fullmatch(key), values.get(f"{key}_UNIT", "")
        block, name = (blocks[int(owner[1])], owner[2]) if owner else (blocks[0], key)
        if (bare := name.removeprefix("COMMENT_")) in QUANTITIES:
            # The value may be the whole comment, as in "Exclusion Volume Radius = 5 [m]".
            number = split_comment(value)[1] or value
            number += f" [{unit}]" * bool(unit and NUMBER.fullmatch(number.split()[-1]))
            block.add(*((name, number) if name == bare else ("COMMENT", f"{bare} = {number}")))
        elif name.startswith("COMMENT"):
            block.add("COMMENT", value)
        else:
            if key == "TCA":
                value = _with_fraction(value, values.get("TCA_FRACTION", ""))
            if key == "CREATION_DATE":
                try:
                    value = sheet.date(key, value, needs_seconds=False)
                except InputError as error:
                    block.add(PASSED_OVER, f"{error}. Until then it counts as the oldest message.")
            block.add(name, value, unit)
    for place in (1, 2):
        if "OBJECT" not in blocks[place]:
            blocks[place].add("OBJECT", f"OBJECT{place}")
    return "CDM", blocks
