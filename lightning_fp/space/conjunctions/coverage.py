"""The time for which ephemerides give no answer."""

from collections.abc import Iterable, Mapping, Sequence

from lightning_fp.space.messages.trajectory import Interval, date_of

# In seconds. Files that are meant to meet may differ by the rounding of their epochs.
_ROUNDING = 1.5e-3
_MOST_NAMED = 3  # Gaps that a sentence lists.


def uncovered(wanted: Interval, spans: Iterable[Interval]) -> list[Interval]:
    gaps, reached = [], wanted[0]
    for start, end in [*sorted(spans), (wanted[1], wanted[1])]:
        gaps.append((reached, min(start, wanted[1])))
        reached = max(reached, end)
    return [(start, end) for start, end in gaps if end - start > _ROUNDING]


def hull(spans: Iterable[Interval]) -> Interval:
    starts, ends = zip(*spans, strict=True)
    return min(starts), max(ends)


def lacking(gaps: Sequence[Interval], wanted: Interval) -> str:
    """A clause that says how much of the wanted time the gaps take, and when."""
    named = [
        f"from {date_of(start)[:23]} to {date_of(end)[:23]}" for start, end in gaps[:_MOST_NAMED]
    ]
    more = [f"in {len(gaps) - _MOST_NAMED:,} more gaps"] * (len(gaps) > _MOST_NAMED)
    minutes = sum(end - start for start, end in gaps) / 60
    return (
        f"no useable states for {minutes:.5g} of {(wanted[1] - wanted[0]) / 60:.5g} minutes, "
        + " and ".join(named + more)
    )


def unscreened_time(spans: Mapping[str, list[Interval]], wanted: Interval) -> list[str]:
    """A sentence for each file whose spans lack a part of the wanted time."""
    return [
        f"NOT SCREENED: {file} has {lacking(gaps, wanted)}."
        for file, own in spans.items()
        if (gaps := uncovered(wanted, own))
    ]
