"""`screen`: every close approach among many ephemerides."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

import numpy as np

from lightning_fp.errors import InputError, LightningFPError, ModelWarning, brief, cause_of
from lightning_fp.inputs.arguments import as_array
from lightning_fp.inputs.durations import Span
from lightning_fp.runtime.progress import track
from lightning_fp.runtime.worker import in_processes
from lightning_fp.space.conjunctions.close_approaches import (
    Approach,
    Chords,
    approaches_in,
    common_spans,
)
from lightning_fp.space.conjunctions.collision import Collision
from lightning_fp.space.conjunctions.from_ephemerides import assessed
from lightning_fp.space.conjunctions.integral import NEGLIGIBLE
from lightning_fp.space.conjunctions.many_messages import files_in
from lightning_fp.space.conjunctions.message_assessment import of_message
from lightning_fp.space.conjunctions.question import Question
from lightning_fp.space.messages.frames import local_axes
from lightning_fp.space.messages.trajectory import Trajectory, date_of, read_trajectories

Paths = str | Path | Sequence[str | Path]
# In m. The radius suits a large satellite beside a small one.
USUAL_RADIUS, USUAL_VOLUME = 20.0, 10_000.0
_LARGEST_VOLUME = 1e6  # Beyond this, a volume is taken as a slip.
# What a figure needs takes up to a megabyte, so it is kept only from this probability on.
_WORTH_A_FIGURE = 1e-8


class Screening(list[Collision]):
    """A list of the conjunctions, with the largest upper end of the probability first.

    >>> found = lfp.screen("examples/fleet/ours.oem", "examples/fleet/others", volume=500)
    >>> found[0].verdict, found.failures
    ('above', {})

    Attributes:
        failures: For each file that was not screened, the cause.
        cautions: For each file that was screened with a reservation, such as a gap, the sentences.
        objects: How many were screened.
        volume: A radius, or the half-sides along R, T and N, in m.
    """

    def __init__(self, volume: list[float]) -> None:
        self.failures: dict[str, str] = {}
        self.cautions: dict[str, list[str]] = {}
        self.objects, self.volume = 0, volume


def _read(path: Path) -> list[Trajectory] | str:
    try:
        return read_trajectories(path)
    except Exception as error:
        return cause_of(error).removeprefix(f"{path}: ")


@dataclass(frozen=True)
class _Screen:
    ours: list[Trajectory]
    volume: list[float]
    question: Question
    repair: bool

    @cached_property
    def chords(self) -> Chords:
        return Chords.of(self.ours)

    def _is_inside(self, pair: list[Trajectory], time: float, both_ours: bool) -> bool:
        first, second = (one.states(np.array([time]))[0] for one in pair)
        misses = (
            local_axes("RTN", own).T @ (second - first) for own in (first, second)[: 1 + both_ours]
        )
        return any((np.abs(miss[:3]) <= self.volume).all() for miss in misses)

    def _assessed(self, pair: list[Trajectory], approach: Approach) -> Collision:
        assess = partial(of_message, question=self.question, shared=False)
        try:
            result = assessed(pair, approach, assess, self.repair)
        except LightningFPError as error:
            # The approach stays in the table.
            result = assessed(pair, approach, assess, None)
            result.notes.insert(0, f"The covariances could not be used: {error}.")
        return result if result.estimate >= _WORTH_A_FIGURE else replace(result, workings=None)

    def against(self, other: Trajectory, before: float = math.inf) -> list[Collision]:
        """With those of ours whose place is under `before`."""
        distance, found = float(np.linalg.norm(self.volume)), []
        for owner, cells in self.chords.near(Chords.of([other]), distance, before).items():
            pair = [self.ours[owner], other]
            for approach in approaches_in(pair[0], other, cells, distance):
                if self._is_inside(pair, approach.time, before < math.inf):
                    found.append(self._assessed(pair, approach))
        return found

    def __call__(self, job: int | Path) -> Screening:
        """For one of ours, by its place, or for another file."""
        part = Screening(self.volume)
        others = [self.ours[job]] if isinstance(job, int) else _read(job)
        if isinstance(others, str):
            part.failures[str(job)] = others
            return part
        for other in others:
            name, rest = str(other.path), (one for one in self.ours if one is not other)
            try:
                if isinstance(job, Path) or len(self.ours) > 1:
                    _require_common_time(other, rest, isinstance(job, Path))
                with warnings.catch_warnings(action="ignore"):
                    part += self.against(other, job if isinstance(job, int) else math.inf)
            except Exception as error:
                part.failures[name] = cause_of(error)
                continue
            part.objects += 1
            part.cautions |= {name: other.notes} if other.notes else {}
        return part


def _require_common_time(one: Trajectory, ours: Iterable[Trajectory], strictly: bool) -> None:
    if not any(common_spans(one, other) for other in ours):
        span = f"from {date_of(one.spans[0][0])} to {date_of(one.spans[-1][1])}"
        if strictly:
            raise InputError(f"it has no time in common with ours: it runs {span}")
        one.notes.append(f"It has no time in common with the rest of ours: it runs {span}.")


def _files(paths: Paths, name: str) -> list[Path]:
    listed = [paths] if isinstance(paths, str | Path) else paths
    is_list = isinstance(listed, Sequence) and len(listed) > 0
    if not (is_list and all(isinstance(one, str | Path) for one in listed)):
        raise InputError(f"{name} must be a file, a folder or a list of them, not {brief(paths)}")
    for missing in (one for one in listed if not Path(one).exists()):
        raise InputError(f"there is no file or folder {missing}")
    return list({path.resolve(): path for path in files_in([str(one) for one in listed])}.values())


def screen(
    ours: Paths,
    others: Paths | None = None,
    *,
    radius: float | None = None,
    volume: float | Sequence[float] = USUAL_VOLUME,
    threshold: float = 1e-4,
    relative_error: float = 0.01,
    repair_covariance: bool = False,
    max_time: Span = 60.0,
    seed: int = 0,
) -> Screening:
    """Every close approach of our ephemerides with the others and with each other, by risk.

    A file that cannot be screened stops nothing. It is in `.failures`, and gives a `ModelWarning`.

    >>> found = lfp.screen("examples/fleet/ours.oem", "examples/fleet/others", volume=500)
    >>> [one.names[1] for one in found]
    ['EXAMPLE FRAGMENT']

    Args:
        ours: An OEM, an OCM or Starlink's ephemeris; a folder of them; or a list of either.
        others: The same. Without them, all of ours are screened against each other.
        radius: The combined hard-body radius of each pair in m, 20 by default.
        volume: An approach counts if it misses by less than this, in m. Three numbers are the
            half-sides of a box along our object's radial, transverse and normal axes.
        threshold: What each verdict is against.
        relative_error: Of each interval, at 99.9 % confidence.
        repair_covariance: Accepts a covariance that is indefinite by more than rounding.
        max_time: For the sampling of each conjunction.
        seed: Of the sampling.
    """
    sides = np.atleast_1d(as_array(volume, "volume"))
    if sides.shape not in [(1,), (3,)] or not ((sides > 0) & (sides <= _LARGEST_VOLUME)).all():
        raise InputError(
            f"volume must be one length or three, up to {_LARGEST_VOLUME:g} m, not {brief(volume)}"
        )
    size = USUAL_RADIUS if radius is None else radius
    question = Question.of(size, None, relative_error, threshold, max_time, seed)
    found, own, trajectories = Screening(sides.tolist()), _files(ours, "ours"), []
    taken = {path.resolve() for path in own}
    theirs = [] if others is None else _files(others, "others")
    rest = [path for path in theirs if path.resolve() not in taken]
    for path, read in zip(own, track(in_processes(_read, own), "Reading", len(own)), strict=True):
        if isinstance(read, str):
            found.failures[str(path)] = read
        else:
            trajectories += read
    for name, cause in found.failures.items() if not trajectories else ():
        raise InputError(f"{name}: {cause}")
    if len(trajectories) + len(rest) < 2:
        raise InputError("there is only one object: give the others too")
    work = _Screen(trajectories, found.volume, question, repair_covariance)
    # Built once, before the processes part.
    work.chords.tree, work.chords.reach  # noqa: B018
    jobs: list[int | Path] = [*range(len(trajectories)), *rest]
    for part in track(in_processes(work, jobs), "Screening", len(jobs)):
        found += (
            replace(one, radius_source="the default") if radius is None else one for one in part
        )
        found.failures |= part.failures
        found.cautions |= part.cautions
        found.objects += part.objects
    found.sort(key=lambda one: (-one.upper if one.upper > NEGLIGIBLE else 0.0, one.miss_distance))
    for name, cause in islice(found.failures.items(), 1):
        left = len(found.failures) - 1
        more = f" So were {left} more: see `.failures`." if left else ""
        warnings.warn(f"{name} was left out: {cause}.{more}", ModelWarning, 2)
    return found
