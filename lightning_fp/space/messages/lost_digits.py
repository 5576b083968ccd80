"""How far the numbers of a CDM in CSV may lie from those that a spreadsheet was given."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.space.messages.blocks import AXES, NUMBER, triangle_keys, with_plain_minus
from lightning_fp.space.messages.frames import local_axes
from lightning_fp.space.messages.message import RTN_AXES, Message


@dataclass(frozen=True)
class Rounding:
    """Bounds on one object's errors: lengths in m and m/s, and each entry (6, 6) in RTN."""

    position: float
    velocity: float
    covariance: MatrixArray


def half_units(cells: Sequence[str]) -> VectorArray:
    """The most that each of some numbers of one kind has lost.

    Zeros at the end may have been dropped, so a short number is as fine as the others that are
    written like it, whether those were rounded to decimals or to significant digits.
    """
    numbers = [Decimal(with_plain_minus(cell).replace("D", "E")) for cell in cells]
    digits = np.array([len(one.as_tuple().digits) * bool(one) for one in numbers])
    last = np.array([min(int(one.as_tuple().exponent), 30) for one in numbers])
    has_exponent = np.array(["E" in cell or "D" in cell for cell in cells])
    places = np.full(len(cells), -np.inf)
    if (plain := ~has_exponent).any():
        by_digits = np.where(digits > 0, last + digits - digits[plain].max(), -np.inf)
        places[plain] = np.maximum(by_digits, last[plain].min())[plain]
    # Numbers such as 1e-4 are round, not rounded. A zero with an exponent is exact.
    if (most := digits[has_exponent].max(initial=0)) > 1:
        # Three digits are a spreadsheet's own choice, even beside cells that it left as text.
        own = np.where(digits == 3, last, last + digits - most)
        places = np.where(has_exponent & (digits > 0), own, places)
    return 0.5 * 10.0**places


def _covariance_cells(message: Message) -> list[str]:
    """The lower triangle, or its part for the position."""
    keys = triangle_keys(RTN_AXES if message.covariance[3:, 3:].any() else RTN_AXES[:3])
    cells = (with_plain_minus(message.segment.text(key, "0")) for key in keys)
    return [cell if NUMBER.fullmatch(cell) else "0" for cell in cells]


def _symmetric(triangle: Sequence[float] | VectorArray) -> MatrixArray:
    rows, columns = (index[: len(triangle)] for index in np.tril_indices(6))
    matrix = np.zeros((6, 6))
    matrix[rows, columns] = matrix[columns, rows] = triangle
    return matrix


def _rounding_of(message: Message, position: float, velocity: float) -> Rounding:
    cells = _covariance_cells(message)
    printed = _symmetric([float(cell.replace("D", "E")) for cell in cells])
    axes = local_axes("RTN", message.state)
    repair = np.abs(axes.T @ message.covariance @ axes - printed)
    entries = _symmetric(half_units(cells))
    # The axes come from the state, so its rounding turns the covariance.
    distance = np.linalg.norm(message.state[:3])
    angle = position / distance + velocity / (axes[3:, 4] @ message.state[3:])
    turn = np.eye(6) + angle * np.kron(np.eye(2), 1 - np.eye(3))
    turned = turn @ (np.abs(printed) + entries) @ turn.T - np.abs(printed)
    return Rounding(position, velocity, turned + repair)


def roundings(objects: Sequence[Message]) -> list[Rounding]:
    def lengths(keys: list[str]) -> list[float]:
        units = half_units([one.segment.text(key) for one in objects for key in keys])
        return (1e3 * np.linalg.norm(units.reshape(-1, 3), axis=1)).tolist()

    return [*map(_rounding_of, objects, lengths(AXES[:3]), lengths(AXES[3:]))]
