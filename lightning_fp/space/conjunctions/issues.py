"""Several ephemerides of one object, and which of them is current."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lightning_fp.arrays import VectorArray
from lightning_fp.space.conjunctions.collision import Collision
from lightning_fp.space.messages.trajectory import Interval, Trajectory, date_of

# How the note on an object with several ephemerides starts, and how it may end.
SEVERAL_ISSUES = "There are several ephemerides of"
CURRENT, UNDATED = "is the current one.", "may be the current one: their dates do not say."
# One object's angular momentum changes by less: as a share, by burns of some 100 m/s, and in rad/s,
# by J2 in the lowest orbit.
_BY_BURNS, _BY_PRECESSION = 0.02, 2e-6


def are_one_object(first: Trajectory, second: Trajectory) -> bool:
    """Whether one is a copy of the other, or they have one identity and the same orbit."""
    if first.identity is None or first.identity != second.identity:
        ours, theirs = first.arcs[0], second.arcs[0]
        is_copy = np.array_equal(ours.times, theirs.times) and np.array_equal(
            ours.records, theirs.records
        )
        return is_copy and (first.name, first.identifier) == (second.name, second.identifier)
    return Issue.of(first).has_orbit_of(Issue.of(second))


@dataclass(frozen=True, eq=False)
class Issue:
    """What is kept of an ephemeris once it has been screened."""

    file: str
    name: str
    identity: tuple[str, str] | None
    created: float | None
    spans: list[Interval]
    # Of a unit mass, at its start.
    momentum: VectorArray

    @classmethod
    def of(cls, one: Trajectory) -> "Issue":
        momentum = np.cross(*one.arcs[0].records[0].reshape(2, 3))
        return cls(str(one.path), one.name, one.identity, one.created, one.spans, momentum)

    def has_orbit_of(self, other: "Issue") -> bool:
        """Labels are not believed where two orbits are too far apart to be one object's."""
        allowed = _BY_BURNS + _BY_PRECESSION * abs(self.spans[0][0] - other.spans[0][0])
        change = np.linalg.norm(self.momentum - other.momentum) / np.linalg.norm(self.momentum)
        return bool(change <= allowed)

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
        standing = f"is SUPERSEDED by {max(newer, key=lambda one: one.created or 0.0)}."
    elif all(own.is_newer_than(one) for one in rivals):
        standing = CURRENT
    else:
        standing = UNDATED
    note = f"{SEVERAL_ISSUES} {own.name}. This row's is {own}, which {standing}"
    return replace(result, current=result.current and not newer, notes=[*result.notes, note])
