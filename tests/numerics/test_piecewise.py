"""Piecewise polynomials against SciPy's."""

import numpy as np
import pytest
import torch
from scipy.interpolate import PPoly

from lightning_fp.numerics.randomness import normal, uniform
from lightning_fp.numerics.splines import evaluate, values_of


@pytest.mark.parametrize(("pieces", "times"), [(1, 0), (40, 7), (3, 300), (40, 300)])
def test_every_way_to_evaluate_a_spline_agrees_with_scipy(pieces, times, generator):
    coefficients = normal((pieces, 6, 5), generator)
    tau = 1.2 * uniform((times,), generator) - 0.1
    true = PPoly(coefficients.flip(1).transpose(0, 1).numpy(), np.linspace(0, 1, pieces + 1))
    values, slopes = evaluate(coefficients, tau)
    torch.testing.assert_close(values, torch.from_numpy(true(tau)))
    torch.testing.assert_close(slopes, torch.from_numpy(true(tau, nu=1)))
    torch.testing.assert_close(values_of(coefficients, tau), values)
