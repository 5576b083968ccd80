import math

import numpy as np
import pytest
import torch
from conftest import SAVED_RUNS
from scipy import integrate, stats

import lightning_fp as lfp

MIXTURE = lfp.GaussianMixture([0.3, 0.7], [[-1], [1.5]], [[[0.5]], [[1.2]]])


def assert_is_slope(log_pdf, score, x, step=1e-4):
    """Along chords between the samples, against a plain difference of the values."""
    chords = x - np.roll(x, 1, 0)
    slopes = (log_pdf(x + step * chords) - log_pdf(x - step * chords)) / (2 * step)
    assert (score(x) * chords).sum(1) == pytest.approx(slopes, rel=2e-3, abs=5e-3)


def assert_is_mean(entropy, logs):
    assert entropy == pytest.approx(-logs.mean(), abs=4 * logs.std() / math.sqrt(len(logs)))


@pytest.mark.parametrize("run", ["cubic_1d", "marched", "curved", "restated", "conjunction"])
def test_each_kind_of_solution_has_them(run):
    solution = lfp.load(SAVED_RUNS / run)
    t = solution.start + 0.8 * (solution.horizon - solution.start)
    x = solution.sample(3000, t, seed=0)
    assert_is_slope(lambda x: solution.log_pdf(x, t), lambda x: solution.score(x, t), x[:20], 1e-5)
    assert_is_mean(solution.entropy(t), solution.log_pdf(x, t))


def test_an_orbit_has_them_in_cartesian_coordinates(orbit):
    view, t = orbit.cartesian, 2000.0
    x = view.sample(3000, t, seed=0)
    assert_is_slope(lambda x: view.log_pdf(x, t), lambda x: view.score(x, t), x[:20], 1e-5)
    assert_is_mean(view.entropy(t), view.log_pdf(x, t))


def test_a_plain_network_has_a_score_and_no_entropy():
    solution = lfp.load(SAVED_RUNS / "network")
    box, t = solution.domain, solution.horizon
    x = box.lower + np.linspace(0.3, 0.7, 7)[:, None] * (box.upper - box.lower)
    assert_is_slope(lambda x: solution.log_pdf(x, t), lambda x: solution.score(x, t), x)
    assert np.isnan(solution.score(box.upper[None] + 1, t)).all()
    with pytest.raises(lfp.InputError, match="plain network"):
        solution.entropy(t)


def test_times_combine_as_for_the_pdf(cubic):
    x, times = np.array([[0.5], [1.0]]), np.array([1.0, 4.0])
    table = cubic.score(x, times[:, None])
    assert table.shape == (2, 2, 1) and table[1] == pytest.approx(cubic.score(x, 4.0))
    assert cubic.score(x, times)[:, 0] == pytest.approx(table[..., 0].diagonal())
    assert cubic.entropy(times)[1] == cubic.entropy(4.0)


def test_closed_forms():
    covariance, x = np.array([[2, 0.5], [0.5, 1]]), np.array([[0.3, -1.0]])
    gaussian = lfp.Gaussian([1, 0], covariance)
    assert gaussian.entropy() == pytest.approx(stats.multivariate_normal(cov=covariance).entropy())
    assert gaussian.score(x) == pytest.approx(-(x - [1, 0]) @ np.linalg.inv(covariance))
    grid = np.linspace(-12, 14, 4001)
    true = integrate.simpson(-MIXTURE.pdf(grid) * MIXTURE.log_pdf(grid), x=grid)
    assert MIXTURE.entropy() == pytest.approx(true, abs=1e-4)


def test_mapped_and_updated_starts():
    start, x = lfp.BoundedStart(lfp.Gaussian([0], [0.25]), 1e-4), np.array([[0.6], [1.7]])
    mapped = start.map(torch.exp)
    assert mapped.score(x) == pytest.approx(-(1 + np.log(x) / 0.25) / x, rel=1e-4)
    assert mapped.entropy() == pytest.approx(stats.lognorm(0.5).entropy(), abs=0.02)
    updated = start.update([1], lambda x: x, [0.25])
    assert updated.score(x) == pytest.approx(-(x - 0.5) / 0.125)
    assert updated.entropy() == pytest.approx(stats.norm(scale=0.125**0.5).entropy())
