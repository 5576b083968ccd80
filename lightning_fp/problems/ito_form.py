"""Equations in Stratonovich's form or with diagonal noise, as Itô's with a matrix."""

import torch

from lightning_fp.problems.coefficients import noise_matrix, slope, tracked
from lightning_fp.problems.jacobians import colouring_of
from lightning_fp.problems.noise import ScaledNoise, is_wide
from lightning_fp.problems.sde import SDE, Written
from lightning_fp.problems.sde_checks import called
from lightning_fp.tensors import Matrices, States, Values, Vectors

# A difference of g is taken over this share of the state's size.
_NUDGE = 1e-6


class ItoForm(SDE):
    """`by_values` takes Stratonovich's term from differences of g, as the witness must."""

    def __init__(self, sde: SDE, diagonal: bool = False, by_values: bool = False) -> None:
        self.sde, self.diagonal, self.by_values = sde, diagonal, by_values

    def diffusion(self, x: States, t: Values) -> Matrices:
        noise = self.sde.diffusion(x, t)
        if not self.diagonal:
            return noise
        return (noise if noise.ndim else noise.expand(x.shape[-1])).diag_embed()

    def _scaled_noise(self, x: States, t: Values) -> ScaledNoise | None:
        return ScaledNoise(self.sde.diffusion(x, t).to(x).expand_as(x)) if self.diagonal else None

    def drift(self, x: States, t: Values) -> States:
        drift = self.sde.drift(x, t)
        if not is_stratonovich(self.sde):
            return drift
        if self.diagonal and is_wide(x.shape[-1]):
            return drift + self._diagonal_change(x, t) / 2
        for index, column in enumerate(noise_matrix(self, x, t).unbind(-1)):
            drift = drift + self._change_along(column, index, x, t) / 2
        return drift

    def _diagonal_change(self, x: States, t: Values) -> States:
        """gᵢ ∂gᵢ/∂xᵢ, without a matrix for each point."""

        def scales(point: States) -> States:
            return self.sde.diffusion(point, t.clone()).to(x).expand_as(x)

        if self.by_values:
            own = scales(x)
            steps = _NUDGE * (x.abs() + _NUDGE * own.abs()).clamp_min(1e-300)
            axes = enumerate(torch.eye(x.shape[-1]).to(x))
            changes = ((i, scales(x + steps * e) - scales(x - steps * e)) for i, e in axes)
            gaps = [change[..., i].clone() for i, change in changes]
            return own * torch.stack(gaps, -1) / (2 * steps)
        differentiable = torch.is_grad_enabled() and x.requires_grad
        with torch.inference_mode(False), torch.enable_grad():
            own = scales(probe := tracked(x))
            colouring = colouring_of(self, "scales", x.shape[-1])
            change = own * colouring.diagonal(own, probe, create_graph=differentiable)
        return change if differentiable else change.detach()

    def _change_along(self, column: States, index: int, x: States, t: Values) -> States:
        def own(point: Vectors) -> Vectors:
            return noise_matrix(self, point, t.clone())[..., index]

        if not self.by_values:
            return slope(own, x, column)
        sizes = ((x.abs() + _NUDGE * column.abs()) / column.abs()).nan_to_num(torch.inf, torch.inf)
        step = _NUDGE * sizes.amin(-1, keepdim=True).nan_to_num(posinf=1.0)
        return (own(x + step * column) - own(x - step * column)) / (2 * step)

    def summary(self) -> list[str]:
        return [*self.sde.summary(), *["Form: Stratonovich"] * is_stratonovich(self.sde)]

    def as_written(self) -> Written:
        return Written(ItoForm(self.sde, self.diagonal, by_values=True))


def is_stratonovich(sde: SDE) -> bool:
    return str(getattr(sde, "sde_type", "")).lower().startswith("strat")


def ito_form(sde: SDE, x: States | None = None, t: Values | None = None) -> SDE:
    """The SDE itself, if it is in that form already. Given states, it goes by the shape of g."""
    diagonal = str(getattr(sde, "noise_type", "")).lower() == "diagonal"
    if x is not None and t is not None:
        shape = called(sde.diffusion, "diffusion", x, t).shape
        # In one dimension, diagonal noise is the only kind.
        diagonal = (diagonal or x.shape[-1] == 1) and shape in (x.shape, x.shape[-1:], ())
    return ItoForm(sde, diagonal) if diagonal or is_stratonovich(sde) else sde
