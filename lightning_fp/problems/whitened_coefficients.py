"""An SDE's coefficients in units of the state's spread, as the checks compare them."""

import torch

from lightning_fp.problems.coefficients import noise_columns, noise_matrix, numbers_per_point
from lightning_fp.problems.noise import distinct, is_wide, points_at_once, scaled_noise
from lightning_fp.problems.sde import SDE
from lightning_fp.tensors import Mask, Matrices, SliceStates, SliceValues, Vectors

# A flaw that moves the state by fewer standard deviations over the horizon does not matter.
NEGLIGIBLE = 1e-4
# The shares of a value below which a change may be rounding, in float32 and in float64.
_COARSE, _FINE = 1e-5, 1e-12


def white_drift(sde: SDE, x: SliceStates, t: SliceValues, whiten: Matrices) -> SliceStates:
    """f (M, P, n) at x (M, P, n) and t (M, P), each row under its own matrix."""
    return sde.drift(x, t).to(x) @ whiten.mT


def white_spreading(sde: SDE, x: SliceStates, t: SliceValues, whiten: Matrices) -> Matrices:
    """The variance that noise adds in a unit of time along each axis and along their sum.

    It is (M, P, n + 1), or (M, P, 0) without noise.
    """
    axes = torch.cat([whiten, whiten.mean(1, keepdim=True)], 1)
    if (scaled := scaled_noise(sde, x, t)) and scaled.is_independent:
        return scaled.variances() @ axes.square().mT
    size = x.shape[1]
    if is_wide(x.shape[-1]) and (scaled or numbers_per_point(sde, x, t) > 1):
        size = max(points_at_once(x.shape[-1], noise_columns(sde, x, t)) // len(x), 1)
    chunks = zip(x.split(size, 1), t.split(size, 1), strict=True)
    return torch.cat([_spreading_along(axes, noise_matrix(sde, *chunk)) for chunk in chunks], 1)


def _spreading_along(axes: Matrices, noise: Matrices) -> Matrices:
    if not noise.shape[-1]:
        return noise.new_zeros(*noise.shape[:2], 0)
    own = distinct(noise)
    varies = is_wide(own.shape[-2]) and own.shape[1] > 1
    if varies and (own.detach().flatten(0, 1).ne(0).any(0).sum(0) <= 1).all():
        return own.square().sum(-1) @ axes.square().mT
    spreading = torch.einsum("mij,mpjk->mpik", axes, own).square().sum(-1)
    return spreading.expand(*noise.shape[:2], -1)


def known(values: Vectors) -> Vectors:
    """Where an SDE is not defined, it says nothing."""
    return values.nan_to_num(0.0, 0.0, 0.0)


def matters(change: Vectors, value: Vectors, grain: float, horizon: float) -> Mask:
    """Whether a change in a value is felt, and is no rounding in code that jitters by `grain`."""
    rounding = torch.minimum(_COARSE * value.abs(), 1000 * grain + _FINE * value.abs())
    return (change * horizon > NEGLIGIBLE) & (change > rounding)
