"""Small vectors along the last axis."""

import torch
from torch import Tensor


def vector(*components: Tensor) -> Tensor:
    """Stacks along the last axis, but keeps each component contiguous: several times faster."""
    return torch.stack(components).movedim(0, -1)


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1)


def length(value: Tensor) -> Tensor:
    return dot(value, value).sqrt()


def cross(first: Tensor, second: Tensor) -> Tensor:
    (a, b, c), (x, y, z) = first.unbind(-1), second.unbind(-1)
    return vector(b * z - c * y, c * x - a * z, a * y - b * x)


def halves(state: Tensor) -> tuple[Tensor, Tensor]:
    """The position and the velocity of a Cartesian state, planar or spatial."""
    components = state.unbind(-1)
    middle = len(components) // 2
    return vector(*components[:middle]), vector(*components[middle:])


def joined(position: Tensor, velocity: Tensor) -> Tensor:
    return vector(*position.unbind(-1), *velocity.unbind(-1))
