"""An ephemeris' states between its records, by Lagrange's or Hermite's rule."""

from dataclasses import dataclass

import numpy as np

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import Block, shown

# Where a file names no rule: Hermite's, on four records. A higher degree than the last only rings.
_USUAL_DEGREE, _HIGHEST_DEGREE = 7, 17


@dataclass(frozen=True)
class Rule:
    """The polynomial through `size` records. Hermite's has their velocities as its slopes."""

    is_hermite: bool = True
    size: int = (_USUAL_DEGREE + 1) // 2

    @classmethod
    def named_in(cls, meta: Block) -> "Rule":
        name, degree = meta.text("INTERPOLATION", "HERMITE"), float(_USUAL_DEGREE)
        if name == "LINEAR":
            return cls(False, 2)
        if name not in ("HERMITE", "LAGRANGE", "LAGRANGIAN"):
            if name == "PROPAGATE":
                return cls()
            raise InputError(f"INTERPOLATION is {shown(name)}, not HERMITE, LAGRANGE or LINEAR")
        if "INTERPOLATION_DEGREE" in meta:
            degree = meta.number("INTERPOLATION_DEGREE", "")
        if not (degree >= 1 and degree.is_integer()):
            raise InputError(f"INTERPOLATION_DEGREE must be a whole number from 1, not {degree:g}")
        size = min(int(degree), _HIGHEST_DEGREE) + 1
        return cls(True, max((size + 1) // 2, 2)) if name == "HERMITE" else cls(False, size)

    def __call__(self, times: VectorArray, states: MatrixArray, wanted: VectorArray) -> MatrixArray:
        """From Newton's divided differences of the records that are nearest on either side."""
        size = min(self.size, len(times))
        first = np.clip(
            np.searchsorted(times, wanted, "right") - (size + 1) // 2, 0, len(times) - size
        )
        # The points come last, which keeps each operation contiguous.
        rows = first + np.arange(size).repeat(1 + self.is_hermite)[:, None]
        nodes, table = times[rows] - wanted, states.T[: 3 if self.is_hermite else 6, rows]
        value, slope, product, rate = table[:, 0].copy(), 0.0, 1.0, 0.0
        for order in range(1, len(nodes)):
            spans = nodes[order:] - nodes[:-order]
            table = (table[:, 1:] - table[:, :-1]) / np.where(spans == 0, 1.0, spans)
            if self.is_hermite and order == 1:
                table[:, ::2] = states.T[3:, rows[::2]]
            product, rate = -nodes[order - 1] * product, product - nodes[order - 1] * rate
            value, slope = value + table[:, 0] * product, slope + table[:, 0] * rate
        return (np.vstack([value, slope]) if self.is_hermite else value).T
