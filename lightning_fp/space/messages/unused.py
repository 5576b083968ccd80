"""What a CDM says that could change the probability, and that the computation leaves out."""

import contextlib
import re
from collections.abc import Iterator, Sequence

import numpy as np

from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import NUMBER, Block, shown
from lightning_fp.space.messages.conventions import QUANTITIES, spelling, split_comment, stated
from lightning_fp.space.messages.message import Message

_LIKE_A_SIZE = re.compile(r"HBR|HARD_?BODY|EXCLUSION|(?<!VOLUME_)RADIUS")
# Keywords that matter unless they are zero or NO, and what a note calls them.
_LEFT_OUT = {
    "drag and radiation coefficients": re.compile(r"C[DR]_AREA_OVER_MASS"),
    "their rows of the covariance": re.compile(r"C(DRG|SRP|THR)_\w+"),
    "thrust": re.compile(r"THRUST_ACCELERATION|INTRACK_THRUST"),
    "the range of areas and the enclosing box": re.compile(
        r"AREA_PC_M(IN|AX)|OEB_M(IN|AX)|OEB_INT"
    ),
    "the range of covariance scale factors": re.compile(r"CSCALE_FACTOR_M(IN|AX)"),
    "a covariance in another form": re.compile(r"C[XYZ](DOT)?_[XYZ](DOT)?|CSIG3EIGVEC3"),
    "COV_CONFIDENCE": re.compile("COV_CONFIDENCE"),
}
# MISS_DISTANCE is printed to the metre, and states to about as much. Both are in m, or a share.
_MISS_ROUNDING, _MISS_SHARE = 3.0, 0.02


def _acts(value: str) -> bool:
    if NUMBER.fullmatch(value):
        return bool(float(value.upper().replace("D", "E")))
    return value.upper() not in ("NO", "NAN", "N/A")


def left_out(blocks: Sequence[Block]) -> list[str]:
    """The kinds of data that the message has, and that two-body motion has no use for."""
    keys = [key for one in blocks for key, values in one.fields.items() if _acts(values[0][0])]
    return [name for name, pattern in _LEFT_OUT.items() if any(map(pattern.fullmatch, keys))]


def _unknown_sizes(block: Block) -> Iterator[str]:
    lines = [(key, f"{key} = {values[0][0]}") for key, values in block.fields.items()]
    for text, _ in block.fields.get("COMMENT", []):
        lines.append((split_comment(text)[0] or text, f"COMMENT {text}"))
    for name, line in lines:
        if spelling(name) not in QUANTITIES and _LIKE_A_SIZE.search(spelling(name)):
            yield line


def doubts(header: Block, objects: Sequence[Message]) -> Iterator[str]:
    """Sentences on values that are not used, though they speak against the result."""
    for block in (header, *(one.segment for one in objects)):
        for line in _unknown_sizes(block):
            yield f"{shown(line)} looks like a size, and is not used: --radius sets the radius."
    for number, one in enumerate(objects, 1):
        with contextlib.suppress(InputError):
            scale = stated(one.segment, "COVARIANCE_SCALE")
            if scale and scale.numbers[0] not in (0, 1):
                yield (
                    f"Object {number}: {scale.source} = {scale.numbers[0]:g} is not used. The "
                    "covariance is taken as it is printed."
                )
    with contextlib.suppress(InputError):
        given = header.number("MISS_DISTANCE", "m")
        apart = float(np.linalg.norm(objects[1].state[:3] - objects[0].state[:3]))
        if abs(given - apart) > _MISS_ROUNDING + _MISS_SHARE * apart:
            yield f"MISS_DISTANCE = {given:.6g} m is not used: the states are {apart:.6g} m apart."
