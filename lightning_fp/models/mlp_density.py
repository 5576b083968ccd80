"""The plain PINN: a network of state and time."""

from torch import Tensor
from torch.nn import functional

from lightning_fp.models.density_model import DensityModel
from lightning_fp.models.encoders import Encoder
from lightning_fp.models.networks import MLP, Network


class MLPDensity(DensityModel):
    """p̂ = softplus(network(τ, z)). It is not normalised, so it serves as a comparison only."""

    def __init__(self, encoder: Encoder | None = None, network: Network | None = None) -> None:
        super().__init__(encoder)
        self.network = network or MLP(activation="softplus")

    def build(self) -> None:
        self.network.build(1 + self.dimension, [1])

    def forward(self, tau: Tensor, z: Tensor) -> Tensor:
        # It starts at the height of the unit Gaussian one deviation out in every coordinate.
        raw = self.network.field(tau, z)[..., 0] - 1.42 * self.dimension
        # Far below zero, log softplus is the identity, and softplus itself underflows.
        return functional.softplus(raw.clamp_min(-20)).log() + (raw + 20).clamp_max(0)
