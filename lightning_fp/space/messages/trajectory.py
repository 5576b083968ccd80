"""One object's path as its ephemeris gives it. Times are seconds after `ORIGIN`, in EME2000."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from lightning_fp.arrays import IndexArray, MatrixArray, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.space.earth import EARTH_MU, EARTH_RADIUS
from lightning_fp.space.messages.blocks import Block, shown
from lightning_fp.space.messages.ephemeris import MOMENTS_MARK
from lightning_fp.space.messages.epochs import ORIGIN, Epoch, checked_system, seconds_of
from lightning_fp.space.messages.frames import conversion, frame_named, to_eme2000
from lightning_fp.space.messages.interpolation import Rule
from lightning_fp.space.messages.leap_seconds import past_the_table
from lightning_fp.space.messages.listings import Listing, listings_in
from lightning_fp.space.messages.message import check_centre, reading
from lightning_fp.space.messages.segments import Segment

SAME_TIME = 2e-6  # In seconds. Epochs are printed to a microsecond at best.
# In rad of the orbit, about 15 minutes in a low one. No rule bridges a longer step.
_LONGEST_STEP = 1.0
_LOWEST, _HIGHEST = 0.9 * EARTH_RADIUS, 2e9  # In m. Beyond these, the unit is not km.


@dataclass(frozen=True, eq=False)
class Arc:
    """Records that may be interpolated together, from `start` to `stop`."""

    times: VectorArray
    records: MatrixArray
    start: float
    stop: float
    rule: Rule
    # The place of its segment in the file.
    segment: int

    def states(self, times: VectorArray) -> MatrixArray:
        return self.rule(self.times, self.records, times)

    def doubt(self, time: float) -> float:
        """In m, how far the file's rule is from one of a higher order."""
        size = self.rule.size + 1 if self.rule.is_hermite else max(self.rule.size // 2 + 1, 3)
        when = np.array([time])
        gap = Rule(True, size)(self.times, self.records, when) - self.states(when)
        return float(np.linalg.norm(gap[0, :3]))


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`arcs` are in order and do not overlap. Covariances stay in the file until needed."""

    path: Path
    name: str
    identifier: str
    arcs: list[Arc]
    notes: list[str]

    @cached_property
    def spans(self) -> list[tuple[float, float]]:
        """The stretches of time without a gap."""
        found = [(self.arcs[0].start, self.arcs[0].stop)]
        for arc in self.arcs[1:]:
            joins = arc.start - found[-1][1] < SAME_TIME
            found.append((found.pop()[0] if joins else arc.start, arc.stop))
        return found

    def _owners(self, times: VectorArray) -> IndexArray:
        return np.searchsorted([arc.start - SAME_TIME / 4 for arc in self.arcs[1:]], times, "right")

    def arc_at(self, time: float) -> Arc:
        return self.arcs[self._owners(np.array([time]))[0]]

    def states(self, times: VectorArray) -> MatrixArray:
        """At times within the `spans`. Where two arcs meet, the later one counts."""
        found, owners = np.empty((len(times), 6)), self._owners(times)
        for index in np.unique(owners):
            found[owners == index] = self.arcs[index].states(times[owners == index])
        return found


def date_of(time: float) -> str:
    return ORIGIN.texts("UTC", [time])[0]


def frame_of(name: str, meta: Block, time: float) -> MatrixArray:
    """To EME2000, from a frame that REF_FRAME_EPOCH may freeze."""
    if name in ("TOD", "TEME") and "REF_FRAME_EPOCH" in meta:
        time = Epoch.parse(meta.text("REF_FRAME_EPOCH"), meta.text("TIME_SYSTEM")).seconds
    return conversion(name, "EME2000", ORIGIN.later(time))


def _arcs(listing: Listing, segment: int) -> Iterator[Arc]:
    meta, system = listing.meta, checked_system(listing.meta.text("TIME_SYSTEM"))
    check_centre(meta, False)
    if not listing.dates:
        return
    times, frame = seconds_of(listing.dates, system), frame_named(meta.text("REF_FRAME"))
    if len(back := np.flatnonzero(np.diff(times) < -SAME_TIME)):
        raise InputError(f"its records go back in time at {shown(listing.dates[back[0] + 1])}")

    def limit(key: str, default: float) -> float:
        return Epoch.parse(meta.text(key), system).seconds if key in meta else default

    start, stop = limit("USEABLE_START_TIME", times[0]), limit("USEABLE_STOP_TIME", times[-1])
    if frame in ("TOD", "TEME") and "REF_FRAME_EPOCH" in meta:
        states = listing.states @ frame_of(frame, meta, 0.0).T
    else:
        states = to_eme2000(frame, times, listing.states)
    distances = np.linalg.norm(states[:, :3], axis=1)
    if not _LOWEST < distances.min() <= distances.max() < _HIGHEST:
        row = np.argmax((distances <= _LOWEST) | (distances >= _HIGHEST))
        raise InputError(
            f"at {shown(listing.dates[row])} it is {distances[row] / 1e3:.6g} km from the Earth's "
            "centre: states must be in km and km/s"
        )
    # A time that is listed twice marks a burn.
    steps, paces = np.diff(times), np.sqrt(EARTH_MU / distances**3)
    cuts = (steps < SAME_TIME) | (steps * np.maximum(paces[1:], paces[:-1]) > _LONGEST_STEP)
    for rows in np.split(np.arange(len(times)), np.flatnonzero(cuts) + 1):
        ends = max(start, times[rows[0]]), min(stop, times[rows[-1]])
        if ends[1] - ends[0] > SAME_TIME:
            yield Arc(times[rows], states[rows], *ends, Rule.named_in(meta), segment)


def _trajectory(path: Path, listings: dict[int, Listing], notes: list[str]) -> Trajectory:
    arcs: list[Arc] = []
    found = (arc for segment, one in listings.items() for arc in _arcs(one, segment))
    for arc in sorted(found, key=lambda arc: arc.start):
        if arcs and (arc.stop <= arcs[-1].stop or arc.start - arcs[-1].start < SAME_TIME):
            notes.append(
                f"Segment {arc.segment + 1} is not used where an earlier one has its times."
            )
            arc = replace(arc, start=arcs[-1].stop)
        if arc.stop - arc.start > SAME_TIME:
            arcs[-1:] = [*(replace(one, stop=min(one.stop, arc.start)) for one in arcs[-1:]), arc]
    if not arcs:
        raise TooSparse("it has no two useable states that are close enough to interpolate")
    meta = next(iter(listings.values())).meta
    name = meta.label("OBJECT_NAME") if "OBJECT_NAME" in meta else path.stem
    whole = Trajectory(path, name, meta.label("OBJECT_ID"), arcs, notes)
    gaps = [(date_of(before[1]), date_of(after[0])) for before, after in pairwise(whole.spans)]
    for start, end in gaps[:1]:
        more = f", and in {len(gaps) - 1} more gaps" * (len(gaps) > 1)
        notes.append(
            f"It has no useable states from {start} to {end}{more}, so nothing is found then."
        )
    for listing in listings.values():
        own = [arc for arc in arcs if listings[arc.segment] is listing]
        key = "USEABLE_STOP_TIME" if "USEABLE_STOP_TIME" in listing.meta else "STOP_TIME"
        with contextlib.suppress(InputError):
            due = Epoch.parse(listing.meta.text(key), listing.meta.text("TIME_SYSTEM")).seconds
            is_last = own and own[-1] is arcs[-1]
            if is_last and due - own[-1].stop > 2 * np.diff(own[-1].times).max():
                notes.append(
                    f"It may be cut short: it ends at {date_of(own[-1].stop)}, before its {key}."
                )
    notes += past_the_table(date_of(arcs[-1].stop))
    return whole


class TooSparse(InputError):
    """An ephemeris that can only be flown."""


@lru_cache(maxsize=4)
def _listed(path: Path, _version: tuple[int, int]) -> tuple[list[Listing], list[str]]:
    with reading(path) as text:
        listings, notes = listings_in(text)
    moments = "It holds the moments of a density, which lie inside the orbit."
    return listings, notes + [moments] * (MOMENTS_MARK in text[:5000])


def listings_of(path: Path) -> tuple[list[Listing], list[str]]:
    """The last few files are kept, for as long as they do not change."""
    known = path.stat() if path.is_file() else None
    return _listed(path, (known.st_mtime_ns, known.st_size) if known else (0, 0))


def read_trajectories(path: str | Path) -> list[Trajectory]:
    """One for each object of an OEM, an OCM or Starlink's ephemeris."""
    (listings, notes), objects = listings_of(path := Path(path)), dict[str, dict[int, Listing]]()
    try:
        for segment, listing in enumerate(listings):
            objects.setdefault(Segment(listing.meta).identity, {})[segment] = listing
        if not objects:
            raise InputError("it has no segment")
        with np.errstate(over="ignore", invalid="ignore"):
            return [_trajectory(path, own, [*notes]) for own in objects.values()]
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
