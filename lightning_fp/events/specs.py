"""Events from plain values, as config files and the command line give them."""

from collections.abc import Callable

from lightning_fp.errors import InputError
from lightning_fp.events.convex import Box
from lightning_fp.events.event import Complement, Event
from lightning_fp.events.shapes import Ball, Ellipsoid, Polytope
from lightning_fp.plain import PlainDict
from lightning_fp.storage.description import describe

SHAPES: dict[tuple[str, str], Callable[..., Event]] = {
    ("lower", "upper"): Box,
    ("centre", "radius"): Ball,
    ("centre", "shape"): Ellipsoid,
    ("normals", "offsets"): Polytope,
}


def event_from(spec: PlainDict) -> Event:
    """The keys of one shape, and optionally `coordinates` and `complement`."""
    given = {key: value for key, value in spec.items() if value is not None}
    coordinates, complement = given.pop("coordinates", None), given.pop("complement", False)
    for keys, shape in SHAPES.items():
        if set(given) == set(keys):
            event = shape(**given, coordinates=coordinates)
            return ~event if complement else event
    choices = "; ".join(" and ".join(keys) for keys in SHAPES)
    raise InputError(f"an event needs one of: {choices}. It got: {', '.join(given) or 'nothing'}")


def spec_of(event: Event) -> PlainDict:
    if isinstance(event, Complement):
        inner = spec_of(event.event)
        return {**inner, "complement": not inner.get("complement")}
    if type(event) not in SHAPES.values():
        raise InputError("a run's event must be a shape: ask the solution about a predicate")
    return describe(event)["init_args"]
