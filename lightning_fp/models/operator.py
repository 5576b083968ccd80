"""The Fokker–Planck operator on any function, by autograd or by differences."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_fp.problems.coefficients import gradient
from lightning_fp.simulation.slices import Slices
from lightning_fp.tensors import Matrix, SliceValues

# τ (M,) and z (M, P, n) → (M, P)
Function = Callable[[Tensor, Tensor], Tensor]


def transport(
    function: Function, slices: Slices, step: float | None = None
) -> tuple[Matrix, Matrix, Matrix]:
    """u, then ∂ₜu + v·∇u − ½ ggᵀ:∇∇u, then |gᵀ∇u|², each (M, P).

    With a `step`, the second derivatives are differences over it. Those see a kink of u.
    """
    shape, training = slices.decay.shape, torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        # Each point gets a time of its own, so that it gets a time derivative of its own.
        time = slices.time.repeat_interleave(shape[1]).clone().requires_grad_()
        points = slices.points.flatten(0, 1).clone().requires_grad_()
        value = function(time, points[:, None])[:, 0]
        rate, slope = torch.autograd.grad(
            value.sum(), (time, points), create_graph=True, materialize_grads=True
        )
        moved = rate + (slope * slices.velocity.flatten(0, 1).clone()).sum(-1)
        squares = torch.zeros_like(value)
        for column in slices.noise.flatten(0, 1).clone().unbind(-1):
            along = (slope * column).sum(-1)
            if step is None:
                bend = (gradient(along, points, create_graph=training) * column).sum(-1)
            else:
                share = step / column.norm(dim=1, keepdim=True).clamp_min(1e-12)
                sides = (points + sign * share * column for sign in (1, -1))
                ahead, behind = (function(time, side[:, None])[:, 0] for side in sides)
                bend = (ahead + behind - 2 * value) / share[:, 0].square()
            moved = moved - bend / 2
            squares = squares + along.square()
    results = [part if training else part.detach() for part in (value, moved, squares)]
    return results[0].reshape(shape), results[1].reshape(shape), results[2].reshape(shape)


def differenced(function: Function, slices: Slices, step: float) -> tuple[Matrix, Matrix]:
    """The first two of `transport`, by central differences along the motion and along the noise.

    That takes one plain pass over 2 or 2m + 3 times the points, and no nested gradients.
    """
    shape, noise = slices.decay.shape, slices.noise
    place = torch.cat([slices.time[:, None, None].expand(*shape, 1), slices.points], -1)
    motion = pad(slices.velocity, (1, 0), value=1.0)[None]
    directions = torch.cat([motion, pad(noise.movedim(-1, 0), (1, 0))])
    lengths = directions.norm(dim=-1)
    moves = step * directions / lengths[..., None].clamp_min(1e-30)
    centre = [place[None]] * bool(noise.shape[-1])
    places = torch.cat([place + moves, place - moves, *centre]).flatten(0, 2)
    values = function(places[:, 0], places[:, None, 1:]).view(-1, *shape)
    ahead, behind, middle = values.tensor_split([len(moves), 2 * len(moves)])
    value = middle[0] if centre else (ahead[0] + behind[0]) / 2
    bends = (ahead[1:] + behind[1:] - 2 * value) * (lengths[1:] / step).square()
    return value, (ahead[0] - behind[0]) * lengths[0] / (2 * step) - bends.sum(0) / 2


def relative_residual(
    log_density: Function, slices: Slices, step: float | None = None
) -> tuple[SliceValues, SliceValues]:
    """log p and D[p]/p, each (M, P). `step` is as for `transport`."""
    value, moved, squares = transport(log_density, slices, step)
    return value, moved - squares / 2 + slices.decay
