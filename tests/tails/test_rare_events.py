"""Probabilities to a relative error, against closed forms and solvers that are not ours."""

import dataclasses
import json
import pickle
import shutil

import exact_tails as exact
import newton
import numpy as np
import pytest
import torch
from conftest import SAVED_RUNS
from message_texts import EXAMPLE
from scipy import stats
from systems import TINY, Formulas, ou_density, pilot_of, shaken

import lightning_fp as lfp
from lightning_fp.cli import main
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.solution.dynamics import RunDynamics
from lightning_fp.solution.findings import Findings
from lightning_fp.solution.metadata import Metadata
from lightning_fp.tails.importance_sampling import ReversedPaths
from lightning_fp.tails.target import Target
from lightning_fp.tails.weight_statistics import estimate

SAMPLED = "importance sampling"


def untrained(pilot, size=0.02):
    """A deliberately poor density, without bounds."""
    density = shaken(lfp.MixtureDensity(3), pilot, size).requires_grad_(False)
    solution = lfp.Solution(density, Metadata.of(pilot), Findings())
    solution.dynamics = RunDynamics(pilot)
    return solution


def assert_holds(solution, event, t, true, wanted=0.05, **options):
    result = solution.probability(event, t, relative_error=wanted, max_time=300, **options)
    lower, upper = result.intervals[SAMPLED]
    assert result.reached and lower <= true <= upper
    assert upper - lower <= 2 * wanted * result.estimate
    return result


@pytest.fixture(scope="module")
def ou():
    return untrained(pilot_of("ou_1d"))


@pytest.mark.parametrize("t", [0.0, 0.01, 2.0])
def test_a_poor_density_is_corrected_to_the_closed_form(ou, t):
    true = ou_density(t)
    result = assert_holds(ou, lfp.Box([true.isf(1e-12)], [None]), t, 1e-12)
    assert result.upper_bound_by == SAMPLED and "99.9 %" in result.assumptions[0]
    assert result.lower > 0.9e-12 and true.isf(1e-12) > ou.domain.upper[0] - 2


def test_both_of_two_likeliest_points_are_found(ou, orbit):
    true = ou_density(2)
    assert_holds(ou, ~lfp.Box(true.ppf(3e-9), true.isf(1e-9)), 2, 4e-9)
    # By a shifted Sobol sample of the initial state. The mixture has a hundredth of the lower side.
    problem = pilot_of("j2_diffusion").problem
    assert_holds(
        orbit, ~lfp.Box(17.7, 24.2, [0]), orbit.horizon, 3.21e-7 + 7.65e-7, problem=problem
    )


def test_the_cubic_case_agrees_with_a_grid_solver_in_the_tail_and_the_bulk(cubic):
    _, above = exact.line_solution((0.5, 0.5, 0.1, -0.1), 0.8, -2, 0.25, 5, 6.5)
    plain = cubic.probability(lfp.Box([5], [None]), 5, simulate=False)
    problem = pilot_of("cubic_1d").problem
    assert "orders of magnitude" in plain.notes[-1] and "relative_error" in plain.notes[-1]
    result = assert_holds(cubic, lfp.Box([5], [None]), 5, above(5), problem=problem)
    assert result.uncorrected == plain.estimate > 100 * result.upper and not result.notes
    assert_holds(cubic, lfp.Box(1, 4), 5, above(1) - above(4), 0.001)


def test_an_escape_from_a_well_that_the_density_never_saw():
    problem = lfp.Problem(lfp.PolynomialSDE([0, 1, 0, -1], 0.2), lfp.Gaussian(-1, 0.01), 3)
    true = exact.line_solution((0, 1, 0, -1), 0.2, -1, 0.01, 3, 1.8)[1](0)
    assert_holds(untrained(PilotRun(problem), 0.0), lfp.Box([0], [None]), 3, true)


def test_every_shape_on_an_orbit_against_its_closed_form():
    pilot, random = pilot_of("kepler_equinoctial"), np.random.default_rng(0)
    solution, start, t = untrained(pilot), pilot.problem.initial, pilot.problem.horizon
    for depth in (9, 6):
        event, true = exact.kepler_event(pilot.problem, t, depth, random)
        assert_holds(solution, event, t, true)
    # The first five elements stay as they start.
    mean, covariance = start.mean[1:3], start.covariance[1:3, 1:3]
    root = np.linalg.cholesky(covariance)
    normal, far = np.linalg.solve(root.T, [0.6, 0.8]), mean + root @ [3, -4]

    def margin(x):
        return np.linalg.norm(np.linalg.solve(root, (x - far).T), axis=0) - 1e-3

    small = stats.ncx2.cdf(1e-6, 2, 25)
    for event, true in [
        (lfp.Polytope([-normal], [-normal @ mean - 6], [1, 2]), stats.norm.sf(6)),
        (~lfp.Ellipsoid(mean, 40 * covariance, [1, 2]), stats.chi2.sf(40, 2)),
        (lfp.Ellipsoid(far, 1e-6 * covariance, [1, 2]), small),
        (lfp.Predicate(lambda x: margin(x) < 0, [1, 2], margin), small),
        (lfp.Predicate(lambda x: (x - mean) @ normal > 6, [1, 2]), stats.norm.sf(6)),
    ]:
        assert_holds(solution, event, t, true)
    blind = solution.probability(
        lfp.Predicate(lambda x: margin(x) < 0, [1, 2]), t, relative_error=0.05
    )
    assert not blind.reached and blind.upper == 1 and "margin" in blind.notes[0]
    with pytest.raises(lfp.InputError, match="negative where"):
        backward = lfp.Predicate(lambda x: margin(x) < 0, [1, 2], lambda x: -margin(x))
        solution.probability(backward, t, relative_error=0.05)


def test_steering_is_learned_under_strong_noise_in_two_dimensions():
    solution = untrained(
        pilot := PilotRun(lfp.Problem(exact.Oscillator(), exact.Oscillator.START, 1))
    )
    mean, covariance = exact.Oscillator.moments(1)
    level = mean[0] + 5.5 * covariance[0, 0] ** 0.5
    event, stepping = lfp.Box([level], [None], [0]), pilot.stepping
    assert_holds(solution, event, 1, stats.norm.sf(5.5))
    target = Target(event, 1.0, solution.mixture(1))
    back = ReversedPaths(stepping, solution.density, target, 0).estimate(0.1, 300)
    assert back.reached and back.estimate.lower < stats.norm.sf(5.5) < back.estimate.upper


def test_noise_that_depends_on_the_state_gives_the_lognormal_tail():
    growth = Formulas(lambda x, t: 0.1 * x, lambda x, t: 0.3 * x[..., None])
    solution = untrained(PilotRun(lfp.Problem(growth, lfp.Gaussian(1, 1e-3), 1)), 0.0)
    starts = stats.norm(1, 1e-3**0.5)
    true = starts.expect(lambda x: stats.norm.sf((np.log(5 / x) - 0.055) / 0.3), lb=0.7, ub=1.3)
    result = assert_holds(solution, lfp.Box([5], [None]), 1, true)
    assert result.estimator == "shifted forward paths"


def test_a_small_ball_far_from_a_satellite_agrees_with_newtons_law():
    solution, one, t = lfp.load(SAVED_RUNS / "conjunction"), lfp.read_message(EXAMPLE, 2), 6000.0
    mixture = solution.mixture(t)
    z = torch.from_numpy(mixture.mean + 4 * mixture.covariance[5] / mixture.covariance[5, 5] ** 0.5)
    ball = lfp.Ball(solution.chart.inverse(z, z.new_tensor(t))[:3], 20)
    true = newton.ball_probability(
        one.state, one.covariance, solution.chart.inverse(z, z.new_tensor(t)).numpy(), 20, t
    )
    assert_holds(solution, ball, t, true, 0.1, cartesian=True)


def test_a_heavy_tail_claims_no_upper_end_and_keeps_a_true_lower_one(generator):
    for seed in range(5):
        chances = torch.rand(20_000, generator=generator.manual_seed(seed)).double()
        heavy, light = (estimate(one.expand(2, -1), 20_000) for one in (chances**-0.9, chances))
        assert heavy.upper == np.inf and 1 < heavy.lower < 10
        assert 0.49 < light.lower < 0.5 < light.upper < 0.51


def test_the_interval_includes_the_integrators_bias():
    weights = torch.linspace(0.9, 1.1, 4000).double() * torch.tensor([[1.2], [1.05]])
    found = estimate(weights, 4000)
    assert found.value == pytest.approx(1) and found.lower < 0.95 and found.upper > 1.05


def test_running_out_of_time_is_said(ou):
    for seconds in (1e-3, 1.5):
        result = ou.probability(lfp.Box([5], [None]), 2, relative_error=1e-6, max_time=seconds)
        assert result.reached is False and "NOT reached" in result.notes[0]
        assert (
            result.lower <= ou_density(2).sf(5) <= result.upper and "time limit" in result.notes[0]
        )


def test_a_contradiction_is_reported_and_not_intersected_away():
    solution = untrained(pilot_of("ou_1d"), 0.1)
    wrong = lfp.load(SAVED_RUNS / "cubic_1d").findings.tv_bound
    solution.findings.tv_bound = dataclasses.replace(wrong, values=[1e-9] * len(wrong.values))
    with pytest.warns(lfp.BoundWarning, match="CONTRADICTION"):
        result = solution.probability(lfp.Box([2], [None]), 2, relative_error=0.02)
    assert not result.reached and result.notes[0].startswith("CONTRADICTION")
    assert all(result.lower <= p <= result.upper for p in (ou_density(2).sf(2), result.uncorrected))


@pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
def test_a_users_class_must_be_passed_and_must_be_the_runs(tmp_path):
    def problem(rate=1.0, start=None):
        return lfp.Problem(Formulas(lambda x, t: -rate * x), start or lfp.Gaussian(0, 1), 1)

    fresh, event = lfp.solve(problem(), **TINY), lfp.Box([6 / np.e], [None])
    assert_holds(fresh, event, 1, stats.norm.sf(6))
    fresh.save(tmp_path)
    lumpy = lfp.GaussianMixture([0.5, 0.5], [-0.6, 0.6], [0.64, 0.64])
    for solution in (lfp.load(tmp_path), pickle.loads(pickle.dumps(fresh))):
        for given, cause in [
            (None, "Pass them as problem="),
            (problem(1.001), "drift has other values"),
            (problem(start=lumpy), "initial density is another"),
        ]:
            with pytest.raises(lfp.InputError, match=cause):
                solution.probability(event, 1, relative_error=0.05, problem=given)
        assert_holds(solution, event, 1, stats.norm.sf(6), problem=problem())


def test_the_command_finds_shipped_dynamics_or_says_what_to_pass(ou, tmp_path, capsys):
    ou.save(tmp_path / "ou")
    old = shutil.copytree(SAVED_RUNS / "cubic_1d", tmp_path / "old")
    query = ["--time=2", "--lower=5", "--upper=[null]", "--relative-error=0.05", "--max-time=5min"]
    assert main(["probability", str(tmp_path / "ou"), *query, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["reached"] and result["lower"] < ou_density(2).sf(5) < result["upper"]
    assert main(["probability", str(old), *query]) == 2
    assert "--problem" in capsys.readouterr().err
    assert main(["probability", str(old), *query, "--problem=cubic_1d", "--strict"]) == 0
    assert main(["probability", str(old), *query, "--relative-error=5"]) == 2


def test_the_tail_figure_shows_the_true_tails_beside_the_mixtures(ou):
    true = ou_density(2)
    for axes, tail in zip(
        lfp.figures.tails(ou, max_time=300).axes, (true.cdf, true.sf), strict=True
    ):
        (levels, modelled), (_, corrected) = (line.get_data() for line in axes.lines[:2])
        corrected = np.array(corrected, float)
        shown = np.isfinite(corrected)
        assert axes.get_yscale() == "log" and corrected[shown].min() < 1e-8
        np.testing.assert_allclose(corrected[shown], tail(levels)[shown], rtol=0.35)
        assert not np.allclose(modelled, tail(levels), rtol=0.35, atol=0)


def test_an_event_without_volume_has_no_probability(ou):
    result = ou.probability(lfp.Box(3, 3), 1, relative_error=0.05)
    assert (result.lower, result.estimate, result.upper, result.reached) == (0, 0, 0, True)
