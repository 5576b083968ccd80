"""SDEs of the one-dimensional cases."""

import torch

from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import as_array
from lightning_fp.problems.sde import SDE
from lightning_fp.tensors import Matrices, States, Values


class PolynomialSDE(SDE):
    """dx = (c₀ + c₁ x + c₂ x² + …) dt + σ dW, for each coordinate on its own.

    >>> lfp.PolynomialSDE([0, 1, 0, -1]).drift(torch.tensor([2.0]), torch.tensor(0.0)).item()
    -6.0

    Args:
        coefficients: c₀, c₁, …, lowest power first.
        noise: σ.
    """

    def __init__(self, coefficients: list[float], noise: float = 0.0) -> None:
        if as_array(coefficients, "coefficients").ndim != 1:
            raise InputError("coefficients must be a list of numbers")
        self.coefficients = [float(value) for value in coefficients]
        self.noise = noise

    def drift(self, x: States, t: Values) -> States:
        total = torch.zeros_like(x)
        for coefficient in reversed(self.coefficients):
            total = total * x + coefficient
        return total

    def diffusion(self, x: States, t: Values) -> Matrices:
        if not self.noise:
            return super().diffusion(x, t)
        return self.noise * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
