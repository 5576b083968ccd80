"""Several ephemerides of one object, and which of them is current."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lightning_fp.space.conjunctions.close_approaches import common_spans
from lightning_fp.space.conjunctions.collision import Collision
from lightning_fp.space.conjunctions.two_paths import TwoPaths
from lightning_fp.space.messages.trajectory import Interval, Trajectory, date_of

SEVERAL_ISSUES = "There are several ephemerides of"


def are_one_object(first: Trajectory, second: Trajectory) -> bool:
    """Whether one is a copy of the other, or they have one identity and their orbits do not cross."""
    if first.identity is None or first.identity != second.identity:
        ours, theirs = first.arcs[0], second.arcs[0]
        is_copy = np.array_equal(ours.times, theirs.times) and np.array_equal(
            ours.records, theirs.records
        )
        return is_copy and (first.name, first.identifier) == (second.name, second.identifier)
    paths = TwoPaths([first, second], 0.0, None)
    return all(paths.is_slow(start) for start, _ in common_spans(first, second)[:1])


@dataclass(frozen=True)
class Issue:
    """What is kept of an ephemeris once it has been screened."""

    file: str
    name: str
    identity: tuple[str, str] | None
    created: float | None
    spans: list[Interval]

    @classmethod
    def of(cls, one: Trajectory) -> "Issue":
        return cls(str(one.path), one.name, one.identity, one.created, one.spans)

    def is_newer_than(self, other: "Issue") -> bool:
        if self.created is None or other.created is None:
            return False
        return self.created > other.created

    def __str__(self) -> str:
        written = "no date" if self.created is None else f"written {date_of(self.created)[:19]}"
        return f"{self.file} ({written})"


def marked(result: Collision, time: float, own: Issue, issues: Sequence[Issue]) -> Collision:
    """With a note if others of the object's `issues` cover that time too."""
    rivals = [one for one in issues if one is not own and any(a <= time <= b for a, b in one.spans)]
    if not rivals:
        return result
    newer = [one for one in rivals if one.is_newer_than(own)]
    if newer:
        standing = f"is SUPERSEDED by {max(newer, key=lambda one: one.created or 0.0)}"
    elif all(own.is_newer_than(one) for one in rivals):
        standing = "is the current one"
    else:
        standing = "may be the current one: their dates do not say"
    note = f"{SEVERAL_ISSUES} {own.name}. This row's is {own}, which {standing}."
    return replace(result, current=result.current and not newer, notes=[*result.notes, note])
