import math

import pytest
import torch

from lightning_fp.numerics.polynomial_flow import PolynomialFlow, monomials
from lightning_fp.numerics.randomness import normal, stream


def bent(w, t=1.0):
    a, b = w.unbind(-1)
    return torch.stack([2 + a + 0.1 * t * b**2, 3 * b - 0.2 * t * a * b + 0.02 * a**3], -1)


def fitted(function):
    w = normal((60, 2), stream(0))
    return PolynomialFlow.fitted(monomials(2, 3), w, function(w))


def test_the_basis_has_every_monomial_once():
    assert len(set(monomials(6, 4).terms)) == math.comb(10, 4)
    assert monomials(3, 2, (1,)).terms[-1] == (0, 0, 0)


def test_a_cubic_is_recovered_with_its_jacobian_inverse_and_divergence():
    flow, w = fitted(bent), normal((20, 2), stream(1)).clamp(-1.5, 1.5)
    jacobians = torch.vmap(torch.func.jacrev(bent), (0, None))
    assert flow(w) == pytest.approx(bent(w), abs=1e-12)
    assert flow.jacobian(flow.basis(w)) == pytest.approx(jacobians(w, 1.0), abs=1e-12)
    assert flow.inverse(bent(w), 1e-12)[0] == pytest.approx(w, abs=1e-11)
    rates = fitted(lambda w: bent(w, 2.0) - bent(w))
    early, late = (jacobians(w, 1 + nudge).logdet() for nudge in (-1e-5, 1e-5))
    divergence = flow.drift_and_divergence(flow.basis(w), rates)[1]
    assert divergence == pytest.approx((late - early) / 2e-5, abs=1e-8)


def test_a_point_that_nothing_maps_to_has_no_inverse():
    folded = fitted(lambda w: w + w**2)
    found = folded.inverse(torch.tensor([[0.5, 0.5], [-3.0, 0.5]]).double(), 1e-10)[0]
    assert found[0].isfinite().all() and found[1].isnan().all()
