"""Losses of the density."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import count, positive
from lightning_fp.simulation.slices import integral_along_paths
from lightning_fp.storage.description import KeepsArguments
from lightning_fp.tensors import Matrix, Vector, Vectors
from lightning_fp.training.sampler import Batch


class DensityLoss(KeepsArguments, ABC):
    """What a `DensityPINN` minimises: the sum of the named terms that `terms` returns.

    A loss with parameters derives from `torch.nn.Module` too. They are then trained and saved.

    >>> class Squares(lfp.DensityLoss):
    ...     def terms(self, batch, log_start, log_density, residual):
    ...         gap = log_start - batch.initial.value[:, 0]
    ...         return {"initial": gap.square().mean(), "residual": residual.square().mean()}
    >>> density = lfp.DensityPINN(loss=Squares())
    """

    # Slices of probes that it wants in a batch. They follow the interior slices in its inputs.
    probe_slices = 0
    # Of p₀, in the encoder's coordinates. The module sets it.
    log_peak = 0.0

    @abstractmethod
    def terms(
        self, batch: Batch, log_start: Tensor, log_density: Tensor, residual: Tensor
    ) -> dict[str, Tensor]:
        """Named parts of the loss, from log p̂ at t = 0 (N,), and log p̂ and ρ = D[p̂]/p̂ (M, P)."""


class RobustLoss(DensityLoss):
    """Relative errors under r(u) = √(u² + δ²) − δ, so that a few tail points cannot rule.

    >>> density = lfp.DensityPINN(loss=lfp.RobustLoss(delta=0.3))

    Args:
        delta: δ, where r turns from square to linear.
        initial_weight: Multiplies log(p̂/p₀).
        path_weight: Multiplies log(p̂/p₀) + ∫ρ along each path. It tells residuals that pile up
            from those that cancel.
        mass_weight: Multiplies the mean of that over the paths, which is the mass that p̂ has
            leaked to where no path goes.
        probe_weight: Multiplies ∫|D[p̂]|, estimated on probes. It finds where that leak is.
        probe_slices: Slices of probes in a batch.
    """

    def __init__(
        self,
        delta: float = 0.1,
        initial_weight: float = 3.0,
        path_weight: float = 5.0,
        mass_weight: float = 15.0,
        probe_weight: float = 4.0,
        probe_slices: int = 6,
    ) -> None:
        if not (path_weight >= 0 and mass_weight >= 0 and probe_weight >= 0):
            raise InputError("path_weight, mass_weight and probe_weight must not be negative")
        self.delta = positive(delta, "delta")
        self.initial_weight = positive(initial_weight, "initial_weight")
        self.path_weight, self.mass_weight = path_weight, mass_weight
        self.probe_weight = probe_weight
        self.probe_slices = count(probe_slices, "probe_slices", 0, 1024)

    def _robust(self, values: Vectors) -> Vectors:
        return torch.hypot(values, values.new_full((), self.delta)) - self.delta

    def terms(
        self, batch: Batch, log_start: Vector, log_density: Matrix, residual: Matrix
    ) -> dict[str, Tensor]:
        gap = log_start - batch.initial.value[:, 0]
        own = len(batch.interior)
        sizes, probed = self._robust(residual).tensor_split([own])
        terms = {"initial": self._robust(self.initial_weight * gap), "residual": sizes}
        if slices := batch.path_slices:
            piled = integral_along_paths(residual[:slices], batch.interior.time[:slices])
            piled = piled + gap[: residual.shape[1]]
            terms["path"] = self._robust(self.path_weight * piled)
            terms["mass"] = self._robust(self.mass_weight * piled.clamp(-0.3, 0.3).mean(1))
        if batch.probes is not None:
            # The gradient passes through p̂ too: without it, p̂ chases its own tails and diverges.
            terms["probe"] = self.probe_weight * batch.probes.weights(log_density[own:]) * probed
        return {name: term.mean() for name, term in terms.items()}


class HellingerLoss(DensityLoss):
    """The paper's: ½ (√p₀ − √p̂)² at t = 0, plus `residual_weight` · D[p̂]².

    Both are taken in the encoder's coordinates and in normalised time.

    >>> density = lfp.DensityPINN(loss=lfp.HellingerLoss(residual_weight=0.1))

    Args:
        residual_weight: For D in a time unit u, (u / horizon)².
        over_peak: Takes densities as shares of p₀'s peak. The terms go with p and with p², so
            without it their balance depends on the units.
        ceiling: Above this, the second term grows only as its logarithm. An untrained p̂ would
            otherwise gain most by leaving every point.
    """

    def __init__(
        self, residual_weight: float = 1.0, over_peak: bool = False, ceiling: float | None = None
    ) -> None:
        self.residual_weight = positive(residual_weight, "residual_weight")
        self.over_peak, self.ceiling = over_peak, ceiling and positive(ceiling, "ceiling")

    def terms(
        self, batch: Batch, log_start: Vector, log_density: Matrix, residual: Matrix
    ) -> dict[str, Tensor]:
        unit = self.log_peak * self.over_peak
        gap = ((batch.initial.value[:, 0] - unit) / 2).exp() - ((log_start - unit) / 2).exp()
        squares = self.residual_weight * ((log_density - unit).exp() * residual).square().mean()
        if top := self.ceiling:
            squares = squares.clamp_max(top) + top * (squares.clamp_min(top) / top).log()
        return {"initial": gap.square().mean() / 2, "residual": squares}
