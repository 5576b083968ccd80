"""A screening as a table, as CSV and as JSON."""

import json
from collections import Counter
from collections.abc import Iterator

from lightning_fp.plain import PlainDict
from lightning_fp.space.conjunctions.screening import OUTSIDE, Screening, omissions
from lightning_fp.space.messages.blocks import printable
from lightning_fp.space.reports.collision_text import aligned, flags_of, records_as_csv

HEADER = [
    *("No.", "Verdict", "P", "Lower", "Upper", "TCA (UTC)", "Miss m", "R m", "T m", "N m"),
    *("Speed m/s", "Objects", "Notes"),
]
_CSV_COLUMNS = (
    "number object1 object2 id1 id2 file1 file2 tca miss_distance miss_r miss_t miss_n "
    "relative_speed estimate lower upper verdict threshold reached method probability_2d "
    "applies_2d max_probability diluted radius radius_source notes error path_error current"
)


def summary(found: Screening) -> str:
    volume = " × ".join(f"{side:g}" for side in found.volume)
    counts = Counter(one.verdict for one in found if one.current)
    outside = sum(OUTSIDE in one.notes for one in found)
    lines = [f"{found.objects:,} objects were screened."]
    lines.append(f"Approaches within {volume} m: {len(found) - outside:,}.")
    lines += [f"Outside that, and not cleared: {outside:,}."] * bool(outside)
    if superseded := sum(not one.current for one in found):
        lines.append(f"From superseded ephemerides, and not counted next: {superseded:,}.")
    for one in found[:1]:
        lines.append(
            f"Of those, {counts['above']} above the threshold of {one.threshold:g} and "
            f"{counts['undecided']} undecided, for a radius of {one.radius:g} m from "
            f"{one.radius_source}."
        )
    if found.failures:
        lines.append(f"Files NOT screened: {len(found.failures):,}.")
    if found.unscreened:
        lines.append(f"Files NOT screened for all of our time: {len(found.unscreened):,}.")
    return " ".join(lines)


def cells(found: Screening) -> Iterator[list[str]]:
    for number, one in enumerate(found, 1):
        yield [
            str(number),
            one.verdict,
            *(f"{value:.2e}" for value in (one.estimate, one.lower, one.upper)),
            one.tca[:23],
            *(f"{round(value)}" for value in (one.miss_distance, *(one.miss_rtn or ()))),
            f"{one.relative_speed:.5g}",
            " / ".join(one.names),
            flags_of(one),
        ]


def remarks(found: Screening) -> list[str]:
    alike: dict[str, list[str]] = {}
    for name, notes in found.cautions.items():
        alike.setdefault(" ".join(notes), []).append(name)
    return [
        f"{names[0]}{f' and {len(names) - 1:,} more' * (len(names) > 1)}: {note}"
        for note, names in alike.items()
    ]


def as_table(found: Screening) -> str:
    table = [aligned(HEADER, cells(found))] * bool(found)
    return "\n".join(
        [*map(printable, omissions(found)), *table, *map(printable, remarks(found)), summary(found)]
    )


def _rows(found: Screening) -> list[PlainDict]:
    return [{"number": i, **one.as_dict(), "error": None} for i, one in enumerate(found, 1)]


def _left_out(found: Screening) -> list[PlainDict]:
    return [
        {"number": None, "files": [name], "verdict": "undecided", "error": f"NOT SCREENED: {cause}"}
        for name, cause in (*found.failures.items(), *found.unscreened.items())
    ]


def as_json(found: Screening) -> str:
    """What was not screened comes first, so that nobody takes the rows for the whole."""
    return json.dumps(_left_out(found) + _rows(found), indent=2) + "\n"


def as_csv(found: Screening) -> str:
    return records_as_csv(_rows(found) + _left_out(found), _CSV_COLUMNS)
