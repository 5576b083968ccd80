"""A satellite's equation as Newton wrote it, which shares nothing with its elements."""

import torch

from lightning_fp.problems.sde import SDE
from lightning_fp.space.forces.basic import Force, total_acceleration
from lightning_fp.space.vectors import cross, halves, joined, length
from lightning_fp.tensors import Matrices, States, Values


class CartesianSDE(SDE):
    """Position and velocity under `forces`, and white accelerations `noise` along R, T and N."""

    def __init__(self, forces: list[Force], noise: list[float]) -> None:
        self.forces, self.noise = forces, noise

    def drift(self, x: States, t: Values) -> States:
        position, velocity = halves(x)
        return joined(velocity, total_acceleration(self.forces, position, velocity, t))

    def diffusion(self, x: States, t: Values) -> Matrices:
        if not any(self.noise):
            return super().diffusion(x, t)
        position, velocity = halves(x)
        normal = cross(position, velocity)
        pairs = zip(self.noise, (position, cross(normal, position), normal), strict=True)
        kicks = torch.stack([size * axis / length(axis)[..., None] for size, axis in pairs], -1)
        return torch.cat([torch.zeros_like(kicks), kicks], -2)
