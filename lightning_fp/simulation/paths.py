"""Sample paths of an SDE, by Strang splitting. The drift's part is the SDE's `Flow`."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

from lightning_fp.numerics.integrators import just_inside
from lightning_fp.numerics.whitening import lower_inverse, root_of_gram
from lightning_fp.problems.coefficients import at, noise_columns, noise_matrix, numbers_per_point
from lightning_fp.problems.flows import Flow
from lightning_fp.problems.noise import distinct, is_wide, points_at_once, scaled_noise
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.sde_checks import NotFinite, require_finite
from lightning_fp.tensors import Matrix, Particles, ParticleValues, Times, Vector

# Standard normal draws (N, m) for the states (N, n) and a number of noise columns m.
Shocks = Callable[[Tensor, int], Tensor]
# States (N, n), a start and an end → the states then.
Carry = Callable[[Tensor, float, float], Tensor]
# The same, with the log of the factor on volumes.
CarryWithVolume = Callable[[Tensor, float, float], tuple[Tensor, Tensor]]


def kick(sde: SDE, x: Particles, time: float, duration: float, shocks: Shocks) -> Particles:
    """One Euler step of the noise alone."""
    if scaled := scaled_noise(sde, x, at(x, time)):
        return x.add(scaled.times(shocks(x, scaled.columns)), alpha=math.sqrt(duration))
    size = points_at_once(x.shape[-1], x.shape[-1])
    if is_wide(x.shape[-1]) and len(x) > size and numbers_per_point(sde, x, at(x, time)) > 1:
        draws = shocks(x, noise_columns(sde, x, at(x, time)))
        parts = zip(x.split(size), draws.split(size), strict=True)
        moved = [noise_matrix(sde, y, at(y, time)) @ own[..., None] for y, own in parts]
        return x.add(torch.cat(moved)[..., 0], alpha=math.sqrt(duration))
    noise = sde.diffusion(x, at(x, time)).to(x)
    if is_wide(x.shape[-1]) and distinct(noise).shape[:-2].numel() == 1:
        noise = distinct(noise).reshape(noise.shape[-2:])
    if not noise.shape[-1]:
        return x
    draws = shocks(x, noise.shape[-1])
    moves = draws @ noise.T if noise.ndim == 2 else (noise * draws[..., None, :]).sum(-1)
    return x.add(moves, alpha=math.sqrt(duration))


def independent_shocks(generator: torch.Generator) -> Shocks:
    # torch draws float32 several times faster than float64.
    return lambda x, columns: torch.randn(*x.shape[:-1], columns, generator=generator).to(x)


def matched_shocks(generator: torch.Generator) -> Shocks:
    """Draws with exactly zero mean, unit covariance and no correlation with the state.

    The mean and covariance of the paths then carry almost no sampling noise.
    """
    independent = independent_shocks(generator)

    def shocks(x: Particles, columns: int) -> Matrix:
        if (
            is_wide(x.shape[1])
            and (quick := _matched_by_moments(x, independent(x, columns))) is not None
        ):
            return quick
        known = torch.cat([torch.ones_like(x[:, :1]), x - x.mean(0), independent(x, columns)], 1)
        basis, triangle = torch.linalg.qr(known)
        return (basis * triangle.diagonal().sign())[:, -columns:] * math.sqrt(len(x))

    return shocks


def _matched_by_moments(x: Particles, draws: Matrix) -> Matrix | None:
    """Several times quicker than QR. None for a cloud that is too thin for it."""
    offsets = x - x.mean(0)
    if (root := root_of_gram(offsets)) is None:
        return None
    draws = draws - draws.mean(0)
    rest = draws.addmm_(offsets, torch.cholesky_solve(offsets.T @ draws, root), alpha=-1)
    if (own := root_of_gram(rest)) is None:
        return None
    return rest @ (lower_inverse(own).T * math.sqrt(len(x)))


def advance(sde: SDE, x: Particles, start: float, end: float, shocks: Shocks) -> Particles:
    """Half the noise, the drift, half the noise.

    The order is 4 without noise. The weak order is 2 for additive noise and 1 otherwise.
    """
    (early, late), half = just_inside(start, end), (end - start) / 2
    x = sde.make_flow().carry(kick(sde, x, early, half, shocks), start, end)
    return kick(sde, x, late, half, shocks)


def advance_with_volume(
    sde: SDE, flow: Flow, x: Particles, start: float, end: float, shocks: Shocks
) -> tuple[Particles, ParticleValues]:
    """The same split step for Feynman–Kac weights, in either direction, with ∫c along it."""
    (first, last), half = just_inside(start, end), abs(end - start) / 2
    x, log_growth = flow.carry_with_volume(kick(sde, x, first, half, shocks), start, end)
    return kick(sde, x, last, half, shocks), log_growth


def carried(carry: Carry, x: Particles, times: Times) -> Iterator[Particles]:
    """The paths from x under the drift alone, at each of the times, which may rise or fall."""
    yield x
    for start, end in pairwise(times.tolist()):
        yield (x := carry(x, start, end))


def flown(
    carry: CarryWithVolume, x: Particles, times: Times
) -> Iterator[tuple[Particles, ParticleValues]]:
    """As `carried`, with the log change of volume so far."""
    yield x, (log_volume := x.new_zeros(x.shape[:-1]))
    for start, end in pairwise(times.tolist()):
        x, gain = carry(x, start, end)
        yield x, (log_volume := log_volume + gain)


def simulate(sde: SDE, x: Particles, times: Vector, shocks: Shocks) -> Iterator[Particles]:
    """The states (N, n) at each of `times`, starting with `x` at the first."""
    yield x
    for start, end in pairwise(times.tolist()):
        moved = advance(sde, x, start, end, shocks)
        if not torch.isfinite(moved.sum()):
            now = at(x, start)
            require_finite(sde.drift(x, now), "drift", x, now)
            require_finite(noise_matrix(sde, x, now), "diffusion", x, now)
            raise NotFinite(
                f"paths become NaN or infinite between t = {start:.6g} and {end:.6g}: the drift "
                "or diffusion is undefined where they go, or they escape to infinity"
            )
        x = moved
        yield x
