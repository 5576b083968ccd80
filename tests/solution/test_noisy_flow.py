"""The flow as the encoder under noise, against autograd and a simulation in NumPy."""

from itertools import product

import numpy as np
import pytest
import torch
from systems import TINY, Formulas

import lightning_fp as lfp

START, END = lfp.Gaussian([1, 0], [0.01, 0.01]), 2.0
LIGHT = {key: TINY[key] for key in ("error_bound", "measures", "witness", "trainer")}


def twist(noise):
    """It turns each point by r² t, and its noise grows with the first coordinate."""

    def diffusion(x, t):
        return noise * torch.stack([0 * t, 1 + x[..., 0] / 2], -1)[..., None]

    def drift(x, t):
        return x.square().sum(-1, keepdim=True) * torch.stack([-x[..., 1], x[..., 0]], -1)

    return lfp.Problem(Formulas(drift, diffusion), START, END)


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    solved = lfp.solve(twist(0.02), accuracy=0.01, **LIGHT | {"error": {"steps": 50}})
    solved.save(folder := tmp_path_factory.mktemp("noisy"))
    return lfp.load(folder, twist(0.02))


@pytest.fixture(scope="module")
def paths():
    """The states at the horizon, and whether each has been left of the axis by t = 1.2."""
    random, point = np.random.default_rng(0), START.sample(100_000, seed=3) @ [1, 1j]
    for step in range(50):
        point *= np.exp(0.02j * np.abs(point) ** 2)
        point += 0.004j * (1 + point.real / 2) * random.normal(size=len(point))
        point *= np.exp(0.02j * np.abs(point) ** 2)
        if step == 29:
            crossed = point.real < 0
    return np.stack([point.real, point.imag], 1), crossed


def test_the_operator_in_z_is_that_of_its_own_sde(solution, generator):
    sde = solution.dynamics.pilot(solution.density, solution.metadata, None).problem.sde
    z, t, step = START.draw(20, generator), torch.full((20,), 1.3).double(), 1e-4

    def terms(z):
        noise, p = sde.diffusion(z, t), START.log_prob(z).exp()
        return sde.drift(z, t) * p[:, None], noise @ noise.mT * p[:, None, None]

    shifts = step * torch.eye(2).double()
    true = sum((terms(z + a)[0] - terms(z - a)[0])[:, i] / (2 * step) for i, a in enumerate(shifts))
    for (i, a), (j, b) in product(enumerate(shifts), repeat=2):
        corners = (s * r * terms(z + s * a + r * b)[1][:, i, j] for s in (1, -1) for r in (1, -1))
        true -= sum(corners) / (8 * step**2)
    velocity, noise, decay = sde.make_flow().coefficients(z, t)
    score = (torch.tensor([1.0, 0]) - z) / 0.01
    spreading = (noise[..., 0] * score).sum(1) ** 2 - noise.square().sum((1, 2)) / 0.01
    found = ((velocity * score).sum(1) - spreading / 2 + decay) * START.log_prob(z).exp()
    assert found == pytest.approx(true, abs=1e-5 * float(true.abs().max()))


def test_its_intervals_hold_what_a_simulation_in_x_gives(solution, paths):
    assert "noise is a polynomial" in solution.metadata.encoder and solution.all_held
    (x, crossed), doubt = paths, 0.005
    for event in (
        lfp.Predicate(lambda x: abs(np.hypot(*x.T) - 1) < 0.1),
        lfp.Box([-0.7, 0.5], [-0.2, 1.1]),
    ):
        found, true = (
            solution.probability(event, END, samples=80_000, simulate=False),
            event.contains(torch.tensor(x)).double().mean(),
        )
        assert (
            found.lower - doubt < true < found.upper + doubt
            and abs(found.estimate - true) < 2 * doubt
        )
    assert solution.covariance(END) == pytest.approx(np.cov(x.T), rel=0.03, abs=1e-3)
    ever = solution.first_passage(lfp.Box([None], [0], [0]), 1.2, relative_error=0.2)
    assert ever.lower < crossed.mean() < ever.upper < 0.2
    small = solution.probability(
        lfp.Box([0.25], [None], [0]), END, relative_error=0.4, samples=4000
    )
    assert small.reached and small.lower < (x[:, 0] > 0.25).mean() < small.upper < 3 * small.lower
