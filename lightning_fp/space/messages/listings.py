"""What each segment of an ephemeris lists, with its states as one array.

Blocks cost 0.1 ms for each record, which is too slow for a catalogue. So the states of a plain OEM
or of Starlink's file are read in bulk, and a covariance only when it is wanted. Any other file, and
any that is not quite regular, goes through the blocks, which also name its flaws.
"""

import contextlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from lightning_fp.arrays import MatrixArray
from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import Block, shown
from lightning_fp.space.messages.contents import messages_in, parse
from lightning_fp.space.messages.segments import Segment, segments_of, state_of
from lightning_fp.space.messages.starlink import (
    WORDS,
    is_starlink,
    starlink_covariance,
    starlink_records,
)
from lightning_fp.space.messages.syntax import PASSED_OVER, parse_kvn, refuse_stray_keys

_COVARIANCE_EPOCH = re.compile(r"EPOCH[ \t]*=[ \t]*([^\r\n]*[^\s])")
_FIRST_STATE = re.compile(r"(?m)^[ \t]*\d")


@dataclass(frozen=True)
class Listing:
    """States are in m and m/s, in the segment's own frame."""

    meta: Block
    dates: list[str]
    states: MatrixArray
    covariance_dates: Callable[[], list[str]]
    covariance: Callable[[int], Block]


def _from_blocks(segment: Segment) -> Listing:
    records, covariances = segment.blocks("STATEVECTOR"), segment.blocks("COVARIANCEMATRIX")
    return Listing(
        segment.meta,
        [block.text("EPOCH") for block in records],
        np.reshape([state_of(block) for block in records], (-1, 6)),
        lambda: [block.text("EPOCH") for block in covariances],
        covariances.__getitem__,
    )


def _checked(kind: str, blocks: list[Block]) -> list[Segment]:
    if kind != "OEM":
        raise InputError(f"it is a message of the kind {shown(kind)}, and no ephemeris")
    refuse_stray_keys(kind, blocks)
    return segments_of(blocks)


def _plain_segment(text: str) -> Listing:
    """From what follows a META_START. It raises ValueError if that is not regular."""
    head, body = text.split("META_STOP")
    records, marker, covariances = body.partition("COVARIANCE_START")
    covariances, stop, rest = covariances.partition("COVARIANCE_STOP")
    if bool(marker) != bool(stop) or rest.strip() or not (first := _FIRST_STATE.search(records)):
        raise ValueError
    lines = records[first.start() :].strip().splitlines()
    if not marker and records.rstrip(" \t")[-1] not in "\r\n":
        raise ValueError
    states = 1e3 * np.loadtxt(lines, usecols=range(1, 7), comments=None, ndmin=2)
    (segment,) = _checked(*parse_kvn("OEM", f"META_START{head}META_STOP{records[: first.start()]}"))
    if segment.parts or len(states) != len(lines) or not np.isfinite(states).all():
        raise ValueError

    @cache
    def epochs() -> list[re.Match[str]]:
        found = list(_COVARIANCE_EPOCH.finditer(covariances))
        if len(found) != covariances.upper().count("EPOCH") or (not found and covariances.strip()):
            raise InputError("each covariance needs a line EPOCH = DATE, in capitals")
        return found

    def covariance(row: int) -> Block:
        end = epochs()[row + 1].start() if row + 1 < len(epochs()) else None
        own = f"COVARIANCE_START\n{covariances[epochs()[row].start() : end]}\nCOVARIANCE_STOP"
        _checked(*(parsed := parse_kvn("OEM", own)))
        return parsed[1][-1]

    dates = [line.split(None, 1)[0] for line in lines]
    return Listing(segment.meta, dates, states, lambda: [one[1] for one in epochs()], covariance)


def _in_bulk(text: str) -> list[Listing]:
    if text.lstrip("\ufeff \t\r\n").startswith("CCSDS_OEM_VERS") and text.count("_VERS") == 1:
        header, *segments = text.split("META_START")
        in_capitals = "Epoch" not in text and "epoch =" not in text
        if not _checked(*parse_kvn("OEM", header)) and in_capitals:
            return [_plain_segment(one) for one in segments]
    elif is_starlink(text) and "_VERS" not in text[:2000].upper():
        meta, axes, dates, words = starlink_records(text)
        states = 1e3 * np.array([words[i::WORDS] for i in range(1, 7)], dtype=float).T
        if np.isfinite(states).all():
            covariance = partial(starlink_covariance, axes, dates, words)
            return [Listing(meta, dates, states, lambda: dates, covariance)]
    return []


def listings_in(text: str) -> tuple[list[Listing], list[str]]:
    """The segments of all the file's messages, and sentences on what was passed over."""
    with contextlib.suppress(ValueError):
        if found := _in_bulk(text):
            return found, []
    messages = [parse(text, number + 1) for number in range(max(len(messages_in(text)), 1))]
    notes = [note for _, blocks in messages for note, _ in blocks[0].fields.get(PASSED_OVER, [])]
    return [_from_blocks(segment) for message in messages for segment in _checked(*message)], notes
