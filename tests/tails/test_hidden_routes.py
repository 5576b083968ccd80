"""Rare events at one time whose likeliest route no usual path hints at, against quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from systems import Formulas, shaken

import lightning_fp as lfp
from lightning_fp.simulation.flow_choice import Choice, choose_flow
from lightning_fp.simulation.flow_coordinates import in_flow_coordinates
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.standard_form import in_standard_form
from lightning_fp.solution.dynamics import RunDynamics
from lightning_fp.solution.findings import Findings
from lightning_fp.solution.metadata import Metadata
from lightning_fp.tails.estimator import SHIFTED, Correction
from lightning_fp.tails.second_opinion import reconciled
from lightning_fp.tails.weight_statistics import Estimate

ABOVE = lfp.Box([2], [None], [1])


def problem_of(push, noise=None):
    """x stays as it starts, and gives y a drift and a noise."""

    def on_y(value):
        return torch.stack([0 * value, value], -1)

    diffusion = noise and (lambda x, t: on_y(noise(x[..., 0]))[..., None])
    sde = Formulas(lambda x, t: on_y(push(x[..., 0])), diffusion)
    return lfp.Problem(sde, lfp.Gaussian([0, 0], [1, 0.09]), 1.0)


def above(level, push, noise):
    x = torch.linspace(-9, 12, 42_001, dtype=torch.float64)
    depth = (level - push(x)) / (0.09 + noise(x) ** 2).sqrt()
    return np.trapezoid(stats.norm.pdf(x) * stats.norm.sf(depth), x)


def untrained(pilot):
    density = shaken(lfp.MixtureDensity(3), pilot, 0.0).requires_grad_(False)
    solution = lfp.Solution(density, Metadata.of(pilot), Findings())
    solution.dynamics = RunDynamics(pilot)
    return solution


def bend(x):
    return -(x**2)


def beyond(edge, width=0.1):
    return lambda x: 10 * torch.sigmoid((x - edge) / width)


def window(x):
    return beyond(3, 0.01)(x) - beyond(3.05, 0.01)(x)


@pytest.mark.parametrize(
    ("push", "noise", "event"),
    [
        (bend, beyond(4.2), ABOVE),
        (bend, beyond(4.2), lfp.Predicate(lambda x: x[:, 1] > 2)),
        (bend, beyond(5.5), ABOVE),
        (bend, window, ABOVE),
        (beyond(5, 0.05), lambda x: 0.1 + 0 * x, ABOVE),
    ],
    ids=["noise in the tail", "no margin", "a fifth of the answer", "a window", "drift"],
)
def test_a_route_that_the_margin_leads_away_from_is_counted(push, noise, event):
    solution = untrained(PilotRun(problem_of(push, noise)))
    found = solution.probability(event, 1, relative_error=0.1, max_time=600)
    assert found.reached and found.lower < above(2, push, noise) < found.upper


def test_a_slab_that_the_hidden_route_seldom_hits_is_not_ruled_out():
    solution = untrained(PilotRun(problem_of(bend, beyond(4.2))))
    found = solution.probability(lfp.Box([2], [2.05], [1]), 1, relative_error=0.3, max_time=2)
    assert found.lower < above(2, bend, beyond(4.2)) - above(2.05, bend, beyond(4.2)) < found.upper


def test_noise_that_the_flows_coordinates_left_out_is_followed():
    coordinates = choose_flow(in_standard_form(problem_of(bend)), 1e-3, None).coordinates
    pilot = PilotRun(
        problem_of(bend, beyond(5)),
        lambda form: Choice(in_flow_coordinates(form.solved, coordinates), None, coordinates),
    )
    solution = untrained(pilot)
    found = solution.probability(ABOVE, 1, relative_error=0.1, max_time=600, samples=4096)
    assert found.reached and found.lower < above(2, bend, beyond(5)) < found.upper


def test_reversed_paths_stand_only_as_far_as_forward_ones_allow():
    def between(lower, upper):
        return Estimate((lower + upper) / 2, lower, upper, 0, 0, math.inf, 0, 1)

    back = Correction(between(0.96e-6, 1.04e-6), True)
    rough, higher = (Correction(between(k, 3 * k), False, "", SHIFTED) for k in (5e-7, 2e-6))
    assert reconciled(back, rough, 0.05, binding=False) == back
    bound = reconciled(back, rough, 0.05, binding=True)
    assert not bound.reached and bound.estimate.upper == rough.estimate.upper
    assert reconciled(back, Correction(None, False), 0.05, binding=True).estimate.upper == 1
    overruled = reconciled(back, higher, 0.05, binding=False)
    assert not overruled.reached and overruled.estimate == higher.estimate
