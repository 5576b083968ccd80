"""What a family covers: a box of starts, a range for each parameter and the longest step."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_fp.errors import InputError
from lightning_fp.numerics.randomness import uniform
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.tensors import Mask, Matrix, Particles, Vector, Vectors

_SLACK = 1e-6  # As a share. A value on an edge may have been rounded to float32.
# Points are drawn this share beyond each side and moved onto it, since a network errs most there.
_BEYOND = 0.04


@dataclass(frozen=True)
class Scope:
    """A member is a row of its start and then its parameters. Its unit form lies in [0, 1].

    The unit form is logarithmic for `positive` coordinates, and for parameters above 0.
    """

    names: list[str]
    parameters: list[str]
    lower: list[float]
    upper: list[float]
    horizon: float
    positive: list[int]

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def labels(self) -> list[str]:
        return [*(f"the start's {name}" for name in self.names), *self.parameters]

    @cached_property
    def _logs(self) -> Logarithms:
        later = range(self.dimension, len(self.lower))
        return Logarithms([*self.positive, *(i for i in later if self.lower[i] > 0)])

    @cached_property
    def sides(self) -> Matrix:
        """The box's two corners (2, n + k), with logarithms where the unit form has them."""
        with torch.inference_mode(False):
            return self._logs.forward(torch.tensor([self.lower, self.upper], dtype=torch.float64))

    def to_unit(self, members: Vectors) -> Vectors:
        low, high = self.sides
        return (self._logs.forward(members) - low) / (high - low)

    def from_unit(self, unit: Vectors) -> Vectors:
        low, high = self.sides
        return self._logs.inverse(low + unit * (high - low))

    def draw(self, size: int, generator: torch.Generator) -> Matrix:
        unit = (1 + 2 * _BEYOND) * uniform((size, len(self.lower)), generator) - _BEYOND
        return self.from_unit(unit.clamp(0, 1))

    def split(self, members: Matrix) -> tuple[Particles, Matrix]:
        """The starts and the parameters."""
        return members[:, : self.dimension], members[:, self.dimension :]

    def is_outside(self, values: Matrix) -> Mask:
        """For the first columns of members. NaN counts as outside."""
        low, high = values.new_tensor([self.lower, self.upper])[:, : values.shape[1]]
        inside = (values >= low - _SLACK * low.abs()) & (values <= high + _SLACK * high.abs())
        return ~inside

    def require_inside(self, members: Matrix, t: Vector) -> None:
        if (outside := self.is_outside(members.detach())).any():
            row, column = outside.nonzero()[0].tolist()
            raise InputError(
                f"{self.labels[column]} is {float(members.detach()[row, column]):g}, outside the "
                f"family's range [{self.lower[column]:g}, {self.upper[column]:g}], where nothing "
                "was learned. Solve a wider family"
            )
        if len(wrong := t.detach()[~self.is_step(t.detach())]):
            raise InputError(
                f"t is {float(wrong[0]):g}, and must be above 0 and at most the family's horizon, "
                f"{self.horizon:g}"
            )

    def is_step(self, t: Vector) -> Mask:
        return (t > 0) & (t <= self.horizon * (1 + _SLACK))

    def ordered(self, values: Mapping[str, object]) -> list[object]:
        """The parameters' values in their order."""
        if unknown := values.keys() - set(self.parameters):
            raise InputError(
                f"the family has no parameter {min(unknown)}: it has {', '.join(self.parameters)}"
            )
        if missing := [name for name in self.parameters if name not in values]:
            raise InputError(f"give a value for {' and '.join(missing)}, as in {missing[0]}=...")
        return [values[name] for name in self.parameters]

    def described(self, member: Tensor) -> str:
        start, values = member[: self.dimension].tolist(), member[self.dimension :].tolist()
        pairs = (f"{name} = {one:.3g}" for name, one in zip(self.parameters, values, strict=True))
        return f"the start ({', '.join(f'{one:.3g}' for one in start)}) with {', '.join(pairs)}"
