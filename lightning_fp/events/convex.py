"""Convex events, and the boxes that enclose them and serve as domains."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_fp.arrays import Array, MatrixArray, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.events.event import Event
from lightning_fp.inputs.arguments import as_array
from lightning_fp.tensors import Mask, Particles, States, Values, Vector

# The range of the next coordinate, given the values (..., i) of the i before it.
Limits = Callable[[Tensor], tuple[Tensor, Tensor]]


class ConvexEvent(Event):
    """An event with a shape that can be integrated over and compared with cells.

    That gives it sharper intervals than a plain `Event` gets.

    >>> class Ahead(lfp.ConvexEvent):  # x₀ ≥ x₁
    ...     bounding_box = lfp.Box([None, None], [None, None])
    ...     def contains(self, x):
    ...         return x[..., 0] >= x[..., 1]
    ...     def classify(self, lower, upper):
    ...         return lower[:, 0] >= upper[:, 1], upper[:, 0] > lower[:, 1]
    ...     def sections(self):  # y = x₀ - x₁ lies between 0 and ∞.
    ...         return np.array([[1.0, -1.0]]), np.zeros(1), lambda known: torch.tensor([0, np.inf])
    >>> lfp.check_contract(Ahead())
    """

    @property
    @abstractmethod
    def bounding_box(self) -> "Box":
        """A box that holds the whole event. Its sides may be open."""

    @property
    def volume(self) -> float:
        """At least its volume."""
        return self.bounding_box.volume

    @abstractmethod
    def classify(self, lower: Particles, upper: Particles) -> tuple[Mask, Mask]:
        """Which cells (N, d) surely lie inside, and which may share some volume with it."""

    @abstractmethod
    def sections(self) -> tuple[Array, Array, Limits]:
        """A, b and the limits that describe the event, one at a time, in y = A x + b.

        The limits are a function from the first i coordinates of y, (..., i), to the least and the
        greatest value of the next one.
        """


class Box(ConvexEvent):
    """The states with lower ≤ x ≤ upper.

    >>> lfp.Box([0, None], [1, 2]).contains(torch.tensor([[0.5, -9.0], [0.5, 3.0]]).double())
    tensor([ True, False])

    Args:
        lower: (n,). A side is open where this is −inf or None.
        upper: (n,). A side is open where this is inf or None.
        coordinates: As an event, the coordinates of the state that it is about. All by default.
    """

    def __init__(self, lower: Any, upper: Any, coordinates: Any = None) -> None:
        self.lower, self.upper = _side(lower, "lower", -np.inf), _side(upper, "upper", np.inf)
        if self.lower.ndim != 1 or self.lower.shape != self.upper.shape or not self.lower.size:
            raise InputError(
                "lower and upper must be lists of one length, "
                f"not of shapes {self.lower.shape} and {self.upper.shape}"
            )
        if (self.lower > self.upper).any():
            raise InputError(
                f"lower exceeds upper in coordinate {np.argmax(self.lower > self.upper)}"
            )
        super().__init__(coordinates, len(self.lower))

    def __repr__(self) -> str:
        chosen = "" if self.coordinates is None else f", {self.coordinates}"
        return f"Box({self.lower.tolist()}, {self.upper.tolist()}{chosen})"

    @property
    def dimension(self) -> int:
        return len(self.lower)

    @property
    def volume(self) -> float:
        return 0.0 if (self.lower == self.upper).any() else float(np.prod(self.upper - self.lower))

    def contains(self, x: States) -> Mask:
        return ((x >= torch.from_numpy(self.lower)) & (x <= torch.from_numpy(self.upper))).all(-1)

    def margin(self, x: States, spread: Vector) -> Values:
        beyond = torch.maximum(torch.from_numpy(self.lower) - x, x - torch.from_numpy(self.upper))
        return (beyond / spread).amax(-1)

    @property
    def bounding_box(self) -> "Box":
        return self

    def classify(self, lower: Particles, upper: Particles) -> tuple[Mask, Mask]:
        low, high = torch.from_numpy(self.lower), torch.from_numpy(self.upper)
        return ((lower >= low) & (upper <= high)).all(1), ((upper > low) & (lower < high)).all(1)

    def sections(self) -> tuple[MatrixArray, VectorArray, Limits]:
        low, high = torch.from_numpy(self.lower), torch.from_numpy(self.upper)
        identity = np.eye(self.dimension)
        origin = np.zeros(self.dimension)
        return identity, origin, lambda known: (low[known.shape[-1]], high[known.shape[-1]])

    def in_state(self, coordinates: list[int], dimension: int) -> "Box":
        """This box on the given coordinates of a larger state, and open on the others."""
        lower, upper = np.full(dimension, -np.inf), np.full(dimension, np.inf)
        lower[coordinates], upper[coordinates] = self.lower, self.upper
        return Box(lower, upper)

    def encloses(self, other: "Box") -> bool:
        return bool((self.lower <= other.lower).all() and (other.upper <= self.upper).all())

    def clipped_to(self, other: "Box") -> "Box":
        """The part of this box inside `other`: flat if they do not overlap."""
        lower, upper = np.clip([self.lower, self.upper], other.lower, other.upper)
        return Box(lower, upper)


def _side(value: object, name: str, unbounded: float) -> VectorArray:
    if isinstance(value, list | tuple):
        value = [unbounded if item is None else item for item in value]
    return np.atleast_1d(as_array(value, name, allow_infinite=True))


def outline_of(event: ConvexEvent, dimension: int) -> Box:
    """The event's bounding box, open on the coordinates of the state that it is not about."""
    return event.bounding_box.in_state(event.coordinates_in(dimension), dimension)
