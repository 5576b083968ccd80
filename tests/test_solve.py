"""Whole runs, judged against solutions that the package has no part in."""

import shutil
import tracemalloc

import numpy as np
import pytest
import torch
from conftest import SAVED_RUNS
from systems import TINY, Operations, Pendulum, ou_density, spectral_solution

import lightning_fp as lfp
from lightning_fp import orbits
from lightning_fp.summary import main_event

LIGHT = {name: TINY[name] for name in ("measures", "trainer")}


def test_ou_meets_its_targets_with_valid_and_tight_bounds():
    solution, x = lfp.solve("ou_1d", seed=7, **LIGHT), np.linspace(-6, 6, 2401)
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
        **TINY,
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


def test_queries_return_float64_of_the_stated_shapes(orbit):
    mixture, x = orbit.mixture(torch.tensor(100.0)), orbit.sample(7, 100, seed=1)
    assert (mixture.weights.shape, mixture.means.shape, mixture.covariances.shape) == (
        (32,),
        (32, 4),
        (32, 4, 4),
    )
    assert (
        x.tolist() == orbit.sample(7, 100, seed=1).tolist() != orbit.sample(7, 100, seed=2).tolist()
    )
    assert orbit.pdf(x.tolist(), 100).dtype == np.float64
    np.testing.assert_allclose(np.log(orbit.pdf(x, 100)), orbit.log_pdf(torch.from_numpy(x), 100))
    assert orbit.pdf(np.zeros((0, 4)), 100).shape == (0,)
    assert orbit.marginal([2, 0], 100).means.tolist() == mixture.means[:, [2, 0]].tolist()
    assert type(orbit.error_bound(100)) is type(orbit.tv_bound(100)) is float


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        (lambda s: s.pdf([[0] * 4], 17233), "outside the horizon"),
        (lambda s: s.error_bound(-1), "outside the horizon"),
        (lambda s: s.tv_bound(float("nan")), "NaN"),
        (lambda s: s.pdf([[0] * 3], 0), r"shape \(N, 4\)"),
        (lambda s: s.marginal([0, 0], 0), "distinct"),
        (lambda s: s.sample(-1, 0), "number of samples"),
    ],
)
def test_bad_queries_name_their_cause(orbit, query, cause):
    with pytest.raises(lfp.InputError, match=cause):
        query(orbit)


def test_a_damaged_or_newer_solution_is_refused(tmp_path):
    path = shutil.copytree(SAVED_RUNS / "cubic_1d", tmp_path / "run") / "solution.pt"
    data, saved = path.read_bytes(), torch.load(path, weights_only=True)
    for damaged in (data[:-100], data[:60_000] + bytes(64) + data[60_064:]):
        path.write_bytes(damaged)
        with pytest.raises(lfp.InputError, match="corrupt"):
            lfp.load(path.parent)
    torch.save({**saved, "format": 99}, path)
    with pytest.raises(lfp.InputError, match="upgrade"):
        lfp.load(path.parent)


def test_checkpoints_of_format_1_still_open(cubic):
    density = lfp.DensityPINN.load_from_checkpoint(
        SAVED_RUNS / "cubic_1d/density/last.ckpt", weights_only=True
    )
    error = lfp.ErrorPINN.load_from_checkpoint(
        SAVED_RUNS / "cubic_1d/error/last.ckpt", weights_only=True
    )
    for model in (density.model, error.density):
        np.testing.assert_allclose(
            model.mixture(2.0).pdf([-1, 1]), cubic.pdf([-1, 1], 2), rtol=1e-2
        )


@pytest.mark.parametrize("name", ["cubic_1d", "j2_diffusion", "conjunction"])
def test_the_quick_mixture_is_the_networks(name):
    solution = lfp.load(SAVED_RUNS / name)
    for t in (0.0, 0.37 * solution.horizon, solution.horizon):
        quick, slow = solution.mixture(t), solution.density.mixture(t)
        x = slow.sample(100, seed=0)
        np.testing.assert_allclose(quick.log_pdf(x), slow.log_pdf(x), atol=1e-7)


def test_ten_million_points_take_little_more_memory_than_the_answer(cubic):
    tracemalloc.start()
    x = cubic.sample(10**7, 2.0, seed=0)
    densities = cubic.pdf(x, 2.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * (x.nbytes + densities.nbytes)
    np.testing.assert_allclose(densities[-5:], cubic.pdf(x[-5:], 2.0))
    # tracemalloc does not see torch's memory.
    with Operations() as seen:
        cubic.pdf(x[:300_000], 2.0)
    assert seen.largest < 300_000
