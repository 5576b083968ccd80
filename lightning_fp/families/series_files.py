"""Observed series from a CSV file, as people and spreadsheets save it."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lightning_fp.arrays import Array
from lightning_fp.errors import InputError, brief
from lightning_fp.storage.files import read_text

_MOST_BYTES = 2**28  # Some ten million observations.
_TIME_NAMES, _SERIES_NAMES = ("t", "time"), ("series", "id")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_MISSING = {"", "na", "nan", "n/a", "#n/a", "null", "none", "-"}
# A minus sign or a dash, and the spaces that word processors put in.
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " "})
# 1,234 is a thousand in one country and about one in another.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

Row = tuple[int, list[str]]


def _is_numbers(line: str) -> bool:
    return all(map(_NUMBER.fullmatch, re.findall(r'[^\s,;"]+', line)))


def _rows(path: Path) -> tuple[list[Row], str]:
    """Those that are not empty, with their lines' numbers, and the delimiter."""
    text = read_text(path, _MOST_BYTES, "cp1252").translate(_PLAIN)
    lines = io.StringIO(text, newline=None).read().split("\n")
    full = [(i, line) for i, line in enumerate(lines, 1) if line.strip(' \t,;"')]
    kept = [(i, line) for i, line in full if not line.lstrip().startswith("#")]
    if kept and _is_numbers(kept[0][1]) and (place := full.index(kept[0])):
        # NumPy's savetxt writes the names as a comment.
        i, line = full[place - 1]
        kept.insert(0, (i, line.lstrip("# ")))
    if kept and (stated := re.fullmatch(r'"?sep=(.)"?\s*', kept[0][1])):
        delimiter, kept = stated[1], kept[1:]
    else:
        delimiter = next((one for one in "\t;," if kept and one in kept[0][1].strip()), " ")
    try:
        cells = csv.reader((line for _, line in kept), delimiter=delimiter, skipinitialspace=True)
        rows = [
            (i, [cell.strip() for cell in row]) for (i, _), row in zip(kept, cells, strict=True)
        ]
    except (csv.Error, ValueError):
        raise InputError(f"{path} is not a CSV file, or has a quotation mark left open") from None
    if len(rows) < 2:
        raise InputError(f"{path} needs a line of names, and a line for each observation")
    return rows, delimiter


def _column(header: list[str], names: Sequence[str], path: Path) -> int | None:
    """A name in the same case comes before one in another, since a state may be called T."""
    for fold in (str, str.casefold):
        found = [i for i, cell in enumerate(header) if fold(cell) in map(fold, names)]
        if len(found) > 1:
            raise InputError(f"{path} has {len(found)} columns named {' or '.join(names)}")
        if found:
            return found[0]
    return None


def _named(header: list[str], name: str, path: Path) -> int:
    if (found := _column(header, [name], path)) is None:
        raise InputError(f"{path} has no column {brief(name)}: it has {brief(', '.join(header))}")
    return found


def _numbers(rows: list[Row], columns: list[int], header: list[str], path: Path) -> Array:
    cells = [row[column] for _, row in rows for column in columns]
    commas = [cell for cell in cells if "," in cell]
    if commas and (
        any("." in cell for cell in cells) or all(map(_MAYBE_THOUSANDS.fullmatch, commas))
    ):
        raise InputError(
            f"in {path}, the comma of {brief(commas[0])} may separate thousands or decimals: save "
            "the numbers with one kind of decimal mark, and without separators"
        )
    plain = [cell.replace(",", ".") for cell in cells]
    for place, cell in enumerate(plain):
        if not _NUMBER.fullmatch(cell):
            line, name = rows[place // len(columns)][0], header[columns[place % len(columns)]]
            if cell.casefold() in _MISSING:
                raise InputError(
                    f"line {line} of {path} has a missing value for {brief(name)}. Remove such "
                    "lines, and start a new series after any gap that is longer than the horizon"
                )
            raise InputError(
                f"line {line} of {path} has {brief(cells[place])} for {brief(name)}, which is no "
                "number. A date must be counted as a number, in the SDE's unit of time"
            )
    return np.array(plain, dtype=np.float64).reshape(len(rows), len(columns))


def read_series(
    path: str | Path,
    names: Sequence[str],
    time: str | None = None,
    states: Sequence[str] | None = None,
    series: str | None = None,
) -> tuple[list[Array], list[Array]]:
    """The states and the times of each series, in the file's own order.

    `names` are those of the state's coordinates. The other arguments name columns.
    """
    path = Path(path)
    ((_, header), *rows), delimiter = _rows(path)
    while not header[-1]:
        header.pop()
    if all(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in header):
        raise InputError(f"the first line of {path} must name its columns, as in t,{names[0]}")
    for line, row in rows:
        if any(row[len(header) :]):
            hint = ". With decimal commas, separate the cells by semicolons" * (delimiter == ",")
            raise InputError(
                f"line {line} of {path} has more cells than there are names. The first line must "
                f"name the columns, with no title above it{hint}"
            )
        if delimiter == " " and sum(map(bool, row)) < len(header):
            raise InputError(
                f"line {line} of {path} has a missing value, and spaces do not show in which column"
            )
        row += [""] * (len(header) - len(row))
    clock = _named(header, time, path) if time else _column(header, _TIME_NAMES, path)
    if clock is None:
        raise InputError(f"{path} has no column t or time: name the one with the times (--time)")
    label = _named(header, series, path) if series else _column(header, _SERIES_NAMES, path)
    columns = _state_columns(header, names, states, [clock, label], path)
    if len({clock, label, *columns}) < len(columns) + 2:
        raise InputError(
            f"one column of {path} would be read twice: name the times (--time) and the state "
            f"(--states). It has {brief(', '.join(header))}"
        )
    values = _numbers(rows, [clock, *columns], header, path)
    groups: dict[str, list[int]] = {}
    for place, (line, row) in enumerate(rows):
        if label is not None and not row[label]:
            raise InputError(f"line {line} of {path} does not say which series it belongs to")
        groups.setdefault("" if label is None else row[label], []).append(place)
    if len(groups) == len(rows) > 1 and label is not None:
        raise InputError(
            f"the column {brief(header[label])} of {path} makes each line a series of its own: "
            "rename it if it only counts the lines"
        )
    each = [values[places] for places in groups.values()]
    return [one[:, 1:] for one in each], [one[:, 0] for one in each]


def _state_columns(
    header: list[str],
    names: Sequence[str],
    given: Sequence[str] | None,
    taken: list[int | None],
    path: Path,
) -> list[int]:
    """By the names that were given, or the state's own. A lone column needs no name."""
    if given is not None and len(given) != len(names):
        raise InputError(f"the state has {len(names)} coordinates, and {len(given)} are named")
    if given is not None or all(_column(header, [name], path) is not None for name in names):
        return [_named(header, name, path) for name in given or names]
    others = [i for i, cell in enumerate(header) if cell and i not in taken]
    if len(others) == len(names) == 1:
        return others
    raise InputError(
        f"{path} has no columns named {', '.join(names)}: name those of the state in its order "
        f"(--states). It has {brief(', '.join(header))}"
    )
