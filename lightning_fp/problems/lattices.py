"""SDEs of the cases in many dimensions, whose coordinates are coupled to their neighbours."""

import torch

from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import as_array
from lightning_fp.problems.sde import SDE
from lightning_fp.tensors import Matrices, States, Values


def _number(value: float, name: str) -> float:
    if (given := as_array(value, name)).ndim:
        raise InputError(f"{name} must be one number")
    return float(given)


class Lorenz96(SDE):
    """dxᵢ = ((xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F) dt + σ dWᵢ, on a circle of as many as the start has.

    See Lorenz, "Predictability: a problem partly solved" (1996).

    >>> lfp.Lorenz96().drift(torch.tensor([1.0, 2.0, 3.0, 4.0]), torch.tensor(0.0))
    tensor([ 3.,  5., 11.,  1.])

    Args:
        forcing: F.
        noise: σ.
    """

    def __init__(self, forcing: float = 8.0, noise: float = 0.3) -> None:
        self.forcing = _number(forcing, "forcing")
        self.noise = _number(noise, "noise")

    def drift(self, x: States, t: Values) -> States:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing

    def diffusion(self, x: States, t: Values) -> Matrices:
        if _is_zero(self.noise):
            return super().diffusion(x, t)
        return self.noise * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


class OscillatorRing(SDE):
    """Hardening oscillators, each tied to the next. The state is all positions q, then speeds v.

    dqᵢ = vᵢ dt and dvᵢ = (k (qᵢ₊₁ − qᵢ) − qᵢ − β qᵢ³ − γ vᵢ) dt + σ dWᵢ.

    >>> lfp.OscillatorRing().drift(torch.tensor([1.0, 0.0, 0.0, 0.0]), torch.tensor(0.0))
    tensor([ 0.0000,  0.0000, -1.6000,  0.3000])

    Args:
        coupling: k.
        hardening: β.
        damping: γ.
        noise: σ.
    """

    def __init__(
        self,
        coupling: float = 0.3,
        hardening: float = 0.3,
        damping: float = 0.5,
        noise: float = 0.4,
    ) -> None:
        self.coupling = _number(coupling, "coupling")
        self.hardening = _number(hardening, "hardening")
        self.damping = _number(damping, "damping")
        self.noise = _number(noise, "noise")

    def drift(self, x: States, t: Values) -> States:
        if x.shape[-1] % 2:
            raise InputError("OscillatorRing needs a position and a speed for each oscillator")
        q, v = x.chunk(2, -1)
        pull = self.coupling * (q.roll(-1, -1) - q) - q - self.hardening * q**3
        return torch.cat([v, pull - self.damping * v], -1)

    def diffusion(self, x: States, t: Values) -> Matrices:
        if _is_zero(self.noise):
            return super().diffusion(x, t)
        n = x.shape[-1]
        return self.noise * torch.eye(n, dtype=x.dtype, device=x.device)[:, n // 2 :]


def _is_zero(noise: object) -> bool:
    """A family puts a tensor in its place, whose value cannot be read."""
    return isinstance(noise, float) and not noise
