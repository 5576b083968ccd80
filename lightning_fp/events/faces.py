"""The half-spaces that lie beyond a shape. Each is a way of leaving it."""

import numpy as np

from lightning_fp.events.convex import Box
from lightning_fp.events.event import Complement, Event
from lightning_fp.events.shapes import Ellipsoid, Polytope


def _left(event: Event) -> Event | None:
    """The shape that the event is the outside of."""
    outside = False
    while isinstance(event, Complement):
        event = event.event
        outside = not outside
    return event if outside else None


def faces_of(event: Event) -> dict[str, Polytope]:
    """Half-spaces whose union is the event, by name, if it is the outside of a flat-sided shape."""
    shape = _left(event)
    if isinstance(shape, Ellipsoid) and len(shape.centre) == 1:
        shape = Box(shape.bounding_box.lower, shape.bounding_box.upper, shape.coordinates)
    if isinstance(shape, Polytope):
        sides = enumerate(zip(shape.normals, shape.offsets, strict=True))
        return {
            f"face[{i}]": Polytope(-normal, -offset, shape.coordinates)
            for i, (normal, offset) in sides
        }
    if not isinstance(shape, Box):
        return {}
    faces = {}
    for i, axis in enumerate(np.eye(shape.dimension)):
        index = f"[{i}]" if shape.dimension > 1 else ""
        if shape.lower[i] > -np.inf:
            faces[f"lower{index}"] = Polytope(axis, shape.lower[i], shape.coordinates)
        if shape.upper[i] < np.inf:
            faces[f"upper{index}"] = Polytope(-axis, -shape.upper[i], shape.coordinates)
    return faces


def tangents_of(event: Event) -> list[Polytope]:
    """If the event is the outside of an ellipsoid, the half-spaces beyond the ends of its axes."""
    shape = _left(event)
    if not isinstance(shape, Ellipsoid) or len(shape.centre) == 1:
        return []
    squares, axes = np.linalg.eigh(shape.shape)
    return [
        Polytope(-normal, -normal @ shape.centre - abs(square) ** 0.5, shape.coordinates)
        for square, axis in zip(squares, axes.T, strict=True)
        for normal in (axis, -axis)
    ]
