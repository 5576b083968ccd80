"""Densities whose total variation is known, from closed forms."""

import json
import math

import numpy as np
import pytest
import torch
from conftest import SAVED_RUNS
from scipy import stats
from systems import Formulas
from torch.distributions import LogNormal, Normal

import lightning_fp as lfp
from lightning_fp.bounds.total_variation import tv_bound
from lightning_fp.models.given_density import GivenDensity
from lightning_fp.models.path_steps import path_steps_for
from lightning_fp.models.smoothness import difference_step_for, rounded_mass
from lightning_fp.reporting.verdict import verdict
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import slices_at
from lightning_fp.solution.bounding import AuditSettings

GRID = np.linspace(-4, 30, 34_001)


def relaxing():
    return lfp.Problem(lfp.PolynomialSDE([0, -1], noise=1), lfp.Gaussian([1], [0.1]), 1.0)


def exact(x, t, shift=0.0):
    return Normal((-t).exp() + shift * t, (0.5 - 0.4 * (-2 * t).exp()).sqrt()).log_prob(x[:, 0])


def with_a_far_mode(x, t):
    far = Normal(25.0, 1.0).log_prob(x[:, 0])
    return torch.logaddexp(exact(x, t) + math.log(0.7), far + math.log(0.3))


def truth(t):
    return stats.norm(math.exp(-t), math.sqrt(0.5 - 0.4 * math.exp(-2 * t)))


def total_variation(solution, t):
    return np.trapezoid(np.abs(solution.pdf(GRID, t) - truth(t).pdf(GRID)), GRID) / 2


@pytest.fixture(scope="module")
def far(tmp_path_factory):
    lfp.certify(relaxing(), with_a_far_mode, folder := tmp_path_factory.mktemp("far"), paths=4096)
    return folder


def test_a_far_false_mode_is_cut_off_and_the_verdict_gives_its_mass(far):
    solution = lfp.load(far, log_pdf=with_a_far_mode)
    assert solution.all_held and total_variation(solution, 0.77) < solution.tv_bound(0.77) < 0.01
    assert solution.sample(20_000, 1.0, seed=0).max() < 5 and solution.pdf([25.0], 1.0) < 1e-12
    assert solution.density.log_masses.exp().numpy() == pytest.approx(0.7, abs=0.002)
    assert float((solution.density.cut_off * 0.7).mean()) == pytest.approx(0.3, abs=0.02)
    said = " ".join(json.loads((far / "metrics.json").read_text(encoding="utf-8"))["verdict"])
    assert "They do not hold for the function itself" in said and "up to 30" in said
    assert "B held" not in (far / "report.html").read_text(encoding="utf-8")


def test_a_certified_solution_answers_the_queries_or_says_why_not(far):
    solution, true = lfp.load(far, log_pdf=with_a_far_mode), truth(1.0)
    found = solution.probability(lfp.Box([0], [1]), 1.0, samples=50_000, simulate=False)
    assert found.lower < true.cdf(1) - true.cdf(0) < found.upper < found.lower + 0.04
    assert not found.notes
    rare = solution.probability(lfp.Box([3.5], [None]), 1.0, samples=1000, relative_error=0.2)
    assert rare.reached and rare.lower < true.sf(3.5) < rare.upper
    assert solution.quantile(0.9, 1.0) == pytest.approx(true.ppf(0.9), abs=0.02)
    assert solution.tv_bound(1.0) == solution.at(1.0).tv_bound < solution.mixture(1.0).tv_bound
    with pytest.warns(lfp.BoundWarning, match="has no B"):
        assert solution.error_bound(1.0) == math.inf
    with pytest.raises(lfp.InputError, match="needs B"):
        solution.linear_program(lfp.Box([0], [1]), 1.0)


@pytest.mark.parametrize(("log_pdf", "cause"), [(None, "log_pdf="), (exact, "not the function")])
def test_a_saved_certificate_opens_only_with_its_function(far, log_pdf, cause):
    with pytest.raises(lfp.InputError, match=cause):
        lfp.load(far, log_pdf=log_pdf)
    with pytest.raises(lfp.InputError, match="not empty"):
        lfp.certify(relaxing(), exact, far)


def test_a_run_of_format_7_opens_with_its_envelope():
    solution = lfp.load(SAVED_RUNS / "certified", log_pdf=with_a_far_mode)
    assert solution.all_held and total_variation(solution, 0.5) < solution.tv_bound(0.5) < 0.01


def test_epsilon_covers_an_unnormalised_density_with_a_shift_a_kink_and_a_brief_false_mode():
    def log_pdf(x, t):
        flash = 5 * (-(((t - 0.508) / 0.002) ** 2) - ((x[:, 0] - 1) / 0.2) ** 2).exp()
        return exact(x, t, 0.05) + 0.1 * t * (x[:, 0] - 0.5).abs() + flash + 40

    solution = lfp.certify(relaxing(), log_pdf, paths=512)
    assert solution.density.function.difference_step
    assert 0.01 < total_variation(solution, 0.45) < solution.tv_bound(0.45) < 0.15
    # Neither the SDE's own steps nor the table of masses has that time.
    assert min(total_variation(solution, 0.508), 1.0) <= solution.tv_bound(0.508)


def test_the_function_is_asked_in_the_users_coordinates_and_time():
    sde = Formulas(lambda x, t: 0.1 * x, lambda x, t: 0.3 * x)
    problem = lfp.Problem(sde, LogNormal(0.0, 0.2), (2.0, 3.0), positive=[0])

    def log_pdf(x, t):
        return LogNormal(0.055 * (t - 2), (0.04 + 0.09 * (t - 2)).sqrt()).log_prob(x[:, 0])

    solution = lfp.certify(problem, log_pdf, paths=2048)
    assert solution.all_held and solution.tv_bound(2.6) < 0.01
    assert solution.mean(3.0) == pytest.approx(math.exp(0.12), abs=0.01)
    x, t = torch.tensor([[0.8], [1.7]]).double(), torch.tensor([2.5, 2.5]).double()
    assert solution.log_pdf(x, 2.5) == pytest.approx(log_pdf(x, t).numpy(), abs=1e-3)


def test_a_float32_density_in_three_dimensions_gets_a_bound_above_its_known_error(monkeypatch):
    monkeypatch.setattr("lightning_fp.pipeline.certification._AUDIT", AuditSettings(3, 512, 1))
    problem = lfp.Problem(
        Formulas(lambda x, t: 0 * x, lambda x, t: torch.eye(3)), lfp.Gaussian([0] * 3, [1] * 3), 0.2
    )

    def log_pdf(x, t):
        offsets = x @ torch.eye(3) - 0.5 * t[:, None] * torch.tensor([1.0, 0, 0])
        return -(offsets.square().sum(1) / (1 + t) + 3 * (2 * math.pi * (1 + t)).log()) / 2

    solution = lfp.certify(problem, log_pdf, paths=1024)
    true = 2 * stats.norm.cdf(0.1 / 1.2**0.5 / 2) - 1
    assert solution.all_held and true < solution.tv_bound(0.2) < 2 * true
    assert "own mass is" in " ".join(verdict(solution))


@pytest.mark.parametrize(
    ("log_pdf", "cause"),
    [
        (lambda x, t: exact(x, t.detach()), "slope in t"),
        (lambda x, t: exact(x.detach(), t), "slope in x"),
        (lambda x, t: exact(x, t) + 0.01 * (t > 0.4), "jumps in t"),
        (lambda x, t: exact(x, t) + 0.01 * (x[:, 0] > 0.4), "jumps in x"),
        (lambda x, t: torch.from_numpy(stats.norm.logpdf(x[:, 0].numpy())), "autograd can follow"),
        (lambda x, t: exact(x, t).numpy(), "must return a torch tensor"),
        (lambda x, t: exact(x, t).sum(), r"shape \(N,\)"),
        (lambda x, t: x[:, 3], "log_pdf failed"),
        (lambda x, t: exact(torch.dropout(x, 0.1, True), t), "is random"),
        (lambda x, t: exact(x - x.mean(), t), "other points"),
        (lambda x, t: exact(x, t[0]), "own t"),
        (lambda x, t: exact(x, t, (-(((t - 0.508) / 5e-4) ** 2)).exp()), "too abruptly"),
        (lambda x, t: exact(x, t, 0.06 * ((t - 0.504) / 5e-5).sigmoid()), "too abruptly"),
    ],
)
def test_a_function_that_would_blind_the_bound_is_refused(log_pdf, cause, pilot, generator):
    with pytest.raises(lfp.InputError, match=cause):
        examined(log_pdf, pilot, generator)


def examined(log_pdf, pilot, generator, offset=0.0):
    """The function as a model, after the checks that come before any path, and what it rounds."""
    function, times = GivenDensity(offset, []), pilot.clock.grid(32)
    function.initialise(pilot)
    function.use(log_pdf)
    z = torch.randn(33, 32, 1, generator=generator).double()
    clouds = pilot.frame.decode(times, z)
    function.difference_step = difference_step_for(function, times, clouds, True)
    rounded = rounded_mass(function, times, clouds)
    function.path_steps = path_steps_for(function, pilot, z)
    return function, rounded


def test_paths_take_the_steps_that_a_function_needs_to_be_seen(pilot, generator):
    def swinging(x, t):
        # It is right, and at rest, at each of the usual steps.
        return exact(x, t, 0.1 * (128 * math.pi * pilot.clock.tau(t)).sin().square())

    assert examined(exact, pilot, generator)[0].path_steps == 0
    function, _ = examined(swinging, pilot, generator)
    time = float(pilot.clock.grid(256)[-2])
    true = 2 * stats.norm.cdf(0.1 * time / truth(time).std() / 2) - 1
    assert true < tv_bound(function, pilot, 512, 0.999, 0)(time) < 3 * true


def test_the_rounding_of_a_late_time_to_float32_is_counted_or_refused(pilot, generator):
    def late(start):
        return examined(lambda x, t: exact(x, t.float() - start), pilot, generator, start)

    function, rounded = late(2000.0)
    assert function.difference_step is None and 1e-4 < rounded < 2e-3
    assert examined(lambda x, t: exact(x, t - 2e5), pilot, generator, 2e5)[1] == 0
    with pytest.raises(lfp.InputError, match="float32"):
        late(2e5)


def test_an_exact_density_with_modes_far_apart_has_no_residual(pilot, generator):
    def log_pdf(x, t):
        return torch.logaddexp(exact(x, t), exact(x - 60 * (-t[:, None]).exp(), t))

    function, times = examined(log_pdf, pilot, generator)[0], pilot.clock.grid(4)
    x = pilot.frame.decode(times, torch.randn(5, 8, 1, generator=generator))
    assert function.residual_in_states(slices_at(pilot.problem.sde, times, x)).abs().max() < 1e-6


def test_epsilon_covers_a_region_where_the_function_is_zero(far, pilot):
    density = lfp.load(far, log_pdf=with_a_far_mode).density
    density.function.use(lambda x, t: with_a_far_mode(x, t) + (x[:, 0] > -0.7).double().log())
    assert truth(1.0).cdf(-0.7) < tv_bound(density, pilot, 512, 0.999, 0)(1.0) < 0.3


def test_a_function_that_is_trained_further_is_not_served_under_its_old_bound(far):
    shift = torch.zeros(())
    solution = lfp.load(far, log_pdf=lambda x, t: with_a_far_mode(x - shift, t))
    assert solution.pdf([0.0], 1.0) == pytest.approx(truth(1.0).pdf(0), rel=0.01)
    shift += 0.1
    for query in (lambda: solution.pdf([0.0], 1.0), lambda: solution.sample(10, 1.0)):
        with pytest.raises(lfp.InputError, match="has changed"):
            query()


@pytest.fixture(scope="module")
def pilot():
    return PilotRun(relaxing())
