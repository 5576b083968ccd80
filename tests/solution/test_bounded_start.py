"""A solution as the next start, against closed forms, the Kalman filter and a particle filter."""

import numpy as np
import pytest
import torch
from conftest import SAVED_RUNS
from scipy import integrate, linalg, special, stats
from systems import TINY, UNAUDITED, Formulas, Pendulum

import lightning_fp as lfp
from lightning_fp.reporting.verdict import verdict
from lightning_fp.simulation.standard_form import in_standard_form

LIGHT = {key: UNAUDITED[key] for key in ("error_bound", "witness", "trainer", "measures")}
LIGHT |= {"error": {"steps": 1}}
PAIR = lfp.GaussianMixture([0.3, 0.7], [[1, -1], [2, 0.5]], [[[0.04, 0.01], [0.01, 0.09]]] * 2)
pytestmark = pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")


def distance(first, second, sides):
    """The total variation, on a grid."""
    lines = [np.linspace(*side, 300) for side in sides]
    x = np.stack(np.meshgrid(*lines), -1)
    true = second(x)
    return np.abs(first.pdf(x) * np.prod(np.diff(sides) / 299) - true / true.sum()).sum() / 2


def test_an_impulse_and_a_reset_with_their_errors_are_exact():
    start = lfp.BoundedStart(PAIR, 0.01)
    kicked = start.map(lambda x: x + np.array([0, 2.0]), [0, 0.25])
    assert kicked.tv_bound == 0.01 and kicked.mean == pytest.approx(np.add(PAIR.mean, [0, 2]))
    assert kicked.covariance == pytest.approx(PAIR.covariance + np.diag([0, 0.25]))
    reset = start.map(lambda x: x * torch.tensor([0, -0.5]), [0.01, 0])
    assert reset.covariance == pytest.approx(np.diag([0.01, PAIR.covariance[1, 1] / 4]), abs=1e-12)


def test_a_change_of_coordinates_keeps_the_density_and_its_stand_in_is_within_its_bound():
    def polar(x):
        return torch.stack([x[:, 0] * x[:, 1].cos(), x[:, 0] * x[:, 1].sin()], 1)

    start = lfp.Gaussian([2, 0], [0.01, 0.09])
    moved = lfp.BoundedStart(start, 0.001).map(polar)

    def true(y):
        radius = np.hypot(y[..., 0], y[..., 1])
        return start.pdf(np.stack([radius, np.arctan2(y[..., 1], y[..., 0])], -1)) / radius

    y = moved.sample(50, seed=0)
    assert moved.pdf(y) == pytest.approx(true(y), rel=1e-5)
    mixture, bound = moved.stand_in()
    assert distance(mixture, true, [(0.01, 2.7), (-2.5, 2.5)]) < bound - 0.001 < 0.004


def test_mass_that_a_map_folds_over_counts_in_its_bound():
    folded = lfp.BoundedStart(lfp.Gaussian([1.5], [1])).map(lambda x: x**2)
    assert stats.norm.cdf(-1.5) < folded.tv_bound < 0.2


def test_a_nonlinear_reset_and_a_lost_coordinate_have_their_closed_forms():
    start = lfp.BoundedStart(lfp.Gaussian([1, 0], [0.04, 0.04]), 0.001)
    reset = start.map(lambda x: torch.stack([0 * x[:, 0], x[:, 1].exp()], 1), [0.01, 0])

    def true(y):
        return stats.norm.pdf(y[..., 0], 0, 0.1) * stats.lognorm.pdf(y[..., 1], 0.2)

    assert distance(reset, true, [(-0.6, 0.6), (0.2, 3)]) < reset.tv_bound - 0.001 < 0.01
    one = start.map(lambda x: x.sum(1).exp())
    error = distance(one, lambda y: stats.lognorm.pdf(y[..., 0], 0.08**0.5, 0, np.e), [(0.3, 12)])
    assert error < one.tv_bound - 0.001 < 0.01


def written_in_place(x):
    out = torch.zeros(len(x), 2, dtype=x.dtype)
    out[:, 0] = x[:, 1] / 2
    out[:, 1] -= x @ torch.ones(2).double()
    return out


def clamped_through_a_view(x):
    out = torch.zeros_like(x)
    view = out[:, 0]
    out += x
    view.clamp_(max=1e6)
    return out


@pytest.mark.parametrize(
    ("f", "is_proved"),
    [
        (written_in_place, True),
        (lambda x: torch.stack([1 - x[:, 1], 3 * x.sum(1)], 1), True),
        (clamped_through_a_view, False),
        (lambda x: x + (x > 1e6), False),
        (lambda x: x if x.max() < 1e6 else 0 * x, False),
        (lambda x: x + 1e-30 * x * x, False),
        (lambda x: np.minimum(x.numpy(), 1e6), False),
        (lambda x: x + torch.from_numpy(np.asarray(x) > 1e6), False),
    ],
)
def test_only_a_function_that_is_proved_affine_adds_nothing_to_the_bound(f, is_proved):
    start = lfp.BoundedStart(PAIR)
    for after in (start.map(f), start.update([1, 1], f, 4.0)):
        assert (after.tv_bound == 0) == is_proved and after.tv_bound < 1e-4


def test_a_deadband_near_the_mean_is_seen_by_a_map_and_by_a_measurement():
    def kicked(x):
        return x[:, :1] + 20 * (x.norm(dim=1, keepdim=True) > stats.chi.ppf(0.05, 6))

    start = lfp.BoundedStart(lfp.Gaussian(np.zeros(6), np.ones(6)), 1e-4)
    after = start.map(lambda x: torch.cat([kicked(x), x[:, 1:]], 1))
    assert (after.sample(50_000, seed=0)[:, 0] < 10).mean() == pytest.approx(0.05, abs=0.004)
    assert after.mean[0] == pytest.approx(19, abs=0.04) and after.tv_bound < 0.02
    # Only the states inside the deadband can explain this.
    seen = start.update(0.0, kicked, 4.0)
    inside = 0.05 * stats.norm.pdf(0, 0, 2)
    assert seen.evidence == pytest.approx(inside, rel=0.1) and abs(seen.mean[0]) < 0.05


@pytest.mark.parametrize("f", [torch.square, lambda x: x.clamp(-1, 1)])
def test_a_fold_or_a_saturation_with_noise_has_a_small_bound_that_holds(f):
    after = lfp.BoundedStart(lfp.Gaussian([0.5], [1]), 1e-3).map(f, 0.04)
    x = np.linspace(-6, 7, 4001)
    image = f(torch.from_numpy(x)).numpy()

    def true(y):
        return stats.norm.pdf(y, image, 0.2) @ stats.norm.pdf(x, 0.5)

    assert distance(after, true, [(-2.5, 25)]) < after.tv_bound - 1e-3 < 0.02


def test_a_kink_that_differences_blur_counts_in_the_bound():
    after = lfp.BoundedStart(lfp.Gaussian([0], [1])).map(lambda x: x.where(x < 0, 100 * x))
    y = np.linspace(0, 0.2, 2001)
    blurred = np.abs(after.pdf(y[:, None]) - stats.norm.pdf(y, 0, 100)).mean() * 0.2
    assert 1e-4 < blurred < after.tv_bound < 0.003


def test_the_moments_after_a_noisy_map_and_later_steps_are_the_true_ones():
    start = stats.norm(0.5)
    mean, variance = start.moment(3), start.moment(6) - start.moment(3) ** 2 + 0.01
    cubed = lfp.BoundedStart(lfp.Gaussian([0.5], [1]), 1e-4).map(lambda x: x**3, 0.01)
    assert (*cubed.mean, *cubed.covariance[0]) == pytest.approx((mean, variance), rel=0.03)
    assert cubed.map(lambda x: 2 * x, 1).covariance == pytest.approx(4 * variance + 1, rel=0.03)
    x = np.linspace(-7, 8, 3001)
    weights = special.softmax(start.logpdf(x) + stats.norm.logpdf(0, x**3, 100))
    seen = cubed.update(0, lambda x: x, 1e4)
    variance = weights @ x**6 - (weights @ x**3) ** 2
    assert seen.covariance == pytest.approx(variance, rel=0.03)


def test_moments_that_rare_states_decide_say_so():
    after = lfp.BoundedStart(lfp.Gaussian([0], [1]), 0.01).map(lambda x: x + 1e3 * (x > 3.8))
    with pytest.warns(lfp.BoundWarning, match="not reliable"):
        assert after.covariance > 10


def test_a_map_whose_function_changes_later_is_refused():
    gain = [1.0]
    after = lfp.BoundedStart(PAIR, 0.01).map(lambda x: gain[0] * x.exp())
    gain[0] = 2.0
    with pytest.raises(lfp.InputError, match="other values"):
        after.sample(5)


def test_a_filter_says_when_it_has_lost_its_bound():
    start = lfp.BoundedStart(lfp.Gaussian([0], [1]), 0.001)
    for _ in range(5):
        start = start.map(lambda x: x, 1.0).update(0, lambda x: x, 0.12)
    assert "within" in repr(start)
    with pytest.warns(lfp.BoundWarning, match="no useful bound.*Every measurement"):
        start = start.map(lambda x: x, 1.0).update(0, lambda x: x, 0.12)
    assert "NO USEFUL BOUND" in repr(start) and start.tv_bound == 1
    with pytest.warns(lfp.BoundWarning, match="earlier step"):
        start.map(lambda x: x + 1)


@pytest.mark.parametrize("y", [0.6, 2.0])
def test_an_update_finds_both_modes_and_its_bound_covers_a_wrong_prior(y):
    prior, true = lfp.Gaussian([0.2], [1]), stats.norm(0.205, 1)
    after = lfp.BoundedStart(prior, 2 * stats.norm.cdf(0.0025) - 1).update(y, torch.square, 0.04)

    def joint(x, pdf=true.pdf):
        return pdf(x) * stats.norm.pdf(y, x**2, 0.2)

    evidence = integrate.quad(joint, -4, 4, args=(stats.norm(0.2).pdf,), points=[-1, 1])[0]
    assert after.evidence == pytest.approx(evidence, rel=2e-3)
    assert 5e-4 < distance(after, lambda x: joint(x[..., 0]), [(-3, 3)]) < after.tv_bound < 0.06


def test_a_surprising_measurement_says_so_and_is_still_estimated():
    start = lfp.BoundedStart(lfp.Gaussian([0], [1]), 0.002)
    with pytest.warns(lfp.BoundWarning, match="too surprising"):
        after = start.update(np.sinh(6), torch.sinh, 1.0)
    assert after.tv_bound == 1 and after.mean == pytest.approx([6], abs=0.002)


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda start: start.map(lambda x: 0 * x), "no spread"),
        (lambda start: start.map(lambda x: x.log()), "NaN"),
        (lambda start: start.map(lambda x: x + torch.randn_like(x)), "random"),
        (lambda start: start.map(lambda x: x + torch.ones(3)), "failed on"),
        (lambda start: start.map(lambda x: x, [1, 1, 1]), "covariance must be"),
        (lambda start: start.map([0, 1]), "must be a function"),
        (lambda start: start.update([1], lambda x: x, [1, 1]), "y has the shape"),
        (lambda start: start.update([1, 1], lambda x: x, [1, 0]), "positive definite"),
        (lambda start: start.update([np.nan], lambda x: x[:, 0], 1), "y"),
        (lambda start: lfp.BoundedStart(start.density, 2), "between 0 and 1"),
    ],
)
def test_bad_steps_are_refused(step, cause):
    with pytest.raises(lfp.InputError, match=cause):
        step(lfp.BoundedStart(PAIR))


def test_a_pulse_in_the_first_instant_after_a_point_is_not_stepped_over():
    sde = Formulas(
        lambda x, t: 0 * x + 1e4 * (t < 1e-5)[..., None], lambda x, t: 0.5 + 0 * x[..., None]
    )
    assert in_standard_form(
        lfp.Problem(sde, lfp.Point([1]), 1.0)
    ).solved.initial.mean == pytest.approx(1.1, abs=1e-4)


def test_on_a_linear_problem_it_is_the_kalman_filter():
    slopes, noise = np.array([[0, 1], [-1, -0.3]]), np.array([[0.0], [0.4]])
    sde = Formulas(lambda x, t: x @ torch.tensor(slopes.T), lambda x, t: torch.tensor(noise))
    # Van Loan's formula.
    block = linalg.expm(0.5 * np.block([[-slopes, noise @ noise.T], [0 * slopes, slopes.T]]))
    step, mean, covariance = block[2:, 2:].T, np.array([1.0, 0]), 0.1 * np.eye(2)
    start, bounds = lfp.Gaussian(mean, covariance), [0]
    for t, y in [(0.5, 1.0), (1.0, 0.5)]:
        solution = lfp.solve(lfp.Problem(sde, start, (t - 0.5, t)), **LIGHT)
        assert solution.tv_bound(t) > bounds[-1] and not solution.findings.missed_accuracy
        start = solution.at(t).update(y, lambda x: x[:, 0], 0.09)
        mean, covariance = step @ mean, step @ covariance @ step.T + step @ block[:2, 2:]
        spread = covariance[0, 0] + 0.09
        assert start.evidence == pytest.approx(stats.norm.pdf(y, mean[0], spread**0.5), rel=1e-4)
        gain = covariance[0] / spread
        mean, covariance = mean + gain * (y - mean[0]), covariance - spread * np.outer(gain, gain)
        assert start.mean == pytest.approx(mean, abs=1e-4)
        assert start.covariance == pytest.approx(covariance, abs=1e-4)
        bounds.append(start.tv_bound)
    assert bounds[1] < bounds[2] < 0.01 and "from earlier steps" in " ".join(verdict(solution))


def test_on_a_nonlinear_problem_its_intervals_hold_a_particle_filters_answer():
    start, random = lfp.Gaussian([1.2, 0], [0.09, 0.04]), np.random.default_rng(0)
    (x, v), logs = start.sample(400_000, seed=1).T, 0.0
    for t, y in [(0.5, 0.8), (1.0, 0.65)]:
        solution = lfp.solve(
            lfp.Problem(Pendulum(0.3), start, (t - 0.5, t)), accuracy=0.01, **LIGHT
        )
        for _ in range(25):
            x = x + 0.01 * v
            v = np.exp(-0.004) * v - 0.02 * np.sin(x) + 0.3 * 0.02**0.5 * random.normal(size=len(v))
            x = x + 0.01 * v
        true = special.softmax(logs + 0 * x) @ (v < -0.6)
        found = solution.probability(lfp.Box([None], [-0.6], [1]), t, simulate=False)
        assert found.lower < true < found.upper < found.lower + 0.08
        assert found.estimate == pytest.approx(true, abs=0.005)
        start = solution.at(t).update(y, lambda x: x[:, 0].sin(), 0.01)
        evidence = special.softmax(logs + 0 * x) @ (likelihood := stats.norm.pdf(y, np.sin(x), 0.1))
        assert start.evidence == pytest.approx(evidence, rel=0.01)
        logs = logs + np.log(likelihood)
        assert start.mean == pytest.approx(special.softmax(logs) @ np.stack([x, v], 1), abs=0.004)


@pytest.mark.usefixtures("without_figures")
def test_the_inherited_bound_is_in_every_answer_and_the_run_opens_alone(tmp_path):
    sde, event = lfp.PolynomialSDE([0, -1], noise=0.5), lfp.Box([0.3], [0.31])
    problem = lfp.Problem(sde, lfp.BoundedStart(lfp.Gaussian([1], [0.04]), 0.05), 1.0)
    lfp.solve(problem, tmp_path, **LIGHT | {"measures": TINY["measures"]})
    solution = lfp.load(tmp_path)
    assert 0.05 < solution.tv_bound(1.0) < 0.053 and solution.at(1.0).tv_bound > 0.05
    for found in (
        solution.probability(event, 1.0, simulate=False),
        solution.probability(event, 1.0, relative_error=0.3, max_time=0.5),
        solution.linear_program(event, 1.0),
        solution.first_passage(lfp.Box([3], [None]), max_time=0.5),
    ):
        assert found.upper > 0.05


def test_a_curved_solution_and_a_positive_one_are_starts_too():
    curved = lfp.load(SAVED_RUNS / "curved")
    after = curved.at(1.0).update(0.58, lambda x: x[:, 0], 0.02**2)
    x = curved.sample(200_000, 1.0, seed=0)
    weights = stats.norm.pdf(0.58, x[:, 0], 0.02)
    assert after.evidence == pytest.approx(weights.mean(), rel=0.01) and after.tv_bound < 0.05
    assert after.mean == pytest.approx(weights @ x / weights.sum(), abs=5e-4)
    growth = Formulas(lambda x, t: 0 * x, lambda x, t: 0.2 * x[..., None])
    start = torch.distributions.LogNormal(0.0, 0.1)
    for span in [(0, 1), (1, 2)]:
        solution = lfp.solve(lfp.Problem(growth, start, span, positive=[0]), accuracy=0.01, **LIGHT)
        start = solution.at(span[1])
    assert solution.cdf(1.0, 2) == pytest.approx(stats.norm.cdf(0.04 / 0.3), abs=1e-4)
