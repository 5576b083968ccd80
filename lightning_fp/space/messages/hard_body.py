"""The combined hard-body radius of a CDM, from whichever sizes its originator gives."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import Block
from lightning_fp.space.messages.conventions import stated

# An object's own sizes, by precedence. The exclusion volume is often a default for its type.
_OWN_SIZES = "HBR", "OPERATOR_HBR", "EXCLUSION_RADIUS", "AREA_PC"


class Radius(NamedTuple):
    metres: float
    source: str


def _radius(block: Block, quantity: str) -> Radius | None:
    """Originators write 0 where they know no size."""
    if quantity == "AREA_PC":
        known = block.text(quantity, "NAN") != "NAN"
        area = block.number(quantity, "m**2") if known else 0.0
        return Radius(math.sqrt(area / math.pi), quantity) if area > 0 else None
    if (found := stated(block, quantity)) is None or not found.numbers[0]:
        return None
    if not 0 < found.numbers[0] < math.inf:
        raise InputError(f"{found.source} is no positive radius")
    return Radius(found.numbers[0], found.source)


def _of_both(header: Block, objects: Sequence[Block]) -> Iterator[Radius]:
    """`HBR` is for both only in the header. An effective radius is, wherever it stands."""
    places = [(header, "HBR"), *((block, "COMBINED_HBR") for block in [header, *objects])]
    for block, quantity in places:
        if found := _radius(block, quantity):
            yield Radius(found.metres, f"the message's {found.source}")


def _own(header: Block, objects: Sequence[Block], index: int, quantity: str) -> Radius | None:
    """The header is about the first object, where it names a size that only one can have."""
    in_header = index == 0 and quantity in ("OPERATOR_HBR", "EXCLUSION_RADIUS")
    return _radius(objects[index], quantity) or (_radius(header, quantity) if in_header else None)


def _added(radii: Sequence[Radius]) -> Radius:
    each = (f"object {i}'s {one.source} ({one.metres:.4g} m)" for i, one in enumerate(radii, 1))
    return Radius(sum(one.metres for one in radii), " and ".join(each))


def combined_radius(header: Block, objects: Sequence[Block]) -> Radius:
    """A radius that is stated for both, or else the sum of each object's first size."""
    if both := next(_of_both(header, objects), None):
        return both
    radii = []
    for index in range(len(objects)):
        sizes = (_own(header, objects, index, quantity) for quantity in _OWN_SIZES)
        if (first := next(filter(None, sizes), None)) is None:
            raise InputError(
                f"it gives no size for object {index + 1}: no HBR, no Operator Hard Body Radius, "
                "no Exclusion Volume Radius and no positive AREA_PC"
            )
        radii.append(first)
    return _added(radii)


def stated_radii(header: Block, objects: Sequence[Block]) -> list[Radius]:
    """Each combined radius that the message allows. A size that cannot be read gives none."""
    found: list[Radius] = []
    with contextlib.suppress(InputError):
        found += _of_both(header, objects)
    for quantity in _OWN_SIZES:
        with contextlib.suppress(InputError):
            radii = [one for i in (0, 1) if (one := _own(header, objects, i, quantity))]
            found += [_added(radii)] if len(radii) == 2 else []
    return found
