"""Damping in a strip that holds too little mass for the flow's usual paths."""

import numpy as np
import pytest
import torch
from systems import Formulas

import lightning_fp as lfp
from lightning_fp.simulation.flow_choice import choose_flow
from lightning_fp.simulation.standard_form import in_standard_form

START = lfp.Gaussian([0, 0], [1, 0.09])


@pytest.mark.parametrize(("centre", "width"), [(2.9, 0.01), (-2.3, 0.002)])
def test_the_pointwise_misfit_or_the_flow_itself_sees_it(centre, width):
    def drift(state, t):
        x, y = state.unbind(-1)
        damping = 3 * torch.exp(-(((x - centre) / width) ** 2) / 2)
        return torch.stack([0 * x, x**2 - damping * (y - t * x**2)], -1)

    form = in_standard_form(lfp.Problem(Formulas(drift), START, 1.0))
    found = choose_flow(form, 5e-4, 0.25).coordinates
    assert found.flow.divergence is None
    # In the middle of the strip the density has grown by e³.
    z, t = torch.tensor([[centre, 0.0]], dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    growth = float((-found.chart.log_jacobian(z, t)).exp())
    assert abs(np.exp(3) - growth) * np.exp(-(centre**2) / 2) < 2 * found.misfit.pointwise + 1e-6
