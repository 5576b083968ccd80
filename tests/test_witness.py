"""The witness, and what a run says and keeps after a check or a stage has failed."""

import dataclasses
import json
import warnings

import numpy as np
import pytest
import random_sdes
import torch
from conftest import SAVED_RUNS
from messages import EXAMPLE
from systems import TINY, Formulas, as_flags, survey_of

import lightning_fp as lfp
from lightning_fp import orbits
from lightning_fp.cli import main
from lightning_fp.evaluation.witness import Budget, Claim, witness
from lightning_fp.problems import path_checks
from lightning_fp.problems.cloud import Survey
from lightning_fp.training import callbacks

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fp.errors.BoundWarning")
QUICK = {**TINY, "density": {"steps": 100, "model": {"components": 4}}, "tv_bound": {"paths": 1024}}
QUICK |= {"measures": {**TINY["measures"], "times": 2, "points": 16, "audit_times": 1}}
QUICK |= {"data": {**TINY["data"], "steps_per_epoch": 100, "pool": {"share": 0}}}
QUICK |= {"error_bound": {"intervals": 16, "marginals": []}}
ASSURANCES = ["bounds held", "held at all", "No event's probability", "measured error", "yes"]


def decay(rate=1.0):
    return lfp.Problem(Formulas(lambda x, t: -rate * x), lfp.Gaussian(1, 0.04), 1)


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
        result = solution.probability(~lfp.Box(0, 0.5), 1)
        assert (solution.tv_bound(1), solution.error_bound(1)) == (1, np.inf)
    assert (result.lower, result.upper, result.void) == (0, 1, True)
    assert "witness" in result.notes[0] and repr(result).startswith("Probability(VOID")
    assert not (solution.tv_bound_held or solution.error_bound_held)


def test_the_witness_agrees_with_true_densities_and_sees_small_errors(cubic, orbit):
    for solution, case in ((cubic, "cubic_1d"), (orbit, "j2_diffusion")):
        survey = survey_of(case)
        claims = callbacks.claims_of(solution.findings, survey)
        for seed in range(2):
            assert witness(solution.mixture, claims, survey, Budget(0, paths=4096), seed).agrees

    survey = survey_of("ou_1d")
    exact = lfp.GaussianApproximation(survey.problem)

    def shifted(time):
        return lfp.Gaussian(exact.mixture(time).mean + 0.1 * time, exact.mixture(time).covariance)

    budget, tight = Budget(0, paths=16_384), Claim("ε(t)", lambda _: 1e-3)
    assert witness(exact.mixture, [tight], survey, budget, 0).agrees
    assert witness(shifted, [Claim("ε(t)", lambda _: 0.11)], survey, budget, 0).agrees
    for claim in (tight, Claim("B(t)", lambda _: 1e-3, lambda x, _: x)):
        assert witness(shifted, [claim], survey, budget, 0).contradiction.bound == claim.name


def test_a_satellites_witness_flies_newtons_law():
    solution, one = lfp.load(SAVED_RUNS / "conjunction"), lfp.read_message(EXAMPLE, 2)
    survey = Survey(orbits.OrbitProblem(one.state, one.covariance, 86_400))
    claims = callbacks.claims_of(solution.findings, survey)
    assert witness(solution.mixture, claims, survey, Budget(0), 0).agrees
    # The elements and the tube still hold the true J2.
    survey.problem.sde.forces = [orbits.TwoBody(), orbits.J2(j2=1.0827e-3)]
    assert not witness(solution.mixture, claims[:1], survey, Budget(0), 0).agrees


def test_a_witness_that_cannot_run_is_no_agreement_and_no_word_assures(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(callbacks, "witness", lambda *_: 1 / 0)
    assert main(["run", "ou_1d", f"--out={tmp_path}", "--strict", *as_flags(TINY)]) == 3
    query = ["probability", str(tmp_path), "--time=1", "--lower=0", "--upper=1"]
    summary = capsys.readouterr().out
    assert (main(query), main([*query, "--strict"])) == (0, 3)
    page = (tmp_path / "report.html").read_text(encoding="utf-8").split("</h1>")[1]
    for text in (summary, capsys.readouterr().out):
        assert text.strip().startswith("THE WITNESS COULD NOT SIMULATE THE EQUATION: ZeroDivision")
        assert not [words for words in ASSURANCES if words in text]
    assert page.index("The bounds are void") < page.index("THE WITNESS") < page.index("<img")
    assert not [words for words in ASSURANCES[:-1] if words in page]
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["void"] and not (metrics["witness"]["agrees"] or metrics["tv_bound_held"])
    assert not any(row["held"] for row in metrics["over_time"])


def test_strict_passes_a_sound_run_and_fails_on_any_one_bound(orbit, tmp_path):
    audit = dataclasses.replace(orbit.findings.audit, marginals_held=[True, False])
    findings = dataclasses.replace(orbit.findings, audit=audit)
    lfp.Solution(orbit.density, orbit.setting, findings).save(tmp_path)
    query = ["--time=1", "--lower=0", "--upper=1", "--coordinates=0", "--strict"]
    assert main(["probability", str(SAVED_RUNS / "j2_diffusion"), *query]) == 0
    assert main(["probability", str(tmp_path), *query]) == 3


def test_work_that_runs_out_of_time_is_skipped_with_a_note():
    hurried = {**TINY["measures"], "baselines": True, "baseline_seconds": 1e-9}
    found = lfp.solve(decay(), **{**TINY, "measures": hurried}).findings
    assert found.audit and not found.baselines
    assert found.skipped[0] == "The baseline GA was skipped: it did not finish in its 1e-09 seconds"


def test_a_trained_density_outlives_the_error_network_the_reference_and_the_report(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("lightning_fp.pipeline.run.write_report", lambda *_: 1 / 0)
    wild = ["--error.optimisation.learning_rate=1e30", "--measures.reference_seconds=1e-9"]
    assert main(["run", "ou_1d", f"--out={tmp_path}", *as_flags(TINY), *wild]) == 0
    printed, solution = capsys.readouterr().out, lfp.load(tmp_path)
    for note in ("B(t) was skipped: training the error diverged", "audit", "The report was"):
        assert note in printed and any(note in one for one in solution.findings.skipped)
    assert solution.findings.witness.agrees and not solution.error_bound_held
    result = solution.probability(lfp.Box([None], np.exp(-0.4)), 1)
    assert 0.3 < result.lower < 0.5 < result.upper < 0.7


def test_resuming_notices_other_values_under_the_same_arguments(tmp_path):
    def solve(rate):
        return lfp.solve(decay(rate), tmp_path, resume=True, **TINY)

    first = solve(1.0)
    assert solve(1.0).findings.tv_bound == first.findings.tv_bound
    with pytest.raises(lfp.InputError, match="other dynamics: the drift has other values"):
        solve(1.0001)
    (tmp_path / "solution.pt").unlink()
    with pytest.raises(lfp.InputError, match=r"another problem.*the drift has other values"):
        solve(1.0001)
    assert solve(1.0).mixture(1).mean == pytest.approx(first.mixture(1).mean)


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
