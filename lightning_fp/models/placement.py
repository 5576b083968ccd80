"""Where a mixture's components go: groups of particles that stay nearly Gaussian over time."""

import torch
from torch.nn.functional import pad

from lightning_fp.numerics.k_means import k_means
from lightning_fp.tensors import Matrices, Matrix, Particles, SliceStates, Vector

# Budgets of k-means: times, particles, landmarks for their spacing, and iterations.
_BENT_TIMES, _CLUSTERED, _LANDMARKS, _LLOYD_STEPS = 4, 16384, 1024, 12
# A direction's share of the nonlinearity, to this power, scales the distances along it.
_STRETCH = 0.4
# How far the groups follow the room that particles have, rather than their mass.
_TO_THE_TAILS = 0.7
# A particle is shared between groups over this part of their squared spacing.
_OVERLAP = 2.9


def _features(z: Particles) -> Matrix:
    y = pad(z, (1, 0), value=1.0)
    return (y[:, :, None] * y[:, None]).flatten(1)


def _bends(first: Particles, later: Matrix) -> tuple[Matrix, Vector]:
    """The directions (n, n) of the start in which paths curve, and the share of each."""
    n = first.shape[1]
    lifted = pad(first, (1, 0), value=1.0)
    curved = later - lifted @ torch.linalg.solve(lifted.T @ lifted, lifted.T @ later)
    hessians = (curved.T @ (first[:, :, None] * first[:, None]).flatten(1)).view(-1, n, n)
    sizes, directions = torch.linalg.eigh((hessians @ hessians).sum(0))
    return directions, (sizes / sizes.max()).nan_to_num(1.0).clamp_min(1e-6)


def _centres(y: Particles, groups: int, dimension: float, generator: torch.Generator) -> Matrix:
    """The groups' centres. Rare particles count for more, since most error is in the tails."""
    room = torch.cdist(y, y[:_LANDMARKS]).kthvalue(4).values.double() ** (_TO_THE_TAILS * dimension)
    room = room / room.median()
    weights = room.clamp(1e-3, float(room.quantile(0.9995))).float()
    centres = y[torch.multinomial(weights, groups, generator=generator)]
    return k_means(y, centres, _LLOYD_STEPS, weights).centres


def grouped_moments(
    cloud: SliceStates, groups: int, generator: torch.Generator
) -> tuple[Vector, Matrices, Matrices]:
    """Weights (K,), means (S, K, n) and covariances (S, K, n, n), from latent paths (S, N, n).

    A particle's shares in the groups are the same at all times, so the groups move with the flow.
    """
    n = cloud.shape[2]
    later = cloud[torch.linspace(0, len(cloud) - 1, _BENT_TIMES + 1)[1:].long()]
    directions, bends = _bends(cloud[0], later.transpose(0, 1).flatten(1))
    y = (later @ (directions * bends**_STRETCH)).transpose(0, 1).flatten(1)
    centres = _centres(y[:_CLUSTERED], groups, float(bends.sqrt().sum()), generator)
    spacing = torch.cdist(centres, centres).topk(min(2, groups), largest=False).values[:, -1]
    logs = -torch.cdist(y, centres).square() / (_OVERLAP * spacing.square().median() + 1e-9)
    near = (logs - logs.amax(1, keepdim=True)).clamp_min(-30).exp()
    weights = torch.ones(groups)
    for _ in range(8):
        weights = (weights * (near.T @ (near @ weights).reciprocal()) / len(y)).clamp_min(1e-6)
    shares = near * weights / (near @ weights)[:, None]
    sums = torch.stack([shares.T @ _features(z) for z in cloud]).double().unflatten(2, (n + 1, -1))
    sizes = sums[..., :1, :1]
    means = sums[..., 1:, :1] / sizes
    covariances = sums[..., 1:, 1:] / sizes - means * means.mT
    # A group of a few particles is rounded out, as is what float32 has lost.
    covariances += torch.eye(n) * (0.3 / sizes + 1e-5 * (1 + means.square().sum(2, keepdim=True)))
    return sizes[0, :, 0, 0] / len(y), means[..., 0], covariances
