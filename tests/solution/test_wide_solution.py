"""Checks and queries in many dimensions, on a model that is the exact density."""

import json

import numpy as np
import pytest
import torch
from conftest import no_figures
from scipy import stats
from wide_systems import ExactModel, ExactSnapshot, exact, exact_solution

import lightning_fp as lfp
from lightning_fp.checks.witness import Budget, Claim, simulated_states, witness
from lightning_fp.numerics.randomness import stream
from lightning_fp.pipeline.settings import Settings
from lightning_fp.reporting.outcome import Outcome
from lightning_fp.reporting.report import render
from lightning_fp.reporting.summary import table, write_metrics

N, T = 20, 1.0
SYSTEM = exact("degenerate", N, T)


@pytest.fixture(scope="module")
def solution():
    return exact_solution(SYSTEM, witness_paths=2048)


@pytest.fixture(scope="module")
def simulated(solution):
    return simulated_states(solution._pilot(), Budget(0, paths=24_000), 0)


class Flawed(ExactSnapshot):
    """The true density after x → centre + matrix (x − centre) + shift, in units of σ."""

    def __init__(self, time, flaw):
        super().__init__(SYSTEM, time)
        x = SYSTEM.draw(4096, time, stream(0))
        self.centre, spread = x.mean(0), x.std(0)
        matrix, self.shift = torch.eye(N).double(), torch.zeros(N).double()
        self.shift[7] = 0.15 * spread[7] * (flaw == "mean")
        matrix[7, 7] += 0.12 * (flaw == "spread")
        matrix[7, 2] = 0.18 * (flaw == "correlation")
        self.matrix = spread[:, None] * matrix / spread

    def from_normals(self, z, generator):
        offsets = super().from_normals(z, generator) - self.centre
        return self.centre + self.shift + offsets @ self.matrix.T

    def log_prob(self, x):
        offsets = (x - self.centre - self.shift) @ self.matrix.inverse().T
        return super().log_prob(self.centre + offsets) - self.matrix.logdet()


@pytest.mark.parametrize("flaw", [None, "mean", "spread", "correlation"])
def test_the_witness_finds_an_error_in_one_coordinate(solution, simulated, flaw, monkeypatch):
    # The simulation that confirms a contradiction is tested in few dimensions.
    last = type(simulated)(**vars(simulated) | {"states": {T: simulated.states[T]}})
    monkeypatch.setattr("lightning_fp.checks.witness.simulated_states", lambda *_: last)
    claims = [Claim("ε(t)", lambda _: 0.005)]
    found = witness(lambda time: Flawed(time, flaw), claims, solution._pilot(), last, 0)
    assert found.agrees == (flaw is None)
    assert flaw is None or "7" in found.contradiction.region


def test_without_a_reference_nothing_is_passed_off_as_measured(solution, tmp_path):
    outcome = Outcome(solution)
    write_metrics(tmp_path, outcome, {})
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["reference"] is metrics["worst"]["tv"] is metrics["audit"] is None
    assert solution.all_held and "No reference" in " ".join(metrics["assumptions"])
    assert metrics["over_time"][-1]["rd"] < metrics["baselines"]["UT"]["rd"][-1]
    with no_figures():
        assert "nan" not in table(solution) + render(outcome, "run").split("<h2>Over time")[1]


def test_queries_are_those_of_the_exact_density(solution, tmp_path):
    solution.save(tmp_path)
    solution, latent = lfp.load(tmp_path), SYSTEM.latent(T)
    assert isinstance(solution.density, ExactModel) and solution.all_held
    first = stats.norm(float(latent.mean[0]), float(latent.stddev[0]))
    assert solution.mean(T)[: N // 2] == pytest.approx(latent.mean[: N // 2].numpy(), abs=1e-3)
    assert solution.covariance(T)[:2, :2] == pytest.approx(
        latent.covariance_matrix[:2, :2].numpy(), abs=1e-3
    )
    assert solution.quantile(0.9, T) == pytest.approx(first.ppf(0.9), abs=1e-3)
    assert solution.marginal([0], T).pdf([first.mean()]) == pytest.approx(
        first.pdf(first.mean()), 0.02
    )
    assert solution.entropy(T) == pytest.approx(float(latent.entropy()), abs=0.01)
    x = torch.from_numpy(solution.sample(5, T, seed=0)).requires_grad_()
    (score,) = torch.autograd.grad(SYSTEM.log_pdf(x, T).sum(), x)
    assert solution.score(x.detach().numpy(), T) == pytest.approx(score.numpy())
    event = lfp.Box([first.ppf(0.7)], [np.inf], [0])
    result = solution.probability(event, T, samples=20_000, simulate=False)
    assert result.lower < 0.3 < result.upper < result.lower + 0.06


def test_a_rare_event_is_corrected(solution):
    latent = SYSTEM.latent(T)
    event = lfp.Box([float(latent.mean[3] + 4.5 * latent.stddev[3])], [np.inf], [3])
    result = solution.probability(event, T, samples=1000, relative_error=0.3, max_time=600)
    assert result.reached and result.lower < stats.norm.sf(4.5) < result.upper


def test_a_large_mixture_is_refused_before_any_work():
    with pytest.raises(lfp.InputError, match="30 dimensions would take too much memory"):
        Settings("oscillator_ring", {"density.model": lfp.MixtureDensity(40)}).plan()
