"""The probability of ever entering a region."""

import json
import math

import numpy as np
import pytest
import torch
from conftest import SAVED_RUNS
from scipy import integrate, stats

import lightning_fp as lfp
from lightning_fp.cli import main

DRIFT, NOISE = 0.3, 0.8


@pytest.fixture(scope="module")
def walk():
    """Brownian motion with drift, from 0 at t = 1 until t = 3."""
    return lfp.load(SAVED_RUNS / "restated")


def reaches(level, duration=2.0):
    spread, drift = NOISE * math.sqrt(duration), math.copysign(1, level) * DRIFT
    straight, mirrored = (
        stats.norm.sf((abs(level) - s * drift * duration) / spread) for s in (1, -1)
    )
    return straight + math.exp(2 * drift * abs(level) / NOISE**2) * mirrored


def check(result, true, wanted=0.05):
    assert result.reached and result.lower <= true <= result.upper
    assert result.upper - result.lower <= 2 * wanted * result.estimate


@pytest.mark.parametrize(
    ("event", "true"),
    [
        (lfp.Box([1], [None]), reaches(1)),
        (lfp.Box([7.5], [None]), reaches(7.5)),
        # Far thinner than a step.
        (lfp.Box([2], [2.001]), reaches(2)),
        (~lfp.Box([-4.4], [5.5]), reaches(5.5) + reaches(-4.4)),
        (lfp.Predicate(lambda x: x[:, 0] < -3, margin=lambda x: x[:, 0] + 3), reaches(-3)),
    ],
    ids=["likely", "rare", "thin", "either side", "predicate"],
)
def test_brownian_first_passage(walk, event, true):
    check(walk.first_passage(event, relative_error=0.1), true, 0.1)


def test_a_later_span_counts_those_inside_at_its_start(capsys):
    at_two = stats.norm(DRIFT, NOISE)
    true = at_two.sf(2) + integrate.quad(lambda x: at_two.pdf(x) * reaches(2 - x, 0.5), -9, 2)[0]
    flags = ["--ever", "[2,2.5]", "--lower=2", "--upper=inf", "--relative-error=0.03", "--json"]
    assert main(["probability", str(SAVED_RUNS / "restated"), *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["reached"] and result["lower"] <= true <= result["upper"]


def test_a_search_that_fails_is_no_zero(walk):
    event = lfp.Box([7.5], [None])
    result = walk.first_passage(event, max_time=1e-3)
    assert not result.reached and result.upper == 1 and "NOT reached" in result.notes[0]
    far = walk.first_passage(lfp.Box([100], [None]))
    assert not far.reached and 0 < far.upper < 1e-15
    with pytest.raises(lfp.InputError, match="margin="):
        walk.first_passage(lfp.Predicate(lambda x: x[:, 0] > 1))
    with pytest.raises(lfp.InputError, match="t0 < t1"):
        walk.first_passage(event, (2, 2))


def test_a_satellite_passes_through_a_keep_out_zone_between_steps():
    solution = lfp.load(SAVED_RUNS / "conjunction")
    problem, when = (
        lfp.load_problem(SAVED_RUNS / "conjunction/config.yaml"),
        0.61 * solution.horizon,
    )

    def rates(_, flat):
        r, v = flat.reshape(2, 3, -1)
        size = np.linalg.norm(r, axis=0)
        oblate = 1.5 * 1.08262668e-3 * (6378137 / size) ** 2
        factor = 1 + oblate * (np.array([1, 1, 3])[:, None] - 5 * (r[2] / size) ** 2)
        return np.concatenate([v, -3.986004418e14 * r / size**3 * factor]).ravel()

    first = solution.cartesian.chart.inverse(
        z := problem.initial.draw(20_000, torch.Generator().manual_seed(1)), 0 * z[:, 0]
    )
    flown = integrate.solve_ivp(
        rates, (0, when), first.numpy().T.ravel(), "DOP853", [when], rtol=1e-11
    )
    r, v = flown.y[:, 0].reshape(2, 3, -1)
    normal = np.cross(r[:, 0], v[:, 0]) / np.linalg.norm(np.cross(r[:, 0], v[:, 0]))
    radius = (normal @ r).std()
    centre = np.median(r, 1) + radius * normal
    delay = ((centre[:, None] - r) * v).sum(0) / (v * v).sum(0)
    nearest = r + v * delay + rates(0, flown.y[:, 0]).reshape(2, 3, -1)[1] * delay**2 / 2
    hits = int((np.linalg.norm(nearest - centre[:, None], axis=0) < radius).sum())
    low, high = stats.binomtest(hits, 20_000).proportion_ci(0.999)
    result = solution.cartesian.first_passage(
        lfp.Ball(centre, radius), (when - 3000, when + 500), relative_error=0.1
    )
    assert hits > 300 and result.reached and result.lower < high and low < result.upper
