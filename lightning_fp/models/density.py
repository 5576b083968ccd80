"""What every model of the space-time density offers."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from lightning_fp.description import describe, rebuild
from lightning_fp.models.encoders import Encoder, MovingEncoder
from lightning_fp.models.networks import Network
from lightning_fp.models.operator import relative_residual
from lightning_fp.problems.clock import Clock
from lightning_fp.problems.cloud import Survey
from lightning_fp.problems.frame import Frame
from lightning_fp.problems.slices import Slices


class DensityModel(nn.Module, ABC):
    """p̂, learned as a density of the latent point z at the normalised time τ.

    A model has no weights until `initialise` gives it a problem.
    """

    frame: Frame

    def __init__(self, encoder: Encoder | None) -> None:
        super().__init__()
        self.encoder = encoder or MovingEncoder()

    @property
    def is_built(self) -> bool:
        return hasattr(self, "frame")

    @property
    def dimension(self) -> int:
        return self.frame.pieces.shape[2]

    @abstractmethod
    def build(self) -> None:
        """Creates the weights, once the frame is set."""

    @abstractmethod
    def forward(self, tau: Tensor, z: Tensor) -> Tensor:
        """The latent log density (M, P), at τ (M,) and z (M, P, n)."""

    def initialise(self, survey: Survey) -> None:
        self.frame = self.encoder.frame(survey)
        self.build()

    def residual(self, slices: Slices) -> tuple[Tensor, Tensor]:
        """log p̂ and ρ = D[p̂]/p̂ on latent slices, each (M, P)."""
        return relative_residual(self, slices)

    def start_and_residual(self, start: Tensor, slices: Slices) -> tuple[Tensor, Tensor, Tensor]:
        """All that a training step needs: log p̂ at τ = 0 on `start` (N, n), then `residual`."""
        return self(start.new_zeros(1), start[None])[0], *self.residual(slices)

    def log_density(self, time: Tensor, x: Tensor) -> Tensor:
        """log p̂ (M, P) in the problem's own units, at t (M,) and x (M, P, n)."""
        latent = self(self.frame.clock.tau(time), self.frame.encode(time, x))
        return latent - self.frame.log_volume(time)[:, None]

    def export(self) -> dict[str, Any]:
        """Plain values and tensors from which `restore` makes this model again."""
        return {
            "description": describe(self),
            "clock": [self.frame.clock.horizon, self.frame.clock.sharpness],
            "frame": self.frame.pieces,
            "weights": {name: value.cpu().clone() for name, value in self.state_dict().items()},
        }


def restore(saved: dict[str, Any]) -> Any:
    """The model that `DensityModel.export` described."""
    model = rebuild(saved["description"], DensityModel, Encoder, Network)
    model.frame = Frame(Clock(*saved["clock"]), saved["frame"].cpu())
    with torch.random.fork_rng(devices=[]):
        model.build()
    model.load_state_dict(saved["weights"])
    return model
