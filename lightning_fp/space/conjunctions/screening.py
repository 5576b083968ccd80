"""`screen`: every close approach among many ephemerides."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import special

from lightning_fp.errors import InputError, ModelWarning, brief, cause_of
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
from lightning_fp.space.conjunctions.coverage import hull, lacking, uncovered
from lightning_fp.space.conjunctions.from_ephemerides import assessed
from lightning_fp.space.conjunctions.integral import NEGLIGIBLE
from lightning_fp.space.conjunctions.issues import (
    Issue,
    are_one_by_name,
    are_one_object,
    by_object,
    marked,
    taken_as_one,
)
from lightning_fp.space.conjunctions.largest_spread import largest_spread
from lightning_fp.space.conjunctions.many_messages import files_in
from lightning_fp.space.conjunctions.question import Question
from lightning_fp.space.conjunctions.two_paths import Encounter, TwoPaths
from lightning_fp.space.messages.conjunction import is_ephemeris
from lightning_fp.space.messages.frames import local_axes
from lightning_fp.space.messages.trajectory import Trajectory, date_of, read_trajectories

Paths = str | Path | Sequence[str | Path]
# In m. The radius suits a large satellite beside a small one.
USUAL_RADIUS, USUAL_VOLUME = 20.0, 10_000.0
_LARGEST_VOLUME = 1e6  # Beyond this, a volume is taken as a slip.
# What a figure needs takes up to a megabyte, so it is kept only from this probability on.
_WORTH_A_FIGURE = 1e-8
OUTSIDE = "This approach is outside the volume, and is listed since it cannot be cleared."
FAILED = "The assessment FAILED"


class Screening(list[Collision]):
    """A list of the conjunctions, with the largest upper end of the probability first.

    Those of superseded ephemerides come last. Nothing is cleared unless `complete` is true.

    >>> found = lfp.screen("examples/fleet/ours.oem", "examples/fleet/others", volume=500)
    >>> found[0].verdict, found.failures
    ('above', {})

    Attributes:
        failures: For each file that was not screened, the cause.
        unscreened: For each file that lacks a part of our ephemerides' time, which part.
        cautions: For each file that was screened with a reservation, the sentences.
        objects: How many were screened.
        volume: A radius, or the half-sides along R, T and N, in m.
    """

    def __init__(self, volume: list[float]) -> None:
        self.failures: dict[str, str] = {}
        self.unscreened: dict[str, str] = {}
        self.cautions: dict[str, list[str]] = {}
        self.objects, self.volume = 0, volume

    @property
    def complete(self) -> bool:
        """Whether every object was screened over all the time of our ephemerides."""
        return not (self.failures or self.unscreened)

    def __repr__(self) -> str:
        return " ".join([*omissions(self), super().__repr__()])


def omissions(found: Screening) -> list[str]:
    """A sentence for each file that was not screened, or not for all the time."""
    return [f"NOT SCREENED: {name}: ERROR: {cause}." for name, cause in found.failures.items()] + [
        f"NOT SCREENED: {name}: {cause}." for name, cause in found.unscreened.items()
    ]


def _read(path: Path) -> list[Trajectory] | str:
    try:
        return read_trajectories(path)
    except Exception as error:
        return cause_of(error).removeprefix(f"{path}: ")


def _about_twin(own: Trajectory, twin: Trajectory) -> str:
    theirs = Issue.of(twin)
    note = f"It is of the same object as {theirs}, so the two are not screened against each other."
    if are_one_by_name(own, twin):
        note = taken_as_one(theirs)
    return note + " It is the NEWER of them." * Issue.of(own).is_newer_than(theirs)


@dataclass(frozen=True)
class _Row:
    result: Collision
    time: float
    # The place of the first object among ours.
    owner: int


@dataclass
class _Outcome:
    """For one object, or for a file that could not be read."""

    file: str
    issue: Issue | None = None
    rows: list[_Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failure: str | None = None
    # Whether the failure is none of the file's, so that another process may succeed.
    is_unexpected: bool = False


@dataclass(frozen=True)
class _Screen:
    ours: list[Trajectory]
    volume: list[float]
    question: Question
    repair: bool

    @cached_property
    def chords(self) -> Chords:
        return Chords.of(self.ours)

    @cached_property
    def spreads(self) -> list[float]:
        return [largest_spread(one) for one in self.ours]

    @property
    def radius(self) -> float:
        assert self.question.radius is not None
        return self.question.radius

    def _is_inside(self, pair: Sequence[Trajectory], approach: Approach, both_ours: bool) -> bool:
        first, second = (one.states(np.array([approach.time]))[0] for one in pair)
        sides = np.maximum(self.volume, self.radius) + approach.error
        if len(sides) == 1:
            return bool(approach.distance <= sides[0])
        misses = (
            local_axes("RTN", own).T @ (second - first) for own in (first, second)[: 1 + both_ours]
        )
        return any((np.abs(miss[:3]) <= sides).all() for miss in misses)

    def _assessed(self, paths: TwoPaths, encounter: Encounter, outcome: _Outcome) -> Collision:
        """Whatever fails, the approach stays in the table."""
        try:
            result = assessed(paths, encounter, self.question)
        except InputError as error:
            result = assessed(replace(paths, repair=None), encounter, self.question)
            result.notes.insert(0, f"The covariances could not be used: {error}.")
        except Exception as error:
            outcome.is_unexpected = True
            result = assessed(replace(paths, repair=None), encounter, self.question)
            notes = [f"{FAILED}, so nothing is known of the probability: {cause_of(error)}."]
            result = replace(result, estimate=1.0, upper=1.0, max_probability=None, notes=notes)
        return result if result.estimate >= _WORTH_A_FIGURE else replace(result, workings=None)

    def _beyond(self, spread: float) -> float:
        """The distance from which a Gaussian with no larger σ stays under the threshold."""
        threshold = self.question.threshold
        # No Gaussian puts more than R/2d into a slab of the half-width R at the distance d.
        return self.radius + min(-special.ndtri(threshold) * spread, self.radius / 2 / threshold)

    def _rows(self, other: Trajectory, before: float, outcome: _Outcome) -> Iterator[_Row]:
        """With those of ours whose place is under `before`."""
        spread, theirs = largest_spread(other), Chords.of([other])
        corner = float(np.linalg.norm(np.maximum(self.volume, self.radius)))
        widest = max(corner, self._beyond(math.hypot(spread, max(self.spreads))))
        for owner, cells in self.chords.near(theirs, widest, before).items():
            if are_one_object(own := self.ours[owner], other):
                continue
            distance = max(corner, self._beyond(math.hypot(spread, self.spreads[owner])))
            paths = TwoPaths([own, other], self.radius, self.repair)
            approaches = list(approaches_in(own, other, cells, distance))
            inside = [
                one for one in approaches if self._is_inside(paths.pair, one, before < math.inf)
            ]
            for encounter in paths.encounters(approaches, common_spans(own, other)):
                time = encounter.approach.time
                start, end = encounter.window
                if any(start <= one.time <= end for one in inside):
                    yield _Row(self._assessed(paths, encounter, outcome), time, owner)
                elif paths.may_reach(encounter, self.question.threshold):
                    result = self._assessed(paths, encounter, outcome)
                    if result.verdict != "below":
                        yield _Row(replace(result, notes=[*result.notes, OUTSIDE]), time, owner)

    def _outcome(self, other: Trajectory, before: float) -> _Outcome:
        outcome = _Outcome(str(other.path), Issue.of(other), notes=[*other.notes])
        try:
            twins = [one for one in self.ours if one is not other and are_one_object(one, other)]
            outcome.notes += [_about_twin(other, one) for one in twins]
            if before == math.inf and not (
                twins or any(common_spans(one, other) for one in self.ours)
            ):
                span = f"from {date_of(other.spans[0][0])} to {date_of(other.spans[-1][1])}"
                raise InputError(f"it has no time in common with ours: it runs {span}")
            with warnings.catch_warnings(action="ignore"):
                outcome.rows.extend(self._rows(other, before, outcome))
        except Exception as error:
            outcome.failure = cause_of(error)
            outcome.is_unexpected |= not isinstance(error, InputError)
        return outcome

    def __call__(self, job: int | Path) -> list[_Outcome]:
        """For one of ours, by its place, or for another file."""
        if isinstance(job, int):
            return [self._outcome(self.ours[job], job)]
        if isinstance(others := _read(job), str):
            return [_Outcome(str(job), failure=others)]
        return [self._outcome(other, math.inf) for other in others]


def _gather(found: Screening, outcomes: list[_Outcome], ours: list[Trajectory]) -> None:
    """Fills in `found`. The outcomes of ours come first, in their order."""
    for outcome in outcomes:
        if outcome.failure is not None:
            found.failures[outcome.file] = outcome.failure
        if outcome.notes:
            known = found.cautions.get(outcome.file, [])
            found.cautions[outcome.file] = [*dict.fromkeys(known + outcome.notes)]
    issues = [one.issue for one in outcomes if one.issue and one.failure is None]
    found.objects = len(issues)
    wanted, own = hull(one.extent for one in ours), {one.issue for one in outcomes[: len(ours)]}
    rivals: dict[Issue, list[Issue]] = {}

    def caution(issue: Issue, twin: Issue) -> None:
        # A twin of ours has its note already.
        if not own & {issue, twin}:
            found.cautions.setdefault(issue.file, []).append(taken_as_one(twin))

    for group in by_object(issues, caution):
        # An issue of ours among the others meets none of them, so it stands in for nothing.
        screened = [one for one in group if one in own] or group
        rivals |= {one: screened if one in own else group for one in group}
        if gaps := uncovered(wanted, (span for one in screened for span in one.spans)):
            last = max(screened, key=lambda one: one.spans[-1][1])
            earlier = found.unscreened.get(last.file)
            clause = f"{last.name} has {lacking(gaps, wanted)}"
            found.unscreened[last.file] = f"{earlier}; {clause}" if earlier else clause
    for outcome in outcomes:
        for row in outcome.rows:
            result = row.result
            for issue in filter(None, (outcomes[row.owner].issue, outcome.issue)):
                result = marked(result, row.time, issue, rivals.get(issue, []))
            found.append(result)


def _folders_left_out(files: list[Path], *given: Paths | None) -> Iterator[Path]:
    """Those inside the given folders that hold an ephemeris which is not among the files."""
    taken = {path.resolve() for path in files}
    for paths in filter(None, given):
        for path in [paths] if isinstance(paths, str | Path) else paths:
            for inner in sorted(Path(path).glob("[!.]*/")):
                rest = (one for one in inner.rglob("[!.]*") if one.resolve() not in taken)
                if any(map(is_ephemeris, rest)):
                    yield inner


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

    A file that cannot be screened is in `.failures`, and one that lacks a part of our time is in
    `.unscreened`. They stop nothing, but give a `ModelWarning`, and `.complete` is then false.

    >>> found = lfp.screen("examples/fleet/ours.oem", "examples/fleet/others", volume=500)
    >>> [one.names[1] for one in found]
    ['EXAMPLE FRAGMENT']

    Args:
        ours: An OEM, an OCM or Starlink's ephemeris; a folder of them; or a list of either.
        others: The same. Without them, all of ours are screened against each other.
        radius: The combined hard-body radius of each pair in m, 20 by default.
        volume: An approach counts if it misses by less than this, in m. Three numbers are the
            half-sides of a box along our object's radial, transverse and normal axes. One outside
            it counts too if the covariances are so wide that it cannot be cleared.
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
    work.chords.tree, work.chords.reach, work.spreads  # noqa: B018
    jobs: list[int | Path] = [*range(len(trajectories)), *rest]
    outcomes = []
    for job, part in zip(
        jobs, track(in_processes(work, jobs), "Screening", len(jobs)), strict=True
    ):
        # What failed in a worker may be that process's fault, so this one tries too.
        outcomes += work(job) if any(one.is_unexpected for one in part) else part
    _gather(found, outcomes, trajectories)
    for folder in _folders_left_out(own + rest, ours, others):
        found.failures[str(folder)] = "a folder inside a folder is not read: give it too"
    if radius is None:
        found[:] = (replace(one, radius_source="the default") for one in found)
    found.sort(
        key=lambda one: (not one.current, -one.upper * (one.upper > NEGLIGIBLE), one.miss_distance)
    )
    if left_out := omissions(found):
        more = f" See `.failures` and `.unscreened` for {len(left_out) - 1} more."
        warnings.warn(left_out[0] + more * (len(left_out) > 1), ModelWarning, 2)
    return found
