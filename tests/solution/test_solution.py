"""Saved runs and their queries."""

import shutil
import tracemalloc

import numpy as np
import pytest
import torch
from conftest import SAVED_RUNS
from systems import Operations

import lightning_fp as lfp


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


def test_millions_of_points_take_little_more_memory_than_the_answer(cubic):
    tracemalloc.start()
    x = cubic.sample(3 * 10**6, 2.0, seed=0)
    densities = cubic.pdf(x, 2.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * (x.nbytes + densities.nbytes)
    np.testing.assert_allclose(densities[-5:], cubic.pdf(x[-5:], 2.0))
    # tracemalloc does not see torch's memory.
    with Operations() as seen:
        cubic.pdf(x[:300_000], 2.0)
    assert seen.largest < 300_000
