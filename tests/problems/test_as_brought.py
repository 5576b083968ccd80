"""Starts, horizons, positive states and forms of SDE as users have them, against closed forms."""

import math

import numpy as np
import pytest
import torch
import torchsde
from scipy import integrate, stats
from systems import TINY, Formulas
from torch import distributions as D

import lightning_fp as lfp
from lightning_fp.checks.witness import Budget, Claim, witness
from lightning_fp.problems.coefficients import noise_matrix
from lightning_fp.simulation import standard_form
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.standard_form import in_standard_form

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
BROWNIAN = lfp.PolynomialSDE([0.0], 1.0)
QUICK = {
    "error": {"steps": 10},
    "error_bound": {"intervals": 16, "marginals": []},
    "measures": TINY["measures"],
    "witness": {"paths": 2048},
    "data": {"points": 64, "proposal": {"particles": 1024}},
    "trainer": TINY["trainer"],
}


def holds(result, true):
    return result.lower <= true <= result.upper


class Price(torch.nn.Module):
    """Geometric Brownian motion with a rate that grows, in float32."""

    noise_type, sde_type = "diagonal", "stratonovich"

    def __init__(self):
        super().__init__()
        self.volatility = torch.nn.Parameter(torch.tensor(0.25))

    def f(self, t, y):
        return 0.1 * t * y

    def g(self, t, y):
        return self.volatility * y


def true_price(t):
    return stats.lognorm(0.25 * math.sqrt(t - 1), scale=100 * math.exp(0.05 * (t * t - 1)))


def price_problem():
    sde = Formulas(lambda x, t: (0.1 * t[..., None] + 0.25**2 / 2) * x, lambda x, t: 0.25 * x)
    return lfp.Problem(sde, lfp.Point([100.0]), (1.0, 3.0), positive=[0])


@pytest.fixture(scope="module")
def price(tmp_path_factory):
    folder = tmp_path_factory.mktemp("price")
    lfp.solve(price_problem(), accuracy=0.01, **QUICK).save(folder)
    return lfp.load(folder)


def test_a_price_from_a_point_is_log_normal_in_its_own_coordinates_and_times(price):
    assert price.findings.witness.agrees and 1 < price.reduction.sound_from < 1.03
    x = np.linspace(-10, 400, 200)
    for t in (1.05, 2.0, 3.0):
        true = true_price(t)
        np.testing.assert_allclose(price.pdf(x, t), true.pdf(x), atol=1e-3 * true.pdf(x).max())
        np.testing.assert_allclose(price.cdf(x, t), true.cdf(x), atol=price.tv_bound(t))
        q = [0, 1e-6, 0.3, 0.99]
        np.testing.assert_allclose(price.quantile(q, t), true.ppf(q), rtol=1e-3)
        assert price.mean(t) == pytest.approx(true.mean(), rel=1e-4)
        assert price.covariance(t)[0] == pytest.approx(true.var(), rel=1e-3)
        assert stats.kstest(price.sample(2000, t, seed=0)[:, 0], true.cdf).pvalue > 1e-3
        for event, value in [
            (lfp.Box([-5], [110]), true.cdf(110)),
            (~lfp.Ball([100], 10), 1 - true.cdf(110) + true.cdf(90)),
            (lfp.Box([None], [0]), 0),
            (lfp.Predicate(lambda x: x[:, 0] > 105), true.sf(105)),
        ]:
            result = price.probability(event, t, simulate=False)
            assert holds(result, value) and result.upper - result.lower < 0.03
    assert price.findings.measures.times[-1] == pytest.approx(3) and price.domain.lower[0] > 0


def test_no_bound_is_claimed_before_a_point_has_spread(price):
    result = price.probability(lfp.Box([100], [None]), 1.0, simulate=False)
    assert (result.lower, result.upper, price.tv_bound(1.0)) == (0, 1, 1)
    assert "hold only from" in result.notes[0] and price.error_bound(1.0) == math.inf
    with pytest.raises(lfp.InputError, match=r"outside the horizon \[1, 3\]"):
        price.pdf([100], 0.5)


def test_a_rare_price(price):
    options = {"relative_error": 0.3, "problem": price_problem()}
    result = price.probability(lfp.Box([900], [None]), 3, **options)
    assert result.reached and holds(result, true_price(3).sf(900))


def test_the_same_price_from_torchsde():
    problem = lfp.Problem(lfp.from_torchsde(Price()), lfp.Point([100.0]), (1, 3), positive=[0])
    found = lfp.GaussianApproximation(problem).quantile([0.1, 0.9], 3)
    np.testing.assert_allclose(found, true_price(3).ppf([0.1, 0.9]), rtol=1e-5)


def test_queries_take_arrays_of_times_and_meshgrids(price, orbit):
    x, times = np.linspace(80, 160, 5), np.array([1.5, 2.0, 3.0])
    table = np.stack([price.pdf(x, t) for t in times])
    np.testing.assert_allclose(price.pdf(x, times), table)
    np.testing.assert_allclose(price.pdf(*np.meshgrid(x, times)), table)
    np.testing.assert_allclose(price.pdf(x, times[:, None]), table)
    np.testing.assert_allclose(price.pdf(x[:3], times), table.diagonal())
    assert price.mean(times).shape == (3, 1) and price.covariance(times).shape == (3, 1, 1)
    assert price.sample(7, times).shape == (3, 7, 1) and price.tv_bound(times).shape == (3,)
    results = price.probability(lfp.Box([0], [90]), times, simulate=False)
    assert [one.time for one in results] == [*times]
    pair, grid = orbit.marginal([0, 1], 900), np.meshgrid([20.9, 21, 21.1], [-0.1, 0.1])
    flat = pair.pdf(np.stack(grid, -1).reshape(-1, 2)).reshape(2, 3)
    assert (pair.pdf(grid) == flat).all() and (pair.pdf(np.stack(grid, -1)) == flat).all()
    level = orbit.quantile(0.9, 17000, coordinate=2)
    result = orbit.probability(lfp.Box([None], [level], [2]), 17000, simulate=False)
    assert result.estimate == pytest.approx(0.9) == orbit.cdf(level, 17000, 2)


def test_a_density_is_a_torch_distribution(price, orbit, generator):
    for solution, t in ((price, 2.0), (orbit, 9000.0)):
        one = solution.distribution(t)
        x = one.sample((4000,))
        np.testing.assert_allclose(one.log_prob(x), solution.log_pdf(x, t), rtol=1e-8)
        assert ((x.mean(0) - one.mean).abs() < 0.07 * one.stddev).all()


def test_cox_ingersoll_ross_as_in_a_textbook():
    kappa, theta, sigma, start = 2.0, 0.04, 0.25, 0.05
    sde = Formulas(lambda x, t: kappa * (theta - x), lambda x, t: sigma * x.sqrt())
    problem = lfp.Problem(sde, lfp.Point(start), 0.5, positive=[0])
    short = {"density": {"steps": 200, "model": {"components": 4}}, "tv_bound": {"paths": 1024}}
    solution = lfp.solve(problem, **short, **{**QUICK, "measures": {"reference_seconds": 1e-3}})
    for t in (0.05, 0.5):
        scale = sigma**2 * -math.expm1(-kappa * t) / (4 * kappa)
        true = stats.ncx2(
            4 * kappa * theta / sigma**2, start * math.exp(-kappa * t) / scale, 0, scale
        )
        x = np.linspace(0, 0.3, 3000)
        error = np.trapezoid(np.abs(solution.pdf(x, t) - true.pdf(x)), x) / 2
        assert error < min(solution.tv_bound(t), 0.03) and solution.findings.witness.agrees
    with pytest.raises(lfp.InputError, match="positive="):
        lfp.solve(lfp.Problem(sde, lfp.Gaussian(start, 1e-4), 2.0), **TINY)
    sigma = 0.7
    with pytest.raises(lfp.InputError, match="reach 0"):
        in_standard_form(lfp.Problem(sde, lfp.Point(start), 2.0, positive=[0]))


def pushed(noise):
    return Formulas(
        lambda x, t: torch.stack([x[..., 1], 0 * t], -1), lambda x, t: torch.tensor(noise)
    )


@pytest.mark.parametrize("variance", [0.0, 0.5])
def test_noise_on_the_speed_spreads_a_flat_start(variance):
    problem = lfp.Problem(pushed([[0.0], [1.0]]), lfp.Gaussian([2, 1], [variance, 0]), 1.0)
    found = lfp.GaussianApproximation(problem)
    for t in (0.02, 1.0):
        true = [[variance + t**3 / 3, t**2 / 2], [t**2 / 2, t]]
        np.testing.assert_allclose(found.covariance(t), true, rtol=1e-3)
        np.testing.assert_allclose(found.mean(t), [2 + t, 1], atol=1e-6)


def test_the_bounds_hold_from_their_first_time_where_noise_acts_through_the_drift():
    pilot = PilotRun(lfp.Problem(pushed([[0.0], [1.0]]), lfp.Point([2, 1]), 1.0))
    found, t = lfp.GaussianApproximation(pilot.problem), pilot.reduction.sound_from
    true = lfp.Gaussian([2 + t, 1], [[t**3 / 3, t**2 / 2], [t**2 / 2, t]])
    x = true.sample(20_000, 0)
    error = (1 - found.pdf(x, pilot.reduction.earliest) / true.pdf(x)).clip(0).mean()
    assert error < pilot.reduction.moved < 1e-3
    claims = [Claim("ε(t)", lambda _: pilot.reduction.moved)]
    assert witness(found.mixture, claims, pilot, Budget(0, paths=2048), 0).agrees


@pytest.mark.parametrize("when", [1.01e-4, 8.1e-4])
def test_a_pulse_between_breakpoints_just_after_a_point_is_felt(when):
    edges = [when, when + 1e-6]
    sde = Formulas(
        lambda x, t: 0 * x + 1e6 * ((t > edges[0]) & (t < edges[1]))[..., None],
        lambda x, t: torch.ones(1, 1),
    )
    form = in_standard_form(lfp.Problem(sde, lfp.Point(0), 1.0, breakpoints=edges))
    moved = float(edges[1] < form.reduction.offset)
    assert form.solved.initial.mean == pytest.approx([moved], abs=1e-6)
    assert form.reduction.moved < 1e-6


def test_a_direction_that_noise_never_spreads_is_named():
    problem = lfp.Problem(pushed([[1.0], [0.0]]), lfp.Point([0, 1]), 1.0, names=["x", "v"])
    with pytest.raises(lfp.InputError, match="noise never spreads v, "):
        lfp.solve(problem, **TINY)
    shared = Formulas(lambda x, t: -x, lambda x, t: torch.ones(2, 1))
    with pytest.raises(lfp.InputError, match=r"never spreads (x0 - 1 x1|-1 x0 \+ x1)"):
        in_standard_form(lfp.Problem(shared, lfp.Point([0, 0]), 1.0))


def test_the_witness_leaves_from_the_true_point(monkeypatch):
    true = standard_form.opening
    monkeypatch.setattr(
        standard_form,
        "opening",
        lambda sde, first, *more: true(sde, lambda z: first(z) + 0.1, *more),
    )
    solution = lfp.solve(lfp.Problem(BROWNIAN, lfp.Point(0), 1.0), accuracy=0.05, **QUICK)
    assert solution.findings.void


def test_a_uniform_start_has_its_gap_in_every_interval():
    solution = lfp.solve(lfp.Problem(BROWNIAN, lfp.Box([0], [2]), 0.3), accuracy=0.05, **QUICK)
    x = np.linspace(-1, 3, 40_001)
    gap = np.trapezoid(np.abs(solution.pdf(x, 0) - stats.uniform(0, 2).pdf(x)), x) / 2
    assert gap < solution.reduction.misfit < min(gap + 0.003, 0.02, solution.tv_bound(0))
    assert holds(solution.probability(lfp.Box([None], [0]), 0, simulate=False), 0)
    true = integrate.quad(lambda a: stats.norm.cdf(-a / 0.3**0.5) / 2, 0, 2)[0]
    assert holds(solution.probability(lfp.Box([None], [0]), 0.3, simulate=False), true)


def test_torchs_distributions_are_exact_where_they_can_be():
    mixed = D.MixtureSameFamily(
        D.Categorical(torch.tensor([1.0, 3])), D.Normal(torch.arange(2.0), 0.5)
    )
    for one in (mixed, D.Normal(1.0, 2.0), D.MultivariateNormal(torch.ones(1), torch.eye(1))):
        problem, x = lfp.Problem(BROWNIAN, one, 1.0), torch.linspace(-2, 2, 5)[:, None]
        np.testing.assert_allclose(problem.initial.log_pdf(x), one.log_prob(x).flatten(), rtol=1e-5)
        assert problem.is_plain
    growth = Formulas(lambda x, t: x, lambda x, t: 0.3 * x)
    assert not in_standard_form(
        lfp.Problem(growth, D.LogNormal(0.0, 1.0), 1.0, positive=[0])
    ).reduction.gap
    found = in_standard_form(lfp.Problem(growth, D.Gamma(3.0, 2.0), 1.0, positive=[0]))
    z = np.linspace(-12, 4, 4000)
    gap = np.abs(found.solved.initial.pdf(z) - stats.loggamma(3, -math.log(2)).pdf(z))
    assert np.trapezoid(gap, z) / 2 < found.reduction.misfit < 0.003


def test_samples_become_a_mixture_whose_gap_is_said_to_be_unknown():
    true = lfp.GaussianMixture([0.3, 0.7], [[-2, 0], [1, 1]], [np.eye(2) / 9] * 2)
    found = in_standard_form(lfp.Problem(BROWNIAN, true.sample(5000, 0), 1.0))
    assert np.sort(found.solved.initial.weights) == pytest.approx([0.3, 0.7], abs=0.02)
    assert found.reduction.misfit is None and "cannot be known" in found.cautions()[0]


class Neural(torch.nn.Module):
    def __init__(self, noise_type, sde_type):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.layer, self.table = torch.nn.Linear(2, 2), torch.tensor([[0.5, 0.1, 0], [0, 0.4, 0.3]])

    def f(self, t, y):
        return self.layer(y).tanh() @ torch.tensor([[1.0, 0.5], [0, 1]]) + t.sin()

    def g(self, t, y):
        if self.noise_type == "additive":
            return (1 + t) * self.table.expand(len(y), 2, 3)
        own = 0.8 + 0.5 * y.sin()
        return {
            "diagonal": own,
            "scalar": own.flip(1)[..., None],
            "general": own.flip(1)[..., None] * self.table,
        }[self.noise_type]


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "additive", "general"])
def test_a_torchsde_model_has_the_moments_that_torchsde_simulates(noise_type, sde_type, generator):
    model, size, step = Neural(noise_type, sde_type), 100_000, 0.02
    start, method = torch.tensor([0.3, -0.2]), "euler" if sde_type == "ito" else "midpoint"
    sde = lfp.Problem(lfp.from_torchsde(model), lfp.Point(start), (1, 2)).sde
    shape = size, {"diagonal": 2, "scalar": 1}.get(noise_type, 3)
    shocks = torch.randn(size // 2, shape[1]) * step**0.5
    motion = torchsde.BrownianInterval(1, 1 + step, shape, W=torch.cat([shocks, -shocks]))
    with torch.no_grad():
        times = torch.tensor([1, 1 + step], dtype=torch.float64).float()
        moves = (
            torchsde.sdeint(model, start.expand(size, 2), times, motion, method, step)[1] - start
        )
    x, t = start.double().expand(2, 2), torch.tensor([1.0, 1.7]).double()
    for form in (sde, sde.as_written().sde):
        noise = noise_matrix(form, x, t)[0]
        np.testing.assert_allclose(moves.mean(0) / step, form.drift(x, t)[0], atol=0.02)
        np.testing.assert_allclose(moves.T.cov() / step, noise @ noise.T, atol=0.03, rtol=0.04)
        torch.testing.assert_close(form.drift(x, t)[1:], sde.drift(x[1:], t[1:]))
    assert model.layer.weight.dtype == torch.float32 and model.layer.weight.requires_grad


def test_our_own_sde_can_be_stratonovich_and_diagonal():
    sde = Formulas(lambda x, t: 0 * x, lambda x, t: 0.4 * x)
    sde.noise_type, sde.sde_type = "diagonal", "stratonovich"
    found = lfp.GaussianApproximation(lfp.Problem(sde, lfp.Point([1, 2]), 1.0, positive=[0, 1]))
    assert found.quantile(0.5, 1.0, 1) == pytest.approx(2)
    np.testing.assert_allclose(found.mixture(1.0).logs.covariance, 0.16 * np.eye(2), atol=1e-5)


@pytest.mark.parametrize(
    ("sde", "start", "remedy"),
    [
        (Formulas(lambda x, t: x, lambda x, t: 0.3 * x), lfp.Point([1, 1]), 'noise_type = "diag'),
        (
            Formulas(lambda x, t: torch.as_tensor(np.sin(np.asarray(x)))),
            lfp.Gaussian(0, 1),
            r"torch.sin\(x\) for np.sin",
        ),
        (Formulas(lambda x, t: np.sin(x.detach().numpy())), lfp.Gaussian(0, 1), "torch.sin"),
        (Formulas(lambda x, t: x if t < 1 else -x), lfp.Gaussian(0, 1), "torch.where"),
        (Price(), lfp.Point(1), "from_torchsde"),
        (BROWNIAN, [1.0, 2.0], r"give Point\(state\)"),
        (BROWNIAN, D.Poisson(3.0), "discrete"),
        (np.zeros((300, 3)), lfp.Point(1), r"an array of shape \(300, 3\)$"),
    ],
)
def test_a_refusal_is_short_and_gives_its_remedy(sde, start, remedy):
    with pytest.raises(lfp.InputError, match=remedy) as caught:
        lfp.Problem(sde, start, 1.0)
    assert len(str(caught.value)) < 400 and "detach" not in str(caught.value)
