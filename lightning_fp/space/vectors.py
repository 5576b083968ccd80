"""Small vectors along the last axis."""

import torch
from torch import Tensor

from lightning_fp.tensors import Matrices, States, Values, Vectors


def vector(*components: Tensor) -> Vectors:
    """Stacks along the last axis, but keeps each component contiguous: several times faster."""
    return torch.stack(components).movedim(0, -1)


def dot(first: States, second: States) -> Values:
    return (first * second).sum(-1)


def length(value: Vectors) -> Values:
    return dot(value, value).sqrt()


def cross(first: States, second: States) -> States:
    (a, b, c), (x, y, z) = first.unbind(-1), second.unbind(-1)
    return vector(b * z - c * y, c * x - a * z, a * y - b * x)


def halves(state: States) -> tuple[Vectors, Vectors]:
    """The position and the velocity of a Cartesian state, planar or spatial."""
    components = state.unbind(-1)
    middle = len(components) // 2
    return vector(*components[:middle]), vector(*components[middle:])


def joined(position: States, velocity: States) -> Vectors:
    return vector(*position.unbind(-1), *velocity.unbind(-1))


def applied(matrices: Matrices, vectors: Vectors) -> Vectors:
    """Each matrix times its vector. For matrices this small it is quicker than `@`."""
    return (matrices * vectors[..., None, :]).sum(-1)
