"""The Fokker–Planck operator on a Gaussian mixture, in closed form.

With y = (1, z), each ℓₖ = log(wₖ Nₖ) is a quadratic form yᵀΘₖy. So ℓₖ and its derivatives are
linear in features of the points, and one batched matrix product gives each for all components.
Points and components lie along the last axis here, where torch's kernels vectorise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_fp.problems.slices import Slices

# Smaller responsibilities change no float, but their gradients are denormal numbers, which are slow.
_LEAST_LOG_RESPONSIBILITY = -45.0


class Components(NamedTuple):
    """ℓₖ = log_peaks − ½ |affine · y|², or the time derivatives of these two parts."""

    log_peaks: Tensor  # (M, K)
    affine: Tensor  # (M, n, 1 + n, K)


def components(log_weights: Tensor, means: Tensor, whiten: Tensor) -> Components:
    """From log w (M, K), μ (M, n, K) and triangular U (M, n, n, K) with Σ⁻¹ = UᵀU."""
    shift = -(whiten * means[:, None]).sum(2, keepdim=True)
    log_peaks = log_weights + whiten.diagonal(dim1=1, dim2=2).log().sum(-1)
    return Components(
        log_peaks - means.shape[1] / 2 * math.log(2 * math.pi), torch.cat([shift, whiten], 2)
    )


def _form(constant: Tensor, left: Tensor, right: Tensor, factor: float) -> Tensor:
    """constant − factor · leftᵀ right, flattened to (M, K, (1 + n)²)."""
    # Broadcasting is several times faster than a batched product of matrices this small.
    products = (left[:, :, :, None] * right[:, :, None]).sum(1).flatten(1, 2)
    return pad(constant[:, None], (0, 0, 0, products.shape[1] - 1)).sub(products, alpha=factor).mT


def _lifted(vectors: Tensor, first: float) -> Tensor:
    """(M, P, n) → (M, 1 + n, P)."""
    return pad(vectors.mT, (0, 0, 1, 0), value=first)


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return (first[:, :, None] * second[:, None]).flatten(1, 2)


def _responsibilities(logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Unnormalised responsibilities, their sum and the log density."""
    peak = logits.detach().amax(1, keepdim=True)
    shares = (logits - peak).clamp_min(_LEAST_LOG_RESPONSIBILITY).exp()
    total = shares.sum(1)
    return shares, total, total.log() + peak[:, 0]


def _evaluated(parts: Components, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Θ, y and ℓ (M, K, P)."""
    affine, y = parts.affine.to(z), _lifted(z, 1.0)
    forms = _form(parts.log_peaks.to(z), affine, affine, 0.5)
    return forms, y, forms @ _outer(y, y)


def log_density(parts: Components, z: Tensor) -> Tensor:
    """log p̂ (M, P) at z (M, P, n)."""
    return _responsibilities(_evaluated(parts, z)[2])[2]


def responsibilities(parts: Components, z: Tensor) -> tuple[Tensor, Tensor]:
    """γ (M, P, K) and log p̂."""
    shares, total, log_p = _responsibilities(_evaluated(parts, z)[2])
    return (shares / total[:, None]).mT, log_p


def score(parts: Components, z: Tensor) -> Tensor:
    """∇log p̂ = 2 Σₖ γₖ Θₖ y, (M, P, n)."""
    forms, y, logits = _evaluated(parts, z)
    shares, total, _ = _responsibilities(logits)
    average = (forms.mT @ shares).unflatten(1, (y.shape[1], -1))
    return ((average[:, 1:] * y[:, None]).sum(2) * (2 / total[:, None])).mT


def residual(parts: Components, rates: Components, slices: Slices) -> tuple[Tensor, Tensor]:
    """log p̂ and ρ = D[p̂]/p̂ = Σₖ γₖ (∂ₜℓₖ + v·∇ℓₖ − ½ ggᵀ:∇∇ℓₖ − ½ |gᵀ∇ℓₖ|²) + c.

    `rates` are the time derivatives of `parts`, and γ = softmax(ℓ) are the responsibilities.
    """
    y = _lifted(slices.points, 1.0)
    affine = parts.affine.to(y)
    forms = _form(parts.log_peaks.to(y), affine, affine, 0.5)
    features = _outer(y, y)
    moved = _outer(_lifted(2 * slices.velocity, 0.0), y)
    terms = _form(rates.log_peaks.to(y), rates.affine.to(y), affine, 1.0) @ features
    for column in slices.noise.unbind(-1):
        column = _lifted(column, 0.0)
        moved = moved - _outer(column, column)
        half_slope = forms @ _outer(column, y)
        terms = terms.addcmul(half_slope, half_slope, value=-2)
    shares, total, log_p = _responsibilities(forms @ features)
    return log_p, (shares * terms.baddbmm(forms, moved)).sum(1) / total + slices.decay
