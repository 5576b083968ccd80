"""The integrator, the clock and the survey."""

import numpy as np
import pytest
import torch
from systems import awkward_problem, doubles, ou_density, pilot_of

import lightning_fp as lfp
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.paths import matched_shocks, simulate
from lightning_fp.simulation.pilot_run import PilotRun


@pytest.mark.parametrize(("noise", "order"), [(0.0, 4), (1.0, 2)])
def test_order_of_the_path_integrator(generator, noise, order):
    sde, first = lfp.PolynomialSDE([0, -1], noise), doubles([[-1], [1]]).repeat(8, 1)
    exact = np.exp(-2) + noise**2 * (1 - np.exp(-2)) / 2

    def error(steps):
        *_, last = simulate(
            sde, first, torch.linspace(0, 1, steps + 1).double(), matched_shocks(generator)
        )
        return abs(float(last.square().mean()) - exact)

    assert np.log2(error(8) / error(16)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("sharpness", [0.0, 0.5, 30.0])
def test_a_clock_agrees_with_its_inverse_and_its_rate(sharpness):
    clock, tau = Clock(7.0, sharpness), torch.linspace(0.01, 0.99, 9).double().requires_grad_()
    torch.testing.assert_close(clock.tau(clock.time(tau)), tau)
    torch.testing.assert_close(torch.autograd.grad(clock.time(tau).sum(), tau)[0], clock.rate(tau))


def test_the_frame_has_the_moments_of_a_linear_sde():
    centre, scale = pilot_of("ou_1d").frame.at(doubles([1.3]))
    assert float(centre) == pytest.approx(ou_density(1.3).mean(), abs=1e-4)
    assert float(scale) == pytest.approx(ou_density(1.3).std(), abs=1e-4)


def test_a_found_domain_holds_fresh_paths(generator):
    pilot = PilotRun(awkward_problem())
    assert all(pilot.domain.contains(x).all() for x in pilot.paths(2000, pilot.times, generator))
