"""The probability of an event, as the intersection of every interval that may be relied on."""

import math
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from lightning_fp.bounds.linear_program import Partition, linear_program
from lightning_fp.bounds.marginal import MarginalBound
from lightning_fp.events.convex import Box, ConvexEvent, outline_of
from lightning_fp.events.event import Complement, Event
from lightning_fp.models.mass import Mass
from lightning_fp.models.snapshot import Snapshot
from lightning_fp.plain import PlainDict
from lightning_fp.problems.chart import Chart

CORRECTED, PASSAGE, FORWARD = "importance sampling", "weighted paths", "forward simulation"
_DETAILS = "by_bound", "by_time", "also_assumed"
_STEPS = (
    "The steps' bias is estimated from two step sizes, and what both pass over from random probes, "
    "unless the flow has an integrator of its own"
)
ASSUMPTIONS = {
    "total variation": "ε(t) holds: it is statistical, at the run's confidence",
    "error band": "B(t) holds in the domain: it is learned and passed the audit, not proved",
    "linear program": "B(t) holds in the domain: it is learned and passed the audit, not proved",
    "marginal band": "the marginal's B(t) holds: it is learned and passed the audit, not proved",
    CORRECTED: "the weighted paths found every part of the event, their weights have the tail that "
    "was fitted to them, and their mean is near normal: it is statistical, at 99.9 % confidence. "
    + _STEPS,
    PASSAGE: "the weighted paths found every way into the event, their weights have the tail that "
    "was fitted to them, their mean is near normal, and the event's margin dips at most once in a "
    f"step: it is statistical, at 99.9 % confidence. {_STEPS}",
    FORWARD: "the count of simulated paths is no fluke: it is statistical, at 99.9 % confidence. "
    + _STEPS,
    "trivial": "nothing: a probability lies between 0 and 1",
}


@dataclass(frozen=True)
class Probability:
    """An event's probability under p̂, and an interval that holds its true probability.

    The interval is the intersection of several, such as P̂ ± ε(t) and P̂ ± B(t) · volume.

    >>> result = lfp.load("runs/cubic").probability(lfp.Box([0], [None]), 5.0)
    >>> result.lower < result.estimate < result.upper
    True
    """

    estimate: float
    lower: float
    upper: float
    time: float
    # The interval that gives each end, by its name in `intervals`.
    lower_bound_by: str
    upper_bound_by: str
    intervals: dict[str, tuple[float, float]]
    # Of the estimate. It is inside the interval.
    numerical_error: float
    notes: list[str]
    # Whether a check showed that the run did not solve its equation. The first note then says so.
    void: bool = False
    # With `relative_error`, the estimate is corrected. These are P̂, and whether the target was met.
    uncorrected: float | None = None
    reached: bool | None = None
    # What gave the estimate: "density", "forward simulation", or a kind of weighted paths.
    estimator: str = "density"
    # Of a first passage out of a box or a polytope: the probability that each bound is met first.
    by_bound: dict[str, "Probability"] = field(default_factory=dict)
    # Of a first passage: the probability of having entered by each of some times.
    by_time: list["Probability"] = field(default_factory=list)
    # What `assumptions` lists besides those of the intervals that give its ends.
    also_assumed: tuple[str, ...] = ()

    def __repr__(self) -> str:
        own = (item for item in vars(self).items() if item[0] not in _DETAILS)
        shown = ", ".join(f"{name}={value!r}" for name, value in own)
        return f"Probability({'VOID, ' * self.void}{shown})"

    @property
    def assumptions(self) -> list[str]:
        names = (self.lower_bound_by, self.upper_bound_by)
        own = [ASSUMPTIONS[name] for name in names if name != "trivial"]
        return list(dict.fromkeys([*own, *self.also_assumed]))

    @property
    def informative(self) -> bool:
        """Whether the interval is narrower than the estimate. In the far tail it is not."""
        return bool(self.upper - self.lower < self.estimate) and not self.void

    def opposite(self) -> "Probability":
        return replace(
            self,
            estimate=1 - self.estimate,
            lower=max(math.nextafter(1 - self.upper, 0), 0.0),
            upper=min(math.nextafter(1 - self.lower, 2), 1.0),
            lower_bound_by=self.upper_bound_by,
            upper_bound_by=self.lower_bound_by,
            intervals={name: (1 - high, 1 - low) for name, (low, high) in self.intervals.items()},
            by_bound={},
            by_time=[one.opposite() for one in self.by_time],
        )

    def as_dict(self) -> PlainDict:
        derived = {"assumptions": self.assumptions, "informative": self.informative}
        plain = {"void": self.void, **asdict(self), **derived}
        plain = {key: value for key, value in plain.items() if key not in _DETAILS}
        if self.by_time:
            plain["by_bound"] = {name: one.as_dict() for name, one in self.by_bound.items()}
            plain["by_time"] = [one.as_dict() for one in self.by_time]
        return plain


@dataclass(frozen=True)
class BoundedDensity:
    """p̂ at one time, and those bounds on its error that passed the audit."""

    time: float
    density: Snapshot
    domain: Box
    error_bound: float | None
    tv_bound: float | None
    marginal_bounds: list[MarginalBound] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    void: bool = False
    # Of a mixture that stands in for the start. ε includes it, and the other bounds do not.
    misfit: float = 0.0


@dataclass(frozen=True)
class Effort:
    cells: int | None
    tolerance: float
    partition: Partition
    samples: int
    seed: int


def probability(
    known: BoundedDensity, event: Event, effort: Effort, chart: Chart | None = None
) -> Probability:
    """With a chart, the event is in the Cartesian coordinates that it maps from."""
    if isinstance(event, Complement):
        return probability(known, event.event, effort, chart).opposite()
    mass = known.density.mass(event, chart, effort.samples, effort.seed)
    intervals = {"trivial": (0.0, 1.0)}

    def around(width: float) -> tuple[float, float]:
        return max(mass.lower - width, 0.0), min(mass.upper + width, 1.0)

    if known.tv_bound is not None:
        intervals["total variation"] = around(known.tv_bound)
    learned: dict[str, tuple[float, float]] = {}
    if isinstance(event, ConvexEvent):
        if (width := _marginal_width(known, event, chart is not None)) < 1:
            learned["marginal band"] = around(width)
        if chart is None and known.error_bound is not None:
            learned |= _from_error_bound(known, known.error_bound, event, mass, effort)
    for name, (low, high) in learned.items():
        intervals[name] = max(low - known.misfit, 0.0), min(high + known.misfit, 1.0)
    by_lower = max(intervals, key=lambda name: intervals[name][0])
    by_upper = min(intervals, key=lambda name: intervals[name][1])
    # p̂ itself is within every bound of itself, so the interval always holds the estimate.
    lower = min(intervals[by_lower][0], mass.estimate)
    upper = max(intervals[by_upper][1], mass.estimate)
    error = max(mass.upper - mass.estimate, mass.estimate - mass.lower)
    found = mass.estimate, lower, upper, known.time, by_lower, by_upper
    return Probability(*found, intervals, error, known.notes, known.void)


def _marginal_width(known: BoundedDensity, event: ConvexEvent, cartesian: bool) -> float:
    """The least of bound × the volume of the event's shadow on that bound's coordinates."""
    chosen = event.coordinates_in(known.density.dimension)
    outline = outline_of(event, known.density.dimension)
    widths = [math.inf]
    for bound in known.marginal_bounds:
        if bound.cartesian == cartesian:
            shadow = Box(outline.lower[bound.coordinates], outline.upper[bound.coordinates])
            covered = event if set(chosen) == set(bound.coordinates) else shadow
            widths.append(bound(known.time) * covered.volume)
    return float(np.nanmin(widths))


def _from_error_bound(
    known: BoundedDensity, bound: float, event: ConvexEvent, mass: Mass, effort: Effort
) -> dict[str, tuple[float, float]]:
    density, domain = known.density, known.domain
    outline = outline_of(event, density.dimension)
    if domain.encloses(outline):
        lower, upper = mass.lower - bound * event.volume, mass.upper + bound * event.volume
    else:
        # B says nothing outside the domain, so only the part inside gives a bound, from below.
        inside = mass.lower - density.mass_outside(domain)
        lower, upper = inside - bound * outline.clipped_to(domain).volume, 1.0
    intervals = {"error band": (max(lower, 0.0), min(upper, 1.0))}
    # On cells that are counted, the program would only repeat the band with more noise.
    if density.has_cell_bounds:
        program = linear_program(
            density, bound, domain, event, effort.cells, effort.tolerance, effort.partition
        )
        intervals["linear program"] = program.lower, program.upper
    return intervals
