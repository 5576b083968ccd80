"""Many CDMs at once, grouped by event."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lightning_fp.errors import InputError, cause_of
from lightning_fp.runtime.progress import track
from lightning_fp.runtime.worker import in_processes
from lightning_fp.space.conjunctions.collision import Collision
from lightning_fp.space.messages.conjunction import count_of
from lightning_fp.space.messages.epochs import Epoch

# In seconds. Updates move an event's time by less, and the next pass comes much later.
_SAME_EVENT = 900.0
# Such as UNKNOWN, TBD, 0 or 99999. A name cannot stand in, since all of a body's debris shares one.
_PLACEHOLDER = re.compile(r"[^1-9]*|0*9{5,}")

# A file, and the number of one of its messages if it has several.
Entry = tuple[Path, int | None]


@dataclass(frozen=True)
class Row:
    """A file's result, or the cause of there being none."""

    file: str
    result: Collision | None = None
    error: str | None = None


def files_in(paths: Sequence[str]) -> list[Path]:
    """A folder stands for the files in it that are not hidden."""
    files: list[Path] = []
    for path in map(Path, paths):
        inner = (one for one in path.glob("*") if not (one.name.startswith(".") or one.is_dir()))
        files += sorted(inner) if path.is_dir() else [path]
    if not files:
        raise InputError(f"there is no file in {', '.join(paths)}")
    return list(dict.fromkeys(files))


def _row(assess: Callable[..., Collision], entry: Entry) -> Row:
    path, select = entry
    name = str(path) if select is None else f"{path} #{select}"
    try:
        with warnings.catch_warnings(action="ignore"):
            return Row(name, assess(path, select=select))
    except Exception as error:
        return Row(name, error=cause_of(error).removeprefix(f"{path}: "))


def _objects_of(result: Collision, row: Row) -> frozenset[str]:
    """What a message shares with its updates, which hide it. A placeholder identifies nothing."""
    if any(map(_PLACEHOLDER.fullmatch, result.identifiers)):
        return frozenset([row.file])
    return frozenset(one.lstrip("0") for one in result.identifiers)


def screen(assess: Callable[..., Collision], files: list[Path]) -> list[list[Row]]:
    """The events by their time, each with its latest message first. Bad files come last."""
    entries: list[Entry] = []
    for path in files:
        size = count_of(path)
        entries += [(path, number if size > 1 else None) for number in range(1, size + 1)]
    assessed = in_processes(partial(_row, assess), entries, picklable=True)
    rows = list(track(assessed, "Messages", len(entries)))
    solved = [(row.result, row) for row in rows if row.result]
    events: list[list[tuple[Collision, Row]]] = []
    latest: dict[frozenset[str], tuple[Epoch, int]] = {}
    for result, row in sorted(solved, key=lambda one: one[0].tca):
        key = _objects_of(result, row)
        when = Epoch.parse(result.tca, "UTC")
        same = key in latest and when.seconds_after(latest[key][0]) < _SAME_EVENT
        latest[key] = when, latest[key][1] if same else len(events)
        events += [[]] * (not same)
        events[latest[key][1]].append((result, row))
    for event in events:
        event.sort(key=lambda one: one[0].created or "", reverse=True)
    failed = [[row] for row in rows if not row.result]
    return [[row for _, row in event] for event in events] + failed
