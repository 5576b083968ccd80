"""An OEM's segments: which covariance to start from, the state there, and burns after it."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from lightning_fp.arrays import VectorArray
from lightning_fp.errors import InputError
from lightning_fp.space.earth import energies
from lightning_fp.space.messages.blocks import AXES, Block, is_zero
from lightning_fp.space.messages.epochs import Epoch, checked_system
from lightning_fp.space.messages.frames import conversion, frame_named
from lightning_fp.space.messages.identity import is_placeholder

# States that are interpolated, and how closely one fewer must agree, in m and m/s.
_NEIGHBOURS, _INTERPOLATED = 9, np.repeat([0.1, 1e-4], 3)
_ROUGHLY = 100 * _INTERPOLATED  # For a state that only turns a covariance's axes.
_SAME_TIME = 1e-6  # In seconds. Epochs are printed to a microsecond at best.
# Over so few seconds, only a burn changes the velocity by more than this many m/s² do.
_BRIEF, _GRAVITY = 5e-4, 10.0
# In m/s: a change of velocity where two segments meet, and one between two records.
_LEAST_BURN, _LEAST_HIDDEN_BURN = 1e-4, 0.2
# What rounding can do to the first. Shorter numbers are taken as round, not as rounded.
_SIX_DECIMALS = 2e-3
# Over more seconds than this, forces beyond J2 can change the energy as much as such a burn.
_LONGEST_GAP = 600.0


@dataclass(eq=False)
class Segment:
    """A SEGMENT block with those that follow it."""

    meta: Block
    parts: list[Block] = field(default_factory=list)

    def blocks(self, kind: str) -> list[Block]:
        return [block for block in self.parts if block.kind == kind]

    @property
    def identity(self) -> str:
        """Its identifier, or its name if that says nothing."""
        named = self.meta.label("OBJECT_ID")
        return (self.meta.label("OBJECT_NAME") if is_placeholder(named) else named).upper()

    def epoch(self, text: str) -> Epoch:
        return Epoch.parse(text, checked_system(self.meta.text("TIME_SYSTEM")))

    def is_useable(self, epoch: Epoch) -> bool:
        """Records outside the useable span only pad the interpolation."""
        limits = (("USEABLE_START_TIME", 1), ("USEABLE_STOP_TIME", -1))
        return all(
            side * epoch.seconds_after(self.epoch(self.meta.text(key))) > -_SAME_TIME
            for key, side in limits
            if key in self.meta
        )

    def records(self) -> Iterator[tuple[Epoch, Block]]:
        for block in self.blocks("STATEVECTOR"):
            with contextlib.suppress(InputError):
                yield self.epoch(block.text("EPOCH")), block


def segments_of(blocks: list[Block]) -> list[Segment]:
    segments: list[Segment] = []
    for block in blocks:
        if block.kind == "SEGMENT":
            segments.append(Segment(block))
        elif segments:
            segments[-1].parts.append(block)
    return segments


def state_of(block: Block) -> VectorArray:
    return 1e3 * np.array([block.number(key, "km/s" if "DOT" in key else "km") for key in AXES])


def _rounding(block: Block) -> VectorArray:
    """Half a unit of the last digit of the positions, and of the velocities, in m and m/s."""
    units = []
    for key in AXES:
        mantissa, *exponent = re.split("[ED]", block.text(key))
        units.append(10.0 ** min(int(*exponent) - len(mantissa.partition(".")[2]), 0))
    # A round number says nothing, so the finest of the three counts.
    return 500 * np.repeat(np.reshape(units, (2, 3)).min(1), 3)


def first_covariance(segments: list[Segment]) -> tuple[Segment, Block, int]:
    """The first one that is useable and not zero, and how many zero ones come before it."""
    zeros, padding = 0, False
    for segment in segments:
        for block in segment.blocks("COVARIANCEMATRIX"):
            if not segment.is_useable(segment.epoch(block.text("EPOCH"))):
                padding = True
            elif not is_zero(block, AXES):
                return segment, block, zeros
            else:
                zeros += 1
    why = ": all the entries are zero" if zeros else " in its useable span" * padding
    raise InputError(f"it has no covariance{why}")


def state_at(
    epoch: Epoch, segment: Segment, tolerances: VectorArray = _INTERPOLATED
) -> VectorArray:
    """The state at the epoch, interpolated if none is listed then."""
    listed: dict[float, Block] = {}
    for when, block in segment.records():
        listed[round(when.seconds_after(epoch), 7)] = block
        if 0.0 in listed:
            return state_of(listed[0.0])
    if len(listed) > 2 and min(listed) < 0 < max(listed):
        times = np.array(sorted(listed, key=abs)[:_NEIGHBOURS])
        states = np.stack([state_of(listed[time]) for time in times])
        full, fewer = (
            np.linalg.inv(np.vander(times[:size] / abs(times[-1])))[-1]
            for size in (len(times), len(times) - 1)
        )
        change = full - np.append(fewer, 0.0)
        rounding = np.min([_rounding(listed[time]) for time in times], 0)
        if (np.abs(change @ states) < tolerances + np.abs(change).sum() * rounding).all():
            return full @ states
    raise InputError("it has no state at the epoch of its first covariance, nor enough near it")


def last_epoch(segments: list[Segment]) -> Epoch | None:
    """Of the last useable record."""
    useable = [when for one in segments for when, _ in one.records() if one.is_useable(when)]
    return max(useable, key=lambda when: when.seconds_after(useable[0]), default=None)


def listed_state(segments: list[Segment], epoch: Epoch, frame: str) -> VectorArray | None:
    """The state at the epoch in an inertial frame, or None if the records do not give it."""
    for segment in segments:
        with contextlib.suppress(InputError):
            given = frame_named(segment.meta.text("REF_FRAME"))
            return conversion(given, frame, epoch) @ state_at(epoch, segment, _ROUGHLY)
    return None


@dataclass(frozen=True)
class Hint:
    """A sign of a manoeuvre, `delay` seconds after the start."""

    delay: float
    sign: str
    certain: bool


@dataclass(frozen=True)
class _Record:
    delay: float
    when: str
    state: VectorArray
    rounding: float
    segment: Segment


def _flown(segments: list[Segment], start: Epoch, horizon: float) -> Iterator[_Record]:
    """The useable records from the start up to the first one past the horizon."""
    for segment in segments:
        for when, block in segment.records():
            if (delay := when.seconds_after(start)) > -_SAME_TIME and segment.is_useable(when):
                with contextlib.suppress(InputError, FloatingPointError):
                    frame = frame_named(segment.meta.text("REF_FRAME"))
                    state = conversion(frame, "EME2000", when) @ state_of(block)
                    yield _Record(delay, block.text("EPOCH"), state, _rounding(block)[3], segment)
                if delay > horizon:
                    return


def hints(segments: list[Segment], start: Epoch, horizon: float) -> Iterator[Hint]:
    """An OEM names no manoeuvre. It starts a new segment there, or its energy jumps."""
    before = None
    for record in _flown(segments, start, horizon):
        if before is not None and before.delay < horizon:
            gap, rounding = record.delay - before.delay, 4 * (record.rounding + before.rounding)
            span = f"between {before.when} and {record.when}"
            if abs(gap) < _BRIEF:
                change = np.linalg.norm(record.state[3:] - before.state[3:])
                if change > _LEAST_BURN + _GRAVITY * abs(gap) + min(rounding, _SIX_DECIMALS):
                    sign = f"the velocity jumps by {change:.3g} m/s at {record.when}"
                    yield Hint(record.delay, sign, True)
            elif record.segment is not before.segment:
                yield Hint(before.delay, f"a new segment starts {span}", False)
            elif 0 < gap < _LONGEST_GAP:
                speed = np.linalg.norm(record.state[3:])
                # Whichever energy the file's model keeps steady, a burn changes both.
                change = np.abs(energies(record.state) - energies(before.state)).min() / speed
                if change > _LEAST_HIDDEN_BURN + rounding:
                    sign = f"the energy changes as by a burn of {change:.2g} m/s {span}"
                    yield Hint(before.delay, sign, False)
        before = record
