"""Whole runs, judged against solutions that the package has no part in."""

import numpy as np
import pytest
from systems import TINY, UNAUDITED, Pendulum, ou_density, spectral_solution

import lightning_fp as lfp
from lightning_fp import orbits
from lightning_fp.reporting.outcome import main_event

LIGHT = {name: TINY[name] for name in ("measures", "trainer")}


def test_ou_meets_its_targets_with_valid_and_tight_bounds():
    steps = {"density": {"steps": 750, "model": {"components": 8}}, "error": {"steps": 750}}
    solution, x = lfp.solve("ou_1d", seed=7, **steps, **LIGHT), np.linspace(-6, 6, 2401)
    times = [0, *np.random.default_rng(0).uniform(0, 2, 100), 2]
    true = np.array([ou_density(t).pdf(x) for t in times])
    errors = np.abs(true - [solution.pdf(x, t) for t in times])
    worst, tv = errors.max(1), np.trapezoid(errors, x) / 2
    b, epsilon = np.array([(solution.error_bound(t), solution.tv_bound(t)) for t in times]).T
    assert tv.max() < 0.0005 and (worst / true.max(1)).max() < 0.001
    assert (worst <= b).all() and b.max() < 4 * worst.max()
    assert (tv <= epsilon).all() and epsilon.max() < 3 * tv.max() + 0.001


def test_a_users_2d_sde_is_within_its_bounds_of_a_grid_solver():
    problem = lfp.Problem(Pendulum(), lfp.Gaussian([1.2, 0], [0.05, 0.05]), 2.0)
    short = {"density": {"steps": 500, "model": {"components": 12}}, "error": {"steps": 400}}
    solution = lfp.solve(problem, tv_bound={"paths": 8192}, **short, **LIGHT)
    box = lfp.Box([-3.2, -3.5], [3.2, 2.5])
    for t in (0.63, 2.0):
        x, true = (part.numpy() for part in spectral_solution(problem, box, t))
        errors = np.abs(solution.pdf(x, t) - true)
        assert errors.max() < solution.error_bound(t) < 0.03 * true.max()
        assert errors.mean() * box.volume / 2 < solution.tv_bound(t) < 0.015


def test_one_orbit_in_two_charts_has_one_density():
    start = lfp.load_problem("kepler_cartesian").initial
    short = {
        **UNAUDITED,
        "density": {"steps": 300, "model": {"components": 16}},
        "data": {},
        "tv_bound": {"paths": 4096},
    }
    with pytest.warns(lfp.BoundWarning):
        first, second = (
            lfp.solve(
                lfp.Problem(
                    orbits.Orbit([orbits.TwoBody()], chart), lfp.MappedDensity(start, chart), 9000
                ),
                **short,
            )
            for chart in (orbits.Cartesian(), orbits.RotatingSpherical())
        )
    x = first.cartesian.sample(20_000, 9000, seed=0)
    distance = np.maximum(
        1 - second.cartesian.pdf(x, 9000) / first.cartesian.pdf(x, 9000), 0
    ).mean()
    assert distance < first.tv_bound(9000) + second.tv_bound(9000) < 0.04


@pytest.mark.usefixtures("without_figures")
def test_settings_may_be_objects(tmp_path):
    problem, event = lfp.Problem(lfp.PolynomialSDE([0, -1]), lfp.Gaussian(0, 1), 1), ~lfp.Ball(0, 1)
    density = {"steps": 5, "model": lfp.MixtureDensity(3)}
    with pytest.warns(lfp.BoundWarning):
        lfp.solve(problem, tmp_path, event=event, **{**TINY, "density": density})
    solution = lfp.load(tmp_path)
    assert len(solution.mixture(1).weights) == 3
    assert repr(main_event(solution)) == repr(event)


def test_a_training_that_diverges_saves_no_solution(tmp_path):
    wild = {"steps": 40, "optimisation": {"learning_rate": 100.0, "warmup_steps": 0}}
    with pytest.raises(lfp.TrainingError, match="diverged"):
        lfp.solve("cubic_1d", tmp_path, **{**TINY, "density": wild})
    with pytest.raises(lfp.InputError, match="unfinished"):
        lfp.load(tmp_path)
