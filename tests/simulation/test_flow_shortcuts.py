"""The flow's shortcuts on problems that a few samples would misjudge, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats
from systems import TINY, Formulas

import lightning_fp as lfp
from lightning_fp.bounds.total_variation import tv_bound
from lightning_fp.checks.reference_choice import choose_reference
from lightning_fp.reporting.assumptions import assumptions
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.standard_form import in_standard_form

LIGHT = {key: TINY[key] for key in ("error_bound", "measures", "witness", "trainer")}
START = lfp.Gaussian([0, 0], [1, 0.09])


def sheared(rate, noise=None, start=START):
    """The first coordinate stands still, and drives the second."""

    def drift(x, t):
        return torch.stack([0 * t, rate(x[..., 0], x[..., 1], t)], -1)

    def diffusion(x, t):
        return torch.stack([0 * t, noise(x[..., 0]) + 0 * t], -1)[..., None]

    return lfp.Problem(Formulas(drift, noise and diffusion), start, 1.0)


def coordinates_of(problem):
    return lfp.FlowEncoder(5e-4, 0.25).choose(in_standard_form(problem)).coordinates


def test_a_bend_that_comes_and_goes_within_one_step_is_followed():
    problem = sheared(lambda x, y, t: x**2 + 1.2 * (1 - 2 * t) * (3 * x).sin())
    solution = lfp.solve(problem, accuracy=0.01, **LIGHT)
    x, y = START.sample(4000, seed=0).T
    moved = np.stack([x, y + 0.5 * x**2 + 0.3 * np.sin(3 * x)], 1)
    ratios = solution.pdf(moved, 0.5) / START.pdf(np.stack([x, y], 1))
    assert np.maximum(1 - ratios, 0).mean() < solution.tv_bound(0.5) < 0.01
    assert len(solution.findings.tv_bound.times) > 10
    assert any("found at 1" in line for line in assumptions(solution))


def test_noise_that_is_faint_for_all_but_a_thin_component_is_kept():
    covariances = [np.diag([1, 0.09]), np.diag([1e-4, 1.6e-7])]
    start = lfp.GaussianMixture([0.9995, 0.0005], [[0, 0], [0, 0.3]], covariances)
    noise = coordinates_of(sheared(lambda x, y, t: x**2, lambda x: 1e-4, start)).noise
    (spread,) = noise.spread(start, torch.ones(1).double())
    assert spread.covariances[1, 1, 1] == pytest.approx(1.6e-7 + 1e-8)


def test_noise_where_few_paths_go_is_in_the_gap_or_keeps_the_moving_frame():
    problem = sheared(lambda x, y, t: x**2, lambda x: 10 * (-(((x - 2.9) / 0.1) ** 2)).exp())
    # Within 0.1 of x = 2.9, the noise is over ten times wider than the start.
    moved = 0.8 * (stats.norm.sf(2.8) - stats.norm.sf(3.0))
    coordinates = coordinates_of(problem)
    assert coordinates is None or coordinates.gap.usual > moved


def test_the_reference_keeps_noise_that_the_flow_leaves_out(generator):
    problem = sheared(lambda x, y, t: x**2, lambda x: 0.005)
    pilot = PilotRun(problem, lfp.FlowEncoder(5e-4).choose)
    assert pilot.is_at_rest and 0.005**2 / 0.09 / 2 < pilot.coordinates.gap.usual < 5e-4
    reference, _ = choose_reference(pilot)
    z, time = torch.zeros(1, 1, 2).double(), torch.ones(1).double()
    peak = float(reference.pdf(time, z, generator, effort=256)[0]) / START.pdf([0, 0])
    assert 1 - peak == pytest.approx(0.005**2 / 0.09 / 2, rel=0.3)


def test_paths_that_meet_another_divergence_than_the_assumed_one_count_in_epsilon():
    problem = sheared(lambda x, y, t: x**2 - 3 * y * ((x - 2).clamp_min(0) ** 3).tanh())
    pilot = PilotRun(problem, lfp.FlowEncoder(0).choose)
    assert pilot.coordinates.flow.divergence is None
    # As if the paths that were tried had all missed x > 2.
    object.__setattr__(pilot.coordinates.flow, "divergence", 0.0)
    model = lfp.MixtureDensity(1, exact_start=True)
    model.initialise(pilot)
    assert tv_bound(model, pilot, 2048, 0.999, 0)(1.0) > stats.norm.sf(2)
