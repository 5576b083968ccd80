"""Monomials in ranked variables, of which those of a higher degree take only the first few."""

import math
from collections.abc import Sequence
from itertools import accumulate, combinations_with_replacement

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lightning_fp.tensors import Matrices, Vectors


class GradedMonomials(nn.Module):
    """1, and for each degree k the monomials in the first `sizes[k − 1]` variables.

    The sizes must not rise. Each derivative of a polynomial in these is then one too.

    Attributes:
        factors: Of each monomial, as the rising numbers of its variables.
    """

    # For each variable and each monomial below the top degree: their product, and its power.
    _products: Tensor
    _powers: Tensor

    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__()
        self.sizes = list(sizes)
        degrees: list[list[tuple[int, ...]]] = [[()]]
        for degree, size in enumerate(sizes, 1):
            found = combinations_with_replacement(range(size), degree)
            # By the last variable, so that those which it multiplies stand together.
            degrees.append(sorted(found, key=lambda factors: factors[::-1]))
        self.factors = [factors for found in degrees for factors in found]
        self._starts = [0, *accumulate(map(len, degrees))]
        places = {factors: place for place, factors in enumerate(self.factors)}
        lower = self.factors[: self._starts[-2]]
        products = torch.full((sizes[0], len(lower)), len(self))
        powers = torch.zeros(products.shape)
        for variable in range(sizes[0]):
            raised = [tuple(sorted((*factors, variable))) for factors in lower]
            products[variable] = torch.tensor([places.get(one, len(self)) for one in raised])
            powers[variable] = torch.tensor([one.count(variable) for one in raised])
        self.register_buffer("_products", products, persistent=False)
        self.register_buffer("_powers", powers, persistent=False)

    def __len__(self) -> int:
        return len(self.factors)

    def forward(self, u: Matrices) -> Matrices:
        """(..., variables, N) → (..., monomials, N)."""
        values = u.new_empty(*u.shape[:-2], len(self), u.shape[-1])
        values[..., 0, :] = 1
        is_tracked = torch.is_grad_enabled() and u.requires_grad
        place = 1
        for degree, size in enumerate(self.sizes, 1):
            lower = values[..., self._starts[degree - 1] : self._starts[degree], :]
            # Autograd needs its inputs as they were, and the rest of `values` is yet to be written.
            lower = lower.clone() if is_tracked else lower
            for variable in range(size):
                count = math.comb(variable + degree - 1, degree - 1)
                pair = lower[..., :count, :], u[..., variable, None, :]
                if is_tracked:
                    values[..., place : place + count, :] = torch.mul(*pair)
                else:
                    torch.mul(*pair, out=values[..., place : place + count, :])
                place += count
        return values

    def derivatives(self, coefficients: Vectors) -> Matrices:
        """(..., monomials) → (..., variables, monomials below the top degree)."""
        whole = pad(coefficients, (0, len(self) + 1 - coefficients.shape[-1]))
        return whole[..., self._products] * self._powers
