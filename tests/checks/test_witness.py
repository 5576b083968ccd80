"""The witness, and random problems against a simulation that is not ours."""

import warnings

import exact_tails
import numpy as np
import pytest
import random_sdes
import torch
from conftest import SAVED_RUNS
from message_texts import EXAMPLE
from systems import TINY, Formulas, pilot_of

import lightning_fp as lfp
from lightning_fp import orbits
from lightning_fp.checks.witness import Budget, Claim, witness
from lightning_fp.problems import path_checks
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.solution.claims import claims_of

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
QUICK = {**TINY, "density": {"steps": 100, "model": {"components": 4}}, "tv_bound": {"paths": 1024}}
QUICK |= {"measures": {**TINY["measures"], "times": 2, "points": 16, "audit_times": 1}}
QUICK |= {"data": {**TINY["data"], "steps_per_epoch": 100, "pool": {"share": 0}}}
QUICK |= {"error_bound": {"intervals": 16, "marginals": []}, "witness": {}}


SLIPS = {
    "friction": (
        lambda x, t: -0.5 * x.sign(),
        lambda x, t: torch.ones(1, 1),
        lfp.Gaussian(0, 0.05),
    ),
    "NumPy": (lambda x, t: -2 * t[..., None] * x.detach(), None, lfp.Gaussian(1, 0.04)),
    "batch": (lambda x, t: -x / (x.square().sum() + 1), None, lfp.Gaussian(1, 0.01)),
}


@pytest.mark.parametrize("name", SLIPS)
def test_the_witness_alone_catches_a_wrong_equation(name, monkeypatch):
    monkeypatch.setattr(path_checks, "check_along_paths", lambda *_: None)
    monkeypatch.setattr(lfp.MeasuresCallback, "run", lambda *_: None)
    f, g, start = SLIPS[name]
    with pytest.warns(lfp.BoundWarning, match="^THE EQUATION WAS NOT SOLVED: the witness"):
        solution = lfp.solve(lfp.Problem(Formulas(f, g), start, 1), **QUICK)
    assert max(solution.findings.tv_bound.values) < 0.15
    with pytest.warns(lfp.BoundWarning, match="void"):
        result = solution.probability(~lfp.Box(0, 0.5), 1, simulate=False)
        assert (solution.tv_bound(1), solution.error_bound(1)) == (1, np.inf)
    assert (result.lower, result.upper, result.void) == (0, 1, True)
    assert "witness" in result.notes[0] and repr(result).startswith("Probability(VOID")
    assert not (solution.tv_bound_held or solution.error_bound_held)


def test_the_witness_agrees_with_true_densities_and_sees_small_errors(cubic, orbit):
    for solution, case in ((cubic, "cubic_1d"), (orbit, "j2_diffusion")):
        pilot = pilot_of(case)
        claims = claims_of(solution.findings, pilot)
        for seed in range(2):
            assert witness(solution.mixture, claims, pilot, Budget(0, paths=4096), seed).agrees

    pilot = pilot_of("ou_1d")
    exact = lfp.GaussianApproximation(pilot.problem)

    def shifted(time):
        return lfp.Gaussian(exact.mixture(time).mean + 0.1 * time, exact.mixture(time).covariance)

    budget, tight = Budget(0, paths=16_384), Claim("ε(t)", lambda _: 1e-3)
    assert witness(exact.mixture, [tight], pilot, budget, 0).agrees
    assert witness(shifted, [Claim("ε(t)", lambda _: 0.11)], pilot, budget, 0).agrees
    for claim in (tight, Claim("B(t)", lambda _: 1e-3, lambda x, _: x)):
        assert witness(shifted, [claim], pilot, budget, 0).contradiction.bound == claim.name


def test_a_satellites_witness_flies_newtons_law():
    solution, one = lfp.load(SAVED_RUNS / "conjunction"), lfp.read_message(EXAMPLE, 2)
    pilot = PilotRun(orbits.OrbitProblem(one.state, one.covariance, 86_400))
    claims = claims_of(solution.findings, pilot)
    assert witness(solution.mixture, claims, pilot, Budget(0), 0).agrees
    # The elements and the tube still hold the true J2.
    pilot.problem.sde.forces = [orbits.TwoBody(), orbits.J2(j2=1.0827e-3)]
    assert not witness(solution.mixture, claims[:1], pilot, Budget(0), 0).agrees


@pytest.mark.parametrize("kind", random_sdes.FLAWED)
def test_random_flawed_sdes_are_refused(kind):
    assert all(random_sdes.trial(kind, seed, **QUICK)["refusal"] for seed in (100, 101))


@pytest.mark.parametrize("kind", ["state noise", "kink", "pulse", "noiseless"])
def test_random_sdes_get_intervals_that_hold_a_simulation(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("error", lfp.ModelWarning)
        result = random_sdes.trial(kind, 100, paths=20_000, steps=200, **QUICK)
    assert len(result["events"]) == 6 and not random_sdes.misses(result)
    assert max(upper - lower for lower, upper, *_ in result["events"]) < 0.3


def test_a_problem_in_a_chart_is_simulated_as_it_was_written():
    linear = lfp.Problem(exact_tails.Oscillator(), exact_tails.Oscillator.START, 0.5)
    pilot = PilotRun(lfp.in_chart(linear, lfp.Deviation(linear)))

    def about_reference(time):
        return lfp.Gaussian([0, 0], exact_tails.Oscillator.moments(time)[1])

    claims, budget = [Claim("ε(t)", lambda _: 1e-3)], Budget(0, paths=2048)
    assert witness(about_reference, claims, pilot, budget, 0).agrees
    assert not witness(lfp.GaussianApproximation(linear).mixture, claims, pilot, budget, 0).agrees
