"""Parameters from data, against the exact likelihood of Cox–Ingersoll–Ross."""

import json
import re

import numpy as np
import pytest
from conftest import SAVED_RUNS
from family_systems import exact_maximum, exact_series, exact_transition

import lightning_fp as lfp
from lightning_fp.cli import main
from lightning_fp.families.series import transitions_of
from lightning_fp.families.series_files import read_series
from lightning_fp.models.family_density import FamilyDensity
from lightning_fp.simulation.member_frames import Linearisation

TRUE = {"rate": 1.0, "level": 0.9, "sigma": 0.4}
TIMES = np.random.default_rng(0).uniform(0.1, 0.5, 801).cumsum()


@pytest.fixture(scope="module")
def rates():
    return lfp.load(SAVED_RUNS / "family")


def series(**changes):
    return exact_series(TIMES, np.random.default_rng(1), **TRUE | changes)


def doubted(solution, states, times, cause):
    with pytest.warns(lfp.ModelWarning, match=cause):
        fit = solution.estimate(states, times)
    assert not fit.is_reliable
    return fit


def test_the_estimate_and_its_errors_are_those_of_the_exact_likelihood(rates):
    x = series()
    fit, best = rates.estimate(x, TIMES), exact_maximum(x, TIMES, [*TRUE.values()])
    errors = np.array([*fit.standard_errors.values()])
    assert fit.is_reliable and fit.goodness.fits
    assert (np.abs([*fit.parameters.values()] - best) < 0.1 * errors).all()

    def exact(values):
        return exact_transition(np.diff(TIMES), x[:-1], *values).logpdf(x[1:]).sum()

    steps = 0.1 * np.diag(errors)
    signs = (1, 1), (-1, -1), (1, -1), (-1, 1)
    hessian = [
        [sum(a * b * exact(best + a * h + b * k) for a, b in signs) / 4 for h in steps]
        for k in steps
    ]
    covariance = steps @ np.linalg.inv(-np.array(hessian)) @ steps
    assert fit.covariance.diagonal() == pytest.approx(covariance.diagonal(), rel=0.04)
    assert fit.log_likelihood == pytest.approx(exact(best), abs=0.3)


def test_many_series_are_their_transitions_together(rates):
    x = series()
    parts = rates.estimate([x[:301], x[300:]], [TIMES[:301], TIMES[300:] - 50])
    assert parts.transitions == 800
    assert parts.parameters == pytest.approx(rates.estimate(x, TIMES).parameters, rel=1e-4)


def test_the_solvers_error_covers_the_bias_of_an_untrained_density(rates):
    model = FamilyDensity()
    model.build(rates.density.linearisation)
    poor, x = lfp.FamilySolution(model.requires_grad_(False), rates.findings), series(sigma=0.5)
    fit = doubted(poor, x, TIMES, "own error|NOT fit")
    pairs = zip(fit.intervals().values(), exact_maximum(x, TIMES, [1, 0.9, 0.5]), strict=True)
    assert not any(best < low or best > high for (low, high), best in pairs)


def test_a_maximum_beyond_a_range_gets_no_standard_errors(rates):
    fit = doubted(rates, series(rate=2.2), TIMES, "edge of the range of rate")
    assert np.isnan([*fit.standard_errors.values()]).all()


def test_a_rate_that_brief_data_cannot_determine_is_not_given(rates):
    times = TIMES / 2000
    x = exact_series(times, np.random.default_rng(2), **TRUE)
    fit = doubted(rates, x, times, "do not determine rate")
    assert np.isnan(fit.parameters["rate"])


class Product(lfp.SDE):
    def __init__(self, a, b, sigma):
        self.rate, self.sigma = a * b, sigma

    def drift(self, x, t):
        return -self.rate * x

    def diffusion(self, x, t):
        return self.sigma + 0 * x


@pytest.mark.parametrize(
    ("largest", "cause"), [(2, "do not determine a and b"), (0.65, "edge of the range of a and b")]
)
def test_two_parameters_that_only_appear_together_are_not_given(rates, largest, cause):
    ranges = {"a": (0.3, largest), "b": (0.3, largest), "sigma": (0.5, 2)}
    family = lfp.Family(Product(1, 1, 1), ranges, lfp.Box([-4], [4]), 0.1)
    model = FamilyDensity(components=1)
    model.build(Linearisation.suited_to(family.scope, family.dynamics))
    x, generator = [0.0], np.random.default_rng(0)
    for shock in generator.normal(0, (-np.expm1(-0.2) / 2) ** 0.5, 3000):
        x.append(x[-1] * np.exp(-0.1) + shock)
    solution = lfp.FamilySolution(model.requires_grad_(False), rates.findings)
    fit = doubted(solution, x, 0.1, cause)
    assert np.isnan([fit.parameters["a"], fit.parameters["b"]]).all()


def test_rounding_that_moves_the_estimate_is_a_doubt_of_its_size(rates):
    x = series()
    rounded = np.round(x / 0.125) * 0.125
    fine, fit = rates.estimate(x, TIMES), doubted(rates, rounded, TIMES, "rounded to 0.12")
    moved = (fit.parameters["sigma"] - fine.parameters["sigma"]) / fine.standard_errors["sigma"]
    said = float(re.search(r"about (\S+) standard errors", " ".join(fit.doubts))[1])
    assert said == pytest.approx(moved, rel=0.5) and np.isnan(fit.standard_errors["sigma"])
    assert rates.estimate(x.round(2), TIMES).is_reliable


def test_float32_times_a_horizon_apart_are_within_it(rates):
    times = (100.1 + 0.5 * np.arange(200)).astype(np.float32)
    assert np.diff(times).max() > 0.500001
    assert transitions_of(np.ones(200), times, rates.scope).steps.max() == 0.5


@pytest.mark.parametrize("fault", ["outlier", "measurement noise"])
def test_data_of_another_model_are_said_not_to_fit(rates, fault):
    x = series()
    if fault == "outlier":
        x[400] = 3.4
    else:
        x *= np.random.default_rng(3).lognormal(0, 0.15, len(x))
    fit = doubted(rates, x, TIMES, "does NOT fit")
    assert np.isnan(fit.intervals()["sigma"]).all()


@pytest.mark.parametrize(
    ("states", "times", "cause"),
    [
        ([1, 5, 1], 0.2, "observation 2 is outside the family's box"),
        ([1, 1, 1], [0, 0.2, 0.9], "after observation 2 is 0.7, beyond"),
        ([1, np.nan, 1], 0.2, "observation 2 has a missing value"),
        ([1, 1, 1], [0, 0.2, 0.2], "must rise"),
        ([1, 1, -1], 0.2, "not above 0"),
        ([np.ma.masked_equal([1, 2, 1], 2)] * 2, 0.2, "missing value"),
        ([[1, [1, 2]], [1]], 0.2, "regular array"),
        ([1], 0.2, "two observations"),
        ([1, 1, 1], [0, 0.2], "3 states"),
    ],
)
def test_data_that_the_family_does_not_cover_are_refused(rates, states, times, cause):
    with pytest.raises(lfp.InputError, match=cause):
        rates.estimate(states, times)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("t,x\n0,1.5\n0.25,-2e-1\n", "utf-8"),
        ("Time;Price €;\r\n0;1,5;\r\n0,25;-0,2;\r\n;;\r\n", "cp1252"),
        ('sep=,\n"t","x"\n"0","1,5"\n"0,25","\u22120,2"\n', "utf-8-sig"),
        ("x\tt\tnote\r1.5\t0\ta b\r-0.2\t0.25\t\r", "utf-16"),
        ("# t,x\n0,1.5\n0.25,-0.2\n", "utf-8"),
        ("# by hand\nt   x\n0  1.5\n0.25 -0.2", "utf-8"),
    ],
)
def test_a_file_is_read_as_spreadsheets_save_it(tmp_path, text, encoding):
    (path := tmp_path / "data.csv").write_bytes(text.encode(encoding))
    (states,), (times,) = read_series(path, ["x"])
    assert states.tolist() == [[1.5], [-0.2]] and times.tolist() == [0, 0.25]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,x\n0,1\n1,\n", "line 3 .* missing value"),
        ("t,x\n2024-01-01,1\n", "no number"),
        ("t,x\n0,1,5\n", "more cells"),
        ('t,x\n0,"1,234"\n1,999\n', "thousands"),
        ("0,1\n1,2\n", "must name its columns"),
        ("t x y\n0 1 2\n1 2\n", "line 3 .* which column"),
        ("id,t,x\n1,0,1\n2,1,1\n", "each line a series"),
        ("t,a,b\n0,1,2\n", "no columns named x"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(tmp_path, text, cause):
    (path := tmp_path / "data.csv").write_text(text)
    with pytest.raises(lfp.InputError, match=cause):
        read_series(path, ["x"])


def test_the_times_are_not_taken_for_a_state_called_t(tmp_path):
    (path := tmp_path / "data.csv").write_text("t,kelvin\n0,1\n1,2\n")
    with pytest.raises(lfp.InputError, match="read twice"):
        read_series(path, ["T"])


def test_the_command_gives_the_estimate_and_a_page(rates, tmp_path, capsys):
    x = series()
    rows = (f"{i // 400};{t};{one}" for i, (t, one) in enumerate(zip(TIMES, x, strict=True)))
    (data := tmp_path / "data.csv").write_text("\n".join(["id;day;r", *rows]).replace(".", ","))
    page = tmp_path / "fit.html"
    command = ["estimate", str(SAVED_RUNS / "family"), str(data), "--time=day", f"--report={page}"]
    assert main([*command, "--json", "--strict"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["transitions"] == 798 and "<img" in page.read_text(encoding="utf-8")
    best = exact_maximum(x, TIMES, [*TRUE.values()])
    assert [*found["parameters"].values()] == pytest.approx(best, rel=0.02)
    assert main(command) == 2 and "never replaced" in capsys.readouterr().err
