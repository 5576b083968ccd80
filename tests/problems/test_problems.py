import numpy as np
import pytest
import torch
from scipy import stats
from systems import Formulas, Pendulum, doubles, random_mixture

import lightning_fp as lfp
from lightning_fp.simulation.pilot_run import PilotRun

START = lfp.Gaussian([1.0, 0.0], [0.01, 0.01])


def problem_with(f, g=None):
    return lfp.Problem(Formulas(f, g), START, 1.0)


@pytest.mark.parametrize("dimension", [1, 3])
def test_mixture_agrees_with_scipy(dimension):
    mixture = random_mixture(np.random.default_rng(0), dimension)
    x = mixture.sample(50_000, seed=1)
    parts = zip(mixture.weights, mixture.means, mixture.covariances, strict=True)
    expected = sum(w * stats.multivariate_normal(m, c).pdf(x) for w, m, c in parts)
    np.testing.assert_allclose(mixture.pdf(x), expected, rtol=1e-10)
    np.testing.assert_allclose(x.mean(0), mixture.mean, atol=0.03)
    np.testing.assert_allclose(np.atleast_2d(np.cov(x.T)), mixture.covariance, atol=0.05)


def test_a_marginal_integrates_the_rest_out():
    mixture, line = random_mixture(np.random.default_rng(1), 2), np.linspace(-9, 9, 2001)
    integral = np.trapezoid(mixture.pdf(np.c_[line, np.full_like(line, 0.3)]), line)
    assert mixture.marginal([1]).pdf([0.3])[0] == pytest.approx(integral)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: lfp.Gaussian([0, 0], [[1, 2], [2, 1]]), "not positive definite"),
        (lambda: lfp.Gaussian([0, 0], [[1, 0.5], [0.1, 1]]), "not symmetric"),
        (lambda: lfp.Gaussian([0, 0], np.eye(3)), "covariance must have shape"),
        (lambda: lfp.Gaussian([0, np.nan], np.eye(2)), "mean contains NaN"),
        (lambda: lfp.GaussianMixture([0.5, 0.6], [0, 1], [1, 1]), "sum to 1"),
        (lambda: lfp.Box([0, 2], [1, 1]), "lower exceeds upper in coordinate 1"),
        (lambda: lfp.Problem(Pendulum(), START, -1), "horizon must be a positive"),
        (lambda: lfp.Problem(Pendulum, START, 1), "instance"),
        (lambda: lfp.Problem(Pendulum(), START, 1, lfp.Box([0], [1])), "dimension 2"),
        (lambda: lfp.Problem(Pendulum(), START, 1, names=["a"]), "names must be a list of 2"),
        (lambda: problem_with(lambda x, t: x[..., 0]), "drift must return the shape"),
        (lambda: problem_with(lambda x, t: x * t), "drift failed"),
        (lambda: problem_with(lambda x, t: (-x).sqrt()), "drift is NaN"),
        (lambda: problem_with(lambda x, t: x.detach().sin()), "differentiable"),
        (lambda: problem_with(lambda x, t: x.mul_(2)), "in place"),
        (lambda: problem_with(lambda x, t: -x, lambda x, t: x), "diffusion must return shape"),
        (lambda: PilotRun(problem_with(lambda x, t: x * (0.5 - t[..., None]).sqrt())), "NaN"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(lfp.InputError, match=cause):
        make()


def test_float32_constants_need_no_casting():
    class Linear(lfp.SDE):
        matrix = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])

        def drift(self, x, t):
            return x @ self.matrix.T

    sde = lfp.Problem(Linear(), START, 1.0).sde
    assert sde.drift(doubles([[1, 2]]), doubles([0])).tolist() == [[2, -1]]
