"""Sound bounds on a plain network's density over boxes, by affine and interval arithmetic.

Each unit is an affine form in the box's coordinates and in one symbol for each unit before it.
"""

from typing import TYPE_CHECKING

import torch
from torch.nn.functional import pad

from lightning_fp.errors import InputError
from lightning_fp.models.networks import ACTIVATIONS, MLP
from lightning_fp.tensors import Matrices, Matrix, Vector

if TYPE_CHECKING:
    from lightning_fp.models.mlp_density import MLPDensity

# The largest first and second derivative, rounded up.
_STEEPNESS = {"silu": (1.1, 0.5), "tanh": (1.0, 0.77), "sin": (1.0, 1.0)}
_LEAST_SILU = -0.2785  # The minimum of x σ(x), at x = -1.2785, rounded down.
# It covers float64's rounding, and the step of 2e-9 at which torch's softplus turns linear.
_ROUNDING, _NUMBERS_AT_ONCE = 1e-8, 2**22


def _about_chord(name: str, low: Matrix, high: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """A slope, and the least and the most of σ(x) − slope · x between low and high."""
    function, width = ACTIVATIONS[name], high - low
    slope = ((function(high) - function(low)) / width).nan_to_num(0.0)
    ends = torch.stack([function(low) - slope * low, function(high) - slope * high])
    if name == "softplus":
        # It is convex, so it sags furthest where its own slope is the chord's.
        lowest = slope.clamp(0, 1).logit().clamp(low, high)
        return slope, function(lowest) - slope * lowest, ends.amax(0)
    steepest, most_bent = _STEEPNESS[name]
    sag = torch.minimum(most_bent * width.square() / 8, steepest * width)
    return slope, ends.amin(0) - sag, ends.amax(0) + sag


def _image(name: str, low: Matrix, high: Matrix) -> tuple[Matrix, Matrix]:
    if name == "sin":
        return torch.full_like(low, -1.0), torch.full_like(low, 1.0)
    first, last = ACTIVATIONS[name](low), ACTIVATIONS[name](high)
    least = first.where(low > 0, _LEAST_SILU) if name == "silu" else first
    return least, last.maximum(first)


def _output_range(network: MLP, centre: Matrix, symbols: Matrices) -> tuple[Vector, Vector]:
    """For the inputs centre + Σ εᵢ symbolsᵢ, of shapes (N, d) and (N, i, d), with all |εᵢ| ≤ 1."""
    low, high = centre - symbols.abs().sum(1), centre + symbols.abs().sum(1)
    for layer in network.layers:
        weight, bias = (part.double() for part in layer.parameters())
        middle, half = (low + high) / 2 @ weight.T + bias, (high - low) / 2 @ weight.abs().T
        centre, symbols = centre @ weight.T + bias, symbols @ weight.T
        reach = symbols.abs().sum(1)
        low, high = (centre - reach).maximum(middle - half), (centre + reach).minimum(middle + half)
        low, high = low - _ROUNDING * (1 + low.abs()), high + _ROUNDING * (1 + high.abs())
        if layer is not network.layers[-1]:
            slope, least, most = _about_chord(network.activation, low, high)
            own = ((most - least) / 2 + _ROUNDING).diag_embed()
            centre = slope * centre + (least + most) / 2
            symbols = torch.cat([slope[:, None] * symbols, own], 1)
            low, high = _image(network.activation, low, high)
    return low[:, 0], high[:, 0]


@torch.no_grad()
def network_range(
    model: "MLPDensity", now: float, lower: Matrix, upper: Matrix
) -> tuple[Vector, Vector]:
    """Bounds (N,) from below and above over each of the boxes (N, n) in the domain."""
    network = model.network
    time = lower.new_tensor([now])
    if type(network) is not MLP:
        raise InputError(
            f"cell bounds need the network to be an MLP, not a {type(network).__name__}"
        )
    z = model.frame.encode(time, ((lower + upper) / 2)[None])[0]
    centres = torch.cat([(2 * model.frame.clock.tau(time) - 1).expand(len(z), 1), z], 1)
    halves = ((upper - lower) / 2)[..., None] * torch.linalg.inv(model.frame.at(time)[1]).mT
    symbols = pad(halves, (1, 0))
    size = max(_NUMBERS_AT_ONCE // (network.depth * network.width**2), 1)
    pairs = zip(centres.split(size), symbols.split(size), strict=True)
    ends = zip(*(_output_range(network, *pair) for pair in pairs), strict=True)
    least, most = (model.log_of(torch.cat(end)) - model.frame.log_volume(time) for end in ends)
    return least.exp(), most.exp()
