import math

import numpy as np
import pytest
import torch
from scipy import stats
from systems import (
    Formulas,
    awkward_problem,
    doubles,
    ou_density,
    pilot_of,
    shaken,
    spectral_solution,
)

import lightning_fp as lfp
from lightning_fp.checks.grid_reference import GridReference
from lightning_fp.checks.guided_reference import GuidedReference
from lightning_fp.checks.measures import ReferenceSample, masses_in_domain
from lightning_fp.checks.monte_carlo import MonteCarloReference
from lightning_fp.checks.pointwise_reference import PointwiseReference
from lightning_fp.checks.reference_choice import choose_reference
from lightning_fp.simulation.cloud import Cloud
from lightning_fp.simulation.pilot_run import PilotRun

LINE = torch.linspace(-2, 3, 11).double()


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda s: GridReference(s.problem, s.reach), 1e-7),
        (lambda s: PointwiseReference(s.problem, s.clock, 32, 4000), 0.01),
        (
            lambda s: GuidedReference(
                s.problem, s.clock, 64, 500, shaken(lfp.MixtureDensity(3), s, 0.005)
            ),
            1e-3,
        ),
        (lambda s: MonteCarloReference(s.problem, 200_000, 200), 0.02),
    ],
    ids=["grid", "pointwise", "guided", "histogram"],
)
def test_references_give_the_closed_form(make, tolerance, generator):
    values = make(pilot_of("ou_1d")).pdf(
        doubles([0.0, 1.7]), LINE.expand(2, -1)[..., None], generator
    )[0]
    np.testing.assert_allclose(values, [ou_density(t).pdf(LINE) for t in (0, 1.7)], atol=tolerance)


def test_references_agree_with_a_grid_solver_under_state_dependent_noise(generator):
    pilot = PilotRun(awkward_problem())
    nodes, exact = spectral_solution(pilot.problem, lfp.Box([-2.5, -3.5], [2.8, 3]), 0.4)
    chosen = exact.topk(60).indices[::10]
    model = shaken(lfp.MixtureDensity(4), pilot, 0.0)
    for reference in (
        PointwiseReference(pilot.problem, pilot.clock, 64, 1500),
        GuidedReference(pilot.problem, pilot.clock, 64, 300, model),
    ):
        values, errors = reference.pdf(doubles([0.4]), nodes[None, chosen], generator)
        assert ((values - exact[chosen]).abs() < 4 * errors + 2e-3 * exact.max()).all()
        assert errors.max() < 0.03 * exact.max()


@pytest.mark.parametrize("case", ["kepler_equinoctial", "kepler_spherical", "kepler_cartesian"])
def test_the_push_forward_agrees_with_characteristics(case, generator):
    pilot, time = pilot_of(case), doubles([25849.0])
    x = Cloud.forward(pilot, 64, generator).draw(time, 20, generator)
    pointwise = PointwiseReference(pilot.problem, pilot.clock, 256, 0)
    assert choose_reference(pilot)[0].name == "analytical"
    values = [one.pdf(time, x, generator)[0] for one in (choose_reference(pilot)[0], pointwise)]
    torch.testing.assert_close(*values, rtol=1e-5, atol=0)


def test_a_fitted_mixture_is_near_the_truth_in_four_dimensions(generator):
    pilot, time = pilot_of("j2_diffusion"), doubles([6000.0])
    x = Cloud.forward(pilot, 512, generator).draw(time, 200, generator)
    fitted = MonteCarloReference(pilot.problem, 20_000, 1000, (1, 2)).pdf(time, x, generator)[0]
    exact = choose_reference(pilot)[0].pdf(time, x, generator)[0]
    assert (fitted / exact - 1).abs().median() < 0.06


@pytest.mark.parametrize("kind", [lfp.GaussianApproximation, lfp.UnscentedTransform])
def test_gaussian_baselines_are_exact_on_a_linear_sde(kind):
    baseline = kind(pilot_of("ou_1d").problem)
    np.testing.assert_allclose(baseline.pdf(LINE, 1.234), ou_density(1.234).pdf(LINE), rtol=1e-6)


def test_the_unscented_mean_feels_curvature():
    # ẏ = x² with x fixed, so the mean of y grows by the variance of x.
    sde = Formulas(lambda x, t: torch.stack([0 * t, x[..., 0] ** 2], -1))
    problem = lfp.Problem(sde, lfp.Gaussian([0, 0], [0.25, 1]), 2)
    assert lfp.UnscentedTransform(problem).mixture(2).mean[1] == pytest.approx(0.5, abs=1e-5)
    assert lfp.GaussianApproximation(problem).mixture(2).mean[1] == pytest.approx(0, abs=1e-9)


def test_the_propagated_mixture_is_near_the_closed_form():
    baseline = lfp.PropagatedMixture(pilot_of("ou_1d").problem, (10,), 20_000)
    assert len(baseline.mixture(2).weights) == 10
    np.testing.assert_allclose(baseline.pdf(LINE, 2), ou_density(2).pdf(LINE), atol=0.005)


@pytest.mark.parametrize(
    ("case", "tv", "floor"),
    [
        ("kepler_equinoctial", 0.098, -0.41),
        ("kepler_spherical", 0.537, 6.465),
        ("j2_diffusion", 0.200, 4.582),
        ("j2_low_thrust", 0.478, 4.505),
    ],
)
def test_ga_and_the_entropy_have_their_known_values(case, tv, floor):
    pilot = pilot_of(case)
    truth = ReferenceSample(pilot, *choose_reference(pilot), times=2, points=16_384)
    measures = truth.measure(lfp.GaussianApproximation(pilot.problem).log_density, search=False)
    assert measures.tv[-1] == pytest.approx(tv, abs=4 * measures.tv_standard_errors[-1] + 0.001)
    assert 1 - float(truth.values[-1].log().mean()) == pytest.approx(floor, abs=0.05)


def test_metrics_give_the_closed_forms_over_several_updates():
    x, shift = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000), 0.3
    model, true = doubles(stats.norm.logpdf(x, shift)), doubles(stats.norm.logpdf(x))
    expected = {
        lfp.TotalVariation(): 2 * stats.norm.cdf(shift / 2) - 1,
        lfp.RelativeDivergence(): 1 + (math.log(2 * math.pi) + 1 + shift**2) / 2,
        lfp.WorstNormalisedError(): float(
            (model.exp() - true.exp()).abs().max() / stats.norm.pdf(0)
        ),
    }
    for metric, value in expected.items():
        for part in zip(model.chunk(3), true.chunk(3), strict=True):
            metric.update(*part)
        assert float(metric.compute()) == pytest.approx(value, rel=1e-4)


def test_a_density_that_is_not_normalised_is_measured_with_its_mass():
    pilot = pilot_of("ou_1d")
    truth, exact = (
        ReferenceSample(pilot, *choose_reference(pilot), times=2),
        lfp.GaussianApproximation(pilot.problem),
    )

    def doubled(time, x):
        return exact.log_density(time, x) + math.log(2)

    (model := lfp.MLPDensity()).initialise(pilot)
    model.locate(pilot)
    model.log_density = doubled
    measures = truth.measure(doubled, masses=masses_in_domain(model, truth))
    np.testing.assert_allclose([measures.tv, measures.wne], [[0.5] * 2, [1] * 2], atol=0.005)
