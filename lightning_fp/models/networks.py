"""Networks. Each is configured first and gets its weights when its sizes are known."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import count, positive
from lightning_fp.storage.description import KeepsArguments
from lightning_fp.tensors import Matrices, Matrix, Particles, SliceStates, Times, Vectors

Activation = Literal["silu", "softplus", "tanh", "sin"]
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": functional.silu,
    "softplus": functional.softplus,
    "tanh": torch.tanh,
    "sin": torch.sin,
}


class Network(KeepsArguments, nn.Module, ABC):
    """(..., inputs) → (..., outputs). The first input is time, from −1 to 1.

    A subclass needs `build` and `forward`.

    >>> class OneLayer(lfp.Network):
    ...     def build(self, inputs, outputs):
    ...         self.layer = torch.nn.Linear(inputs, sum(outputs))
    ...     def forward(self, x):
    ...         return 0.01 * self.layer(x)
    >>> lfp.check_contract(OneLayer())
    >>> model = lfp.MixtureDensity(network=OneLayer())
    """

    @abstractmethod
    def build(self, inputs: int, outputs: list[int]) -> None:
        """Creates the weights. The output is the groups of `outputs`, one after another."""

    def field(self, tau: Times, features: Matrices) -> Matrices:
        """The outputs (M, P, outputs) at τ (M,) and the other inputs (M, P, ·)."""
        time = (2 * tau - 1)[:, None, None].expand(*features.shape[:-1], 1)
        inputs = torch.cat([time.to(features), features], -1)
        return self(inputs.to(next(self.parameters()))).to(features)


class MLP(Network):
    """A fully connected network whose output starts near zero.

    >>> model = lfp.MixtureDensity(network=lfp.MLP(width=128, depth=2, activation="tanh"))

    Args:
        width: Units in each hidden layer.
        depth: Hidden layers.
        activation: The nonlinearity.
        time_scale: The range of the first layer's biases and weights on time, at the start.
        input_scale: How much steeper than usual it starts in the other inputs.
    """

    def __init__(
        self,
        width: int = 64,
        depth: int = 3,
        activation: Activation = "silu",
        time_scale: float = 1.0,
        input_scale: float = 1.0,
    ) -> None:
        super().__init__()
        if activation not in ACTIVATIONS:
            raise InputError(f"activation must be one of {list(ACTIVATIONS)}, not {activation!r}")
        self.width, self.depth = count(width, "width", 1, 4096), count(depth, "depth", 1, 64)
        self.activation, self.time_scale = activation, positive(time_scale, "time_scale")
        self.input_scale = positive(input_scale, "input_scale")

    def build(self, inputs: int, outputs: list[int]) -> None:
        sizes = [inputs, *[self.width] * self.depth, sum(outputs)]
        layers = [nn.Linear(*pair) for pair in pairwise(sizes)]
        with torch.no_grad():
            layers[0].weight[:, 1:] *= self.input_scale
            layers[0].weight[:, 0].uniform_(-self.time_scale, self.time_scale)
            layers[0].bias.uniform_(-self.time_scale, self.time_scale)
            for layer in layers[1:-1]:
                nn.init.normal_(layer.weight, std=self.width**-0.5)
        self.layers = nn.ModuleList([*layers[:-1], _near_zero(layers[-1])])

    @torch.no_grad()
    def travel(self, line: Matrix) -> None:
        """Makes it take the other inputs as offsets from line[0] + line[1] τ."""
        weight, bias, *_ = self.parameters()
        offset, slope = line.to(weight) @ weight[:, 1:].T
        weight[:, 0] -= slope / 2
        bias.sub_(offset + slope / 2)

    def forward(self, x: Vectors) -> Vectors:
        *hidden, last = self.layers
        for layer in hidden:
            x = ACTIVATIONS[self.activation](layer(x))
        return last(x)


class SeparateMLPs(Network):
    """One MLP for each group of outputs: a mixture's weights, means and factors.

    >>> model = lfp.MixtureDensity(network=lfp.SeparateMLPs(width=32))

    Args:
        rates: For each group, its share of the learning rate.
    """

    def __init__(
        self,
        width: int = 64,
        depth: int = 3,
        activation: Activation = "softplus",
        rates: tuple[float, float, float] = (0.1, 1.0, 0.1),
    ) -> None:
        super().__init__()
        self.width, self.depth, self.activation, self.rates = width, depth, activation, rates
        self.parts = nn.ModuleList(MLP(width, depth, activation) for _ in rates)

    def build(self, inputs: int, outputs: list[int]) -> None:
        if len(outputs) != len(self.rates):
            raise InputError("SeparateMLPs is a network for a MixtureDensity")
        for part, size, rate in zip(self.parts, outputs, self.rates, strict=True):
            assert isinstance(part, MLP)
            part.build(inputs, [size])
            for layer in part.layers:
                vars(layer)["learning_rate_factor"] = rate

    def forward(self, x: Particles) -> Matrix:
        return torch.cat([part(x) for part in self.parts], -1)


class ResidualMLP(Network):
    """Blocks of two SiLU layers with LayerNorm and a skip. The inputs enter again half way.

    >>> model = lfp.DirectError(lfp.ResidualMLP(width=32, blocks=4))
    """

    def __init__(self, width: int = 64, blocks: int = 8) -> None:
        super().__init__()
        self.width, self.blocks = count(width, "width", 1, 4096), count(blocks, "blocks", 1, 64)

    def build(self, inputs: int, outputs: list[int]) -> None:
        size = self.width
        self.first, self.again = nn.Linear(inputs, size), nn.Linear(inputs, size)
        self.stack = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(size), nn.Linear(size, size), nn.SiLU(), nn.Linear(size, size)
            )
            for _ in range(self.blocks)
        )
        self.last = _near_zero(nn.Linear(size, sum(outputs)))

    def forward(self, x: SliceStates) -> Matrices:
        hidden = functional.silu(self.first(x))
        for done, block in enumerate(self.stack, 1):
            hidden = functional.silu(hidden + block(hidden))
            if done == self.blocks // 2:
                hidden = hidden + self.again(x)
        return self.last(hidden)


@torch.no_grad()
def _near_zero(layer: nn.Linear) -> nn.Linear:
    layer.weight *= 0.01
    layer.bias.zero_()
    return layer
