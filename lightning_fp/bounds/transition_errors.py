"""The error of a family's density at single transitions, from the equation and with no reference.

By Feynman–Kac, p/p̂ at a state is the mean of exp(−∫ρ) over paths that run back from it to the
start, under the SDE that p̂'s own score reverses. Those reach the far tails, where forward paths
do not go. These are estimates, and no bounds.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch

from lightning_fp.models.family_density import FamilyDensity, latent_gaussians
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.tensors import Matrix, Particles, Vector

_PAIRS = 4  # A budget: antithetic pairs of paths for each transition.
# Steps back, at least and for each step of the frame. Their error is a share of the result.
_FEWEST_STEPS, _STEPS_PER_FRAME_STEP = 12, 3
_LOOKED_AT_AGAIN, _MORE = 16, 8  # Budgets: one member in so many, and the factor on its samples.
_AT_ONCE = 4096  # A limit on memory.


@torch.no_grad()
def log_ratios(model: FamilyDensity, members: Matrix, t: Vector, x: Particles, seed: int) -> Vector:
    """log(p/p̂) at the ends x of M transitions, and NaN where the paths fail.

    The same seed gives the same noise, so results at nearby parameters can be subtracted.
    """
    y, generator = Logarithms(model.scope.positive).forward(x), stream(seed, "reversed")
    parts = zip(*(one.split(_AT_ONCE) for one in (members, t, y)), strict=True)
    return torch.cat([_log_ratios(model, generator, *part) for part in parts])


def _log_ratios(
    model: FamilyDensity, generator: torch.Generator, members: Matrix, t: Vector, y: Particles
) -> Vector:
    n, device = model.scope.dimension, model.last.weight.device
    steps = max(_FEWEST_STEPS, _STEPS_PER_FRAME_STEP * model.linearisation.steps)
    end, identity = (t / model.scope.horizon).sqrt(), torch.eye(n).to(y)
    # Beside the paths, the centre and the axes give the drift's linear part.
    probes = torch.eye(n + 1, n).to(y).expand(len(y), -1, -1)
    total = y.new_zeros(len(y), 2 * _PAIRS)
    for left, then in pairwise(range(steps, -1, -1)):
        where = model.locate(members, end * left / steps)
        if left == steps:
            z = model.encode(members, where.frames, y[:, None]).expand(-1, 2 * _PAIRS, -1)
        slices = model.slices(where, torch.cat([z, probes], 1))
        found = model.residual_and_score(slices.to(device, torch.float32))
        residual, score = (one.cpu().double() for one in found)
        # The trapezoid rule, with the last value kept down to u = 0.
        total += residual[:, : 2 * _PAIRS] * (0.5 if left == steps else 1.0 if then else 1.5)
        if not then:
            break
        along = (slices.noise * score[..., None]).sum(2, keepdim=True)
        drift, probed = ((slices.noise * along).sum(3) - slices.velocity).split(
            [2 * _PAIRS, n + 1], 1
        )
        # Rates go as 1/u, so this is the step's length in the logarithm of u.
        length = (where.u * math.log(left / then))[:, None, None]
        shocks = normal((len(y), _PAIRS, 1, slices.noise.shape[-1]), generator)
        kicks = (slices.noise[:, : 2 * _PAIRS] * torch.cat([shocks, -shocks], 1)).sum(3)
        # Half implicit, which keeps a Gaussian as it is however stiff the drift.
        implicit = identity - length / 2 * (probed[:, :n] - probed[:, n:]).mT
        z = z + torch.linalg.solve_ex(implicit, (length * drift + length.sqrt() * kicks).mT)[0].mT
    logs = (-total * end[:, None] / steps).logsumexp(1) - math.log(2 * _PAIRS)
    return logs.where(total.isfinite().all(1), math.nan)


class MemberErrors(NamedTuple):
    """Members from all over the box, and each one's total variation at the horizon, roughly."""

    members: Matrix
    errors: Vector


@torch.no_grad()
def member_errors(model: FamilyDensity, size: int, samples: int, seed: int) -> MemberErrors:
    """The worst few are looked at again on more samples, since chance has made some of them so."""
    generator = stream(seed, "member errors")
    members = model.scope.draw(size, generator)
    errors = _total_variations(model, members, samples, generator, seed)
    worst = errors.topk(max(size // _LOOKED_AT_AGAIN, 1)).indices
    errors[worst] = _total_variations(model, members[worst], _MORE * samples, generator, seed + 1)
    return MemberErrors(members, errors)


def _total_variations(
    model: FamilyDensity, members: Matrix, samples: int, generator: torch.Generator, seed: int
) -> Vector:
    """The mean of |1 − p/p̂|/2 over samples of p̂. A path that fails counts in full."""
    scope, size = model.scope, len(members)
    t = members.new_full((size,), scope.horizon)
    frames, parts = model.in_frames(members, t)
    weights, means, roots = latent_gaussians(parts)
    rows = torch.arange(size)[:, None]
    owners = torch.multinomial(weights.nan_to_num(1.0), samples, True, generator=generator)
    shocks = normal((size, samples, scope.dimension, 1), generator)
    z = means[rows, owners] + (roots[rows, owners] @ shocks)[..., 0]
    x = Logarithms(scope.positive).inverse(model.decode(members, frames, z)).flatten(0, 1)
    logs = log_ratios(model, members.repeat_interleave(samples, 0), t.repeat(samples), x, seed)
    errors = (logs.expm1().abs() / 2).clamp_max(1).nan_to_num(1.0)
    return errors.view(size, samples).mean(1)
