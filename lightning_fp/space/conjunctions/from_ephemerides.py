"""The conjunctions of two objects that follow their own ephemerides.

At a closest approach the two files give what a CDM holds, and it is assessed as one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lightning_fp.errors import InputError
from lightning_fp.inputs.durations import Span, seconds_in
from lightning_fp.runtime.progress import track
from lightning_fp.space.conjunctions.close_approaches import (
    Approach,
    Chords,
    approaches_in,
    common_spans,
)
from lightning_fp.space.conjunctions.collision import Collision
from lightning_fp.space.conjunctions.covariance_blending import covariance_at
from lightning_fp.space.messages.blocks import Block
from lightning_fp.space.messages.conjunction import Conjunction
from lightning_fp.space.messages.epochs import Epoch
from lightning_fp.space.messages.message import Message
from lightning_fp.space.messages.trajectory import SAME_TIME, Trajectory, date_of

Assess = Callable[[Conjunction], Collision]
FOLLOWED = "the ephemerides were followed to closest approach; from there, "
AT_EDGE = (
    "This is at an edge of their common time, and they come closer beyond it. The probability "
    "carries both on from there by two-body motion."
)
_NOTABLE_DOUBT = 1.0  # In m. An interpolation that errs by less is small beside any hard body.
# An approach that is further than so many of the largest σ adds under 1e-15.
_REACH = 8.0


def _message(trajectory: Trajectory, time: float, repair: bool | None) -> Message:
    covariance, notes = np.zeros((6, 6)), list[str]()
    if repair is not None:
        covariance, notes = covariance_at(trajectory, time, repair)
    if (doubt := trajectory.arc_at(time).doubt(time)) > _NOTABLE_DOUBT:
        notes.append(f"Its interpolation may err by {doubt:.2g} m there, which no interval counts.")
    return Message(
        trajectory.name,
        trajectory.identifier,
        date_of(time),
        "UTC",
        "EME2000",
        trajectory.states(np.array([time]))[0],
        covariance,
        [*trajectory.notes, *notes],
        Block.of("SEGMENT", ["EPHEMERIS_NAME"], [trajectory.path.name]),
        [],
    )


def assessed(
    pair: Sequence[Trajectory], approach: Approach, assess: Assess, repair: bool | None
) -> Collision:
    """With None for `repair`, the covariances are left out."""
    # A message holds its time to a microsecond.
    time = approach.time if approach.is_at_edge else round(approach.time, 6)
    first, second = (_message(one, time, repair) for one in pair)
    result = assess(Conjunction((first, second), Block("HEADER")))
    if approach.is_at_edge:
        result.notes.insert(0, AT_EDGE)
    if (first.name, first.identifier) == (second.name, second.identifier):
        result.notes.append("Both files name the same object.")
    files = str(pair[0].path), str(pair[1].path)
    return replace(result, model=FOLLOWED + result.model, files=files, objects=(first, second))


def _reach(pair: Sequence[Trajectory], spans: list[tuple[float, float]], repair: bool) -> float:
    """The distance beyond which an approach does not count."""
    spreads = (
        sum(np.trace(covariance_at(one, time, repair)[0][:3, :3]) for one in pair)
        for time in np.concatenate([np.linspace(*span, 5) for span in spans])
    )
    return _REACH * math.sqrt(max(spreads))


def followed(
    pair: Sequence[Trajectory],
    assess: Assess,
    radius: float,
    repair: bool,
    duration: float | None,
    tca: Span | None,
    only_one: bool,
) -> Collision:
    """Of all their approaches together, or of the closest, or of the one nearest to `tca`."""
    if not (spans := common_spans(*pair)):
        ends = " and ".join(
            f"{date_of(one.spans[0][0])} to {date_of(one.spans[-1][1])}" for one in pair
        )
        raise InputError(f"the objects have no time in common: their ephemerides span {ends}")
    start, last = spans[0][0], spans[0][0] + (duration or math.inf)
    spans = [(first, min(end, last)) for first, end in spans if first < last]
    found = list[Approach]()
    chords = [Chords.of([one]) for one in pair]
    distance = radius + _reach(pair, spans, repair)
    if tca is not None:
        is_date = isinstance(tca, str) and ":" in tca
        centre = Epoch.parse(str(tca), "UTC").seconds if is_date else start + seconds_in(tca, "tca")
        if not any(first - SAME_TIME <= centre <= end + SAME_TIME for first, end in spans):
            raise InputError(
                f"tca is {date_of(centre)}, outside the common time of the ephemerides"
            )
        distance = 1e10
    while not found:
        for cells in chords[0].near(chords[1], distance).values():
            found += approaches_in(pair[0], pair[1], cells, distance, spans)
        distance *= 4
    if tca is not None:
        found = [min(found, key=lambda one: abs(one.time - centre))]
    elif only_one:
        found = [min(found, key=lambda one: one.distance)]
    results = [assessed(pair, one, assess, repair) for one in track(found, "Approaches")]
    return _together(results, [one.time for one in found])


def _together(results: list[Collision], times: list[float]) -> Collision:
    """The files do not say how errors at two times go together, so the interval allows any way."""
    lead = max(range(len(results)), key=lambda i: (results[i].estimate, -results[i].miss_distance))
    main, total = results[lead], min(sum(one.estimate for one in results), 1.0)
    if len(results) == 1:
        return main
    lower, upper = max(one.lower for one in results), min(sum(one.upper for one in results), 1.0)
    delays = [time - times[lead] for time in times]
    several = (
        f"The objects approach {len(results)} times. The estimate is the sum of the probabilities, "
        "and the lower end is the likeliest one's, since ephemerides do not say how their errors "
        "at two times go together. The other figures are of the likeliest."
    )
    return replace(
        main,
        estimate=total,
        lower=lower,
        upper=upper,
        reached=all(one.reached for one in results),
        window=(delays[0] + results[0].window[0], delays[-1] + results[-1].window[1]),
        encounters=[
            one | {"start": one["start"] + delay, "end": one["end"] + delay}
            for result, delay in zip(results, delays, strict=True)
            for one in result.encounters
        ],
        notes=[
            *next((one.notes[:1] for one in results if not one.reached and one is not main), []),
            *main.notes,
            several,
        ],
    )
