"""Sets of states whose probability can be asked for."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_fp.arrays import Array
from lightning_fp.errors import InputError, brief
from lightning_fp.inputs.arguments import as_coordinates
from lightning_fp.tensors import Mask, Particles, States, Values, Vector


class Event(ABC):
    """A condition on the chosen `coordinates` of the state, or on all. `~event` is its opposite.

    A subclass needs `contains`. With a `margin`, the event can be found even if it is rare.

    >>> class Ring(lfp.Event):
    ...     def contains(self, x):
    ...         return (x.norm(dim=-1) - 2).abs() < 0.5
    >>> lfp.check_contract(Ring(coordinates=[0, 1]))

    Args:
        coordinates: The d coordinates of the state that it is about. All by default.
        dimension: d, if the event has a meaning for only one.
    """

    def __init__(self, coordinates: ArrayLike | None = None, dimension: int | None = None) -> None:
        self.coordinates = None if coordinates is None else as_coordinates(coordinates)
        self._dimension = dimension
        if self.coordinates and dimension not in (None, len(self.coordinates)):
            raise InputError(f"coordinates must name {dimension} of them, not {self.coordinates}")

    def coordinates_in(self, dimension: int) -> list[int]:
        """The coordinates of an n-dimensional state that the event is about."""
        if self.coordinates is not None:
            return as_coordinates(self.coordinates, dimension)
        if self._dimension not in (None, dimension):
            raise InputError(
                f"the event has {self._dimension} coordinates and the state has {dimension}: "
                "give them all, or say which with `coordinates`"
            )
        return list(range(dimension))

    def on_leading(self, size: int) -> "Event":
        """If the event has `size` coordinates and does not say which, it gets the first ones."""
        if self.coordinates is not None or self._dimension != size:
            return self
        return self.on_coordinates(list(range(size)))

    def on_coordinates(self, coordinates: list[int]) -> "Event":
        placed = copy.copy(self)
        placed.coordinates = coordinates
        return placed

    @abstractmethod
    def contains(self, x: States) -> Mask:
        """(..., d) values of the event's own coordinates → (...)."""

    def margin(self, x: States, spread: Vector) -> Values | None:
        """Negative inside and positive outside, and lower towards the event. None if unknown.

        It leads the search for a rare event. `spread` (d,) is a unit for each coordinate.
        """
        return None

    def __invert__(self) -> "Event":
        return Complement(self)


class Complement(Event):
    """The states that are not in `event`.

    >>> (~lfp.Box([0], [1])).contains(torch.tensor([[0.5], [2.0]]).double())
    tensor([False,  True])
    """

    def __init__(self, event: Event) -> None:
        if not isinstance(event, Event):
            raise InputError(f"expected an event, not {brief(event)}")
        super().__init__(event.coordinates, event._dimension)
        self.event = event

    def __repr__(self) -> str:
        return f"~{self.event!r}"

    def on_coordinates(self, coordinates: list[int]) -> Event:
        return Complement(self.event.on_coordinates(coordinates))

    def contains(self, x: States) -> Mask:
        return ~self.event.contains(x)

    def margin(self, x: States, spread: Vector) -> Values | None:
        inner = self.event.margin(x, spread)
        return None if inner is None else -inner


class Predicate(Event):
    """The states where `function`, from a NumPy array (N, d) to N booleans, is true.

    >>> lfp.Predicate(lambda x: x[:, 0] > x[:, 1]).contains(torch.tensor([[2.0, 1.0]]).double())
    tensor([True])

    Args:
        function: The condition.
        coordinates: The d coordinates of the state that it is about. All by default.
        margin: From the same array to N numbers that are negative inside, and fall towards the
            event. With `relative_error`, it leads the search to an event too small to hit by luck.
    """

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        coordinates: ArrayLike | None = None,
        margin: Callable[[Array], ArrayLike] | None = None,
    ) -> None:
        if not callable(function) or not (margin is None or callable(margin)):
            wrong = margin if callable(function) else function
            raise InputError(
                f"a predicate must be a function, and so must its margin, not {brief(wrong)}"
            )
        super().__init__(coordinates)
        self.function, self._margin = function, margin

    def contains(self, x: States) -> Mask:
        return _answers(self.function, x, "a predicate", "booleans", "b")

    def margin(self, x: States, spread: Vector) -> Values | None:
        if self._margin is None:
            return None
        values = _answers(self._margin, x, "a margin", "numbers", "fiu").double()
        inside = self.contains(x)
        if ((values < 0) & ~inside).any() or ((values > 0) & inside).any():
            raise InputError(
                "a margin must be negative where its predicate is true, and only there"
            )
        return values


def _answers(
    function: Callable[[Array], ArrayLike], x: Particles, name: str, what: str, kinds: str
) -> Tensor:
    points = x.reshape(-1, x.shape[-1]).numpy().copy()
    answers = np.array(function(points))
    if answers.shape != (len(points),) or answers.dtype.kind not in kinds:
        raise InputError(
            f"{name} must return {len(points)} {what} for x of shape {points.shape}, "
            f"not {answers.dtype} of shape {answers.shape}"
        )
    return torch.from_numpy(answers).reshape(x.shape[:-1])
