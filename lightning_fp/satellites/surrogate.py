"""More paths than can be afforded, where the flow is nearly linear. They are locations only."""

import math

import torch
from torch import Tensor

_DEGREE = 3
# In standard deviations, on the known paths.
_LARGEST_MISFIT = 0.02


def monomials(z: Tensor, degree: int = _DEGREE) -> Tensor:
    """All products of up to `degree` columns of z (N, n), starting with 1."""
    lifted = torch.nn.functional.pad(z.double(), (1, 0), value=1.0).T.contiguous()
    # The last rows of a block of products are those whose factors all come late.
    block, sizes = lifted, range(len(lifted), 0, -1)
    for done in range(1, degree):
        tails = (math.comb(size + done - 1, done) for size in sizes)
        block = torch.cat([row * block[-tail:] for row, tail in zip(lifted, tails, strict=True)])
    return block.T


def interpolated_paths(known: Tensor, starts: Tensor) -> Tensor | None:
    """Latent paths (S, M, n) from `starts` (M, n), by a cubic fit to the `known` ones (S, N, n).

    None if those are not a cubic function of where they start.
    """
    features, values = monomials(known[0]), known.double().transpose(0, 1).flatten(1)
    if not values.isfinite().all():
        return None
    weights = torch.linalg.lstsq(features, values, driver="gels").solution
    if not (features @ weights - values).abs().max() < _LARGEST_MISFIT:
        return None
    return (monomials(starts) @ weights).unflatten(1, (len(known), -1)).transpose(0, 1).float()
