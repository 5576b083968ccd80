"""A Gaussian inside a ball, whatever their sizes and however far apart they are."""

import math

import torch
from scipy import special
from torch import Tensor

from lightning_fp.tensors import Matrices, Matrix, States, Values, Vector, Vectors

_LOG_ROOT = math.log(2 * math.pi) / 2  # Of the normal density.
# In units of 1/R². It keeps a wide Gaussian's first draws near the ball.
_LEAST_TILT = 0.3


def log_normal(z: States) -> Values:
    return -z.square().sum(-1) / 2 - z.shape[-1] * _LOG_ROOT


def least_shift(numerators: Matrix, poles: Matrix, norm: float, floor: float) -> Vector:
    """The least μ ≥ `floor` (N,) at which |numerators / (poles + μ)| is at most `norm`."""
    shift = (numerators.abs() / norm - poles).amax(1, keepdim=True).clamp_min(floor)
    for _ in range(5):
        squares = (numerators / (poles + shift)).square()
        size = squares.sum(1, keepdim=True)
        # Newton's method on the reciprocal norm, which is nearly linear.
        step = (size.sqrt() / norm - 1) * size / (squares / (poles + shift)).sum(1, keepdim=True)
        shift = shift + step.nan_to_num().clamp_min(0)
    return shift[:, 0]


def tilt_for(means: Matrix, deviations: Matrix, radius: float) -> Vector:
    """The λ for which exp(−λ|x|²/2) moves a Gaussian's peak into the ball, in its own axes."""
    precisions = deviations.square().reciprocal()
    return least_shift(means * precisions, precisions, radius, _LEAST_TILT / radius**2)


def _truncated(lower: Vectors, upper: Vectors, u: Vectors) -> tuple[Vectors, Vectors]:
    """The quantiles u of a standard normal between the limits, and the log of its mass there."""
    mirrored = lower + upper > 0
    low, high = lower.where(~mirrored, -upper), upper.where(~mirrored, -lower)
    log_high = torch.special.log_ndtr(high)
    share = -(torch.special.log_ndtr(low) - log_high).expm1()
    logs = log_high + (-share * u.where(mirrored, 1 - u)).log1p()
    x = torch.from_numpy(special.ndtri_exp(logs.numpy())).clamp(low, high)
    return x.where(~mirrored, -x), log_high + share.log()


def draw_in_ball(
    whitening: Matrices, at_centre: Matrix, tilt: Vector, radius: float, u: States
) -> tuple[Vectors, Vectors]:
    """Points (..., 3) of the ball from uniform numbers, and the log density that they have.

    They follow the Gaussian in which `whitening` x + `at_centre` is standard normal, tilted. Each
    axis is drawn within the chord that the thinner ones leave, so the thinnest must come last.
    """
    precision = whitening.mT @ whitening + tilt[..., None, None] * torch.eye(3)
    root = torch.linalg.cholesky_ex(precision).L
    pull = -(whitening * at_centre[..., None]).sum(-2)
    # With L Lᵀ as the precision, Lᵀ x − L⁻¹ pull is standard normal.
    shifts: list[Tensor] = []
    for i in range(3):
        known = sum(root[..., i, j] * shifts[j] for j in range(i))
        shifts.append((pull[..., i] - known) / root[..., i, i])
    x: dict[int, Tensor] = {}
    # More points go to the surface, where a graze's short dwell time gives an unbounded weight.
    angle = math.pi * u[..., 2]
    u = torch.cat([u[..., :2], (angle[..., None] / 2).sin().square()], -1)
    room, log_density = u.new_tensor(radius**2), -(math.pi / 2 * angle.sin()).log()
    for i in (2, 1, 0):
        centre = sum(root[..., j, i] * x[j] for j in x) - shifts[i]
        half = room.clamp_min(1e-12 * radius**2).sqrt() * root[..., i, i]
        drawn, log_mass = _truncated(centre - half, centre + half, u[..., 2 - i])
        x[i] = (drawn - centre) / root[..., i, i]
        room = room - x[i].square()
        log_density = log_density + log_normal(drawn[..., None]) - log_mass + root[..., i, i].log()
    return torch.stack([x[0], x[1], x[2]], -1), log_density


def log_mass_in_ball(means: Matrix, deviations: Matrix, radius: float) -> Vector:
    """Roughly, (N,), for Gaussians in their principal axes, the widest first."""
    u = torch.quasirandom.SobolEngine(3).draw(32, dtype=torch.float64) + 1 / 64
    tilt, whitening = tilt_for(means, deviations, radius), deviations.reciprocal().diag_embed()
    x, drawn = draw_in_ball(whitening, -means / deviations, tilt, radius, u[:, None])
    logs = log_normal((x - means) / deviations) - deviations.log().sum(1) - drawn
    return logs.logsumexp(0) - math.log(len(u))
