"""Events with several ways in, and crossings or features that a step can miss."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import SAVED_RUNS
from scipy import special, stats
from systems import Formulas

import lightning_fp as lfp
from lightning_fp.cli import main
from lightning_fp.events.faces import faces_of, tangents_of
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.tails import first_passage
from lightning_fp.tails.crossings import CrossingDetector
from lightning_fp.tails.shifted_paths import ShiftedPaths
from lightning_fp.tails.target import Target
from lightning_fp.tails.thin_features import PASSED_OVER, FeatureProbe
from lightning_fp.tails.weight_statistics import estimate

DRIFT, NOISE = 0.3, 0.8


@pytest.fixture(scope="module")
def walk():
    """Brownian motion with drift, from 0 at t = 1 until t = 3."""
    return lfp.load(SAVED_RUNS / "restated")


def brownian(dimension, drift=lambda x, t: 0 * x):
    return Formulas(drift, lambda x, t: torch.eye(dimension, dtype=torch.float64))


def ever(problem, event, wanted=0.3):
    pilot, end = PilotRun(problem), problem.horizon
    target = Target(event, end, problem.initial.as_mixture())
    return first_passage.passage(pilot, target, 0.0, [end], wanted, 600, 0).whole


def leaves(near, far, drift, duration):
    """By the bound at the distance `near`, which the drift leads to. From the series of sines."""
    width, rate, k = near + far, drift / NOISE**2, np.arange(1, 200)
    decay = (drift * rate + (NOISE * k * np.pi / width) ** 2) / 2
    later = k * np.sin(k * np.pi * near / width) * np.exp(-decay * duration) / decay
    in_the_end = np.expm1(-2 * rate * far) / np.expm1(-2 * rate * width)
    return in_the_end - np.pi * (NOISE / width) ** 2 * np.exp(rate * near) * later.sum()


def test_a_corridor_says_which_bound_is_met_first_and_when(walk):
    result = walk.first_passage(~lfp.Box([-0.7], [1.2]), times=[1.02, 1.3, 2])
    for name, true in [
        ("upper", leaves(1.2, 0.7, DRIFT, 2)),
        ("lower", leaves(0.7, 1.2, -DRIFT, 2)),
    ]:
        part = result.by_bound[name]
        assert true - 0.07 < part.lower <= true <= part.upper < true + 0.07
    assert [part.time for part in result.by_time] == [1.02, 1.3, 2, 3]
    for part in result.by_time:
        true = leaves(1.2, 0.7, DRIFT, part.time - 1) + leaves(0.7, 1.2, -DRIFT, part.time - 1)
        assert true - 0.07 < part.lower <= true <= part.upper < true + 0.07
    assert result.as_dict()["by_time"][-1]["upper"] == result.upper
    with pytest.raises(lfp.InputError, match="times must be"):
        walk.first_passage(lfp.Box([1], [None]), times=[0.5])


def test_the_command_prints_the_parts_of_a_corridor(capsys):
    flags = ["--ever", "--lower=-0.7", "--upper=1.2", "--complement", "--relative-error=0.2"]
    assert main(["probability", str(SAVED_RUNS / "restated"), *flags]) == 0
    printed = capsys.readouterr().out
    ends = re.search(r"upper is met first: P = \S+ between (\S+) and (\S+)", printed).groups()
    assert float(ends[0]) < leaves(1.2, 0.7, DRIFT, 2) < float(ends[1]) and "by t = 2: P" in printed


def misleading(x):
    """The far side at −6 looks a hundred times nearer than the likely one at 4.5."""
    return np.minimum((x[:, 0] + 6) / 100, 4.5 - x[:, 0])


MISLEADING = lfp.Predicate(lambda x: misleading(x) < 0, margin=misleading)


def test_the_likeliest_way_in_is_found_where_the_margin_leads_elsewhere():
    problem = lfp.Problem(brownian(1), lfp.Point([0.0]), 1)
    found = ever(problem, MISLEADING)
    assert found.reached and found.estimate.lower < 2 * stats.norm.sf(4.5) < found.estimate.upper
    problem = lfp.Problem(brownian(1), lfp.Gaussian(0, 0.2), 0.8)
    target = Target(MISLEADING, 0.8, lfp.Gaussian(0, 1))
    found = ShiftedPaths(PilotRun(problem), target, 0).estimate(0.3, 600)
    assert found.reached and found.estimate.lower < stats.norm.sf(4.5) < found.estimate.upper


def test_a_light_component_of_the_start_is_a_way_in():
    start = lfp.GaussianMixture([1 - 1e-6, 1e-6], [0, 6], [0.01, 1e-4])
    found = ever(lfp.Problem(brownian(1), start, 1), lfp.Box([7], [None]))
    true = 2e-6 * stats.norm.sf(1)
    assert found.reached and found.estimate.lower < true < found.estimate.upper


def test_a_rare_answer_below_the_probability_at_one_time_is_a_contradiction(walk, monkeypatch):
    low = estimate(1e-13 * torch.linspace(1, 2, 4096).double().expand(2, -1), 4096)
    missed_a_route = first_passage.Passage(first_passage.Correction(low, True))
    monkeypatch.setattr("lightning_fp.solution.solution.passage", lambda *_: missed_a_route)
    monkeypatch.setattr("lightning_fp.solution.passage._CHECKING_SECONDS", 600)
    with pytest.warns(lfp.BoundWarning, match="CONTRADICTION"):
        result = walk.first_passage(lfp.Box([6.5], [None]), max_time=600)
    assert not result.reached and result.upper == 1 and result.estimate > 1e-8


def barrier(x, t):
    u = (x - 3) / 0.003
    return 2000 * u * (-u * u / 2).exp()


def test_a_barrier_that_the_steps_pass_over_leaves_no_interval(monkeypatch):
    monkeypatch.setattr(first_passage, "_MOST_REFINEMENTS", 0)
    problem = lfp.Problem(brownian(1, barrier), lfp.Gaussian(0, 0.01), 0.3)
    found = ever(problem, lfp.Box([3.2], [None]))
    assert not found.reached and found.trouble == PASSED_OVER
    assert (found.estimate.lower, found.estimate.upper) == (0, math.inf)


@pytest.mark.parametrize(
    ("drift", "noise", "thin"),
    [
        (lambda x: -x.sign() - x**3, lambda x: 1 + x.abs(), False),
        (lambda x: 1 + x.abs(), lambda x: 0 * x, False),
        (lambda x: 1 - 3 * (x.abs() < 1e-3).double(), lambda x: 0 * x, True),
        (lambda x: 0 * x, lambda x: 1 - 0.9 * (x.abs() < 1e-3).double(), True),
    ],
    ids=["jump", "kink", "wall without noise", "layer of little noise"],
)
def test_the_probe_tells_thin_features_from_jumps_and_kinks(drift, noise, thin, generator):
    sde = Formulas(lambda x, t: drift(x), lambda x, t: noise(x)[..., None])
    x = torch.linspace(-0.3, 0.2, 4096, dtype=torch.float64)[:, None]
    missed = FeatureProbe(sde, x.new_ones(1), generator).missed(x, x + 0.1, 0, 0.01).mean()
    assert missed > 1 if thin else missed < 1e-3


def test_a_ball_far_smaller_than_a_steps_noise_is_hit_as_often_as_it_should_be(generator):
    first = torch.tensor([[0.3, 0, 0]], dtype=torch.float64).expand(20_000, -1)
    last = first + torch.randn(first.shape, generator=generator)
    target = Target(lfp.Ball([0, 0, 0], 0.03), 1.0, lfp.Gaussian([0] * 3, [1] * 3))
    detector = CrossingDetector(brownian(3), target, first.new_ones(3))
    ends = detector.node(first, 0, 0, 1), detector.node(last, 1, 1, 1)
    chances = detector.between(*ends, False, 0.1, generator)[0]
    assert float(chances.mean()) == pytest.approx(0.1 * special.erfc(0.27 / 2**0.5), rel=0.08)


def test_grids_that_are_far_apart_give_no_interval():
    weights = torch.linspace(0.9, 1.1, 4000).double() * torch.tensor([[2.0], [1.0]])
    found = estimate(weights, 4000)
    assert found == replace(found, lower=0.0, upper=math.inf, settled=False)


def test_the_faces_of_a_shape_make_up_its_outside(generator):
    x = 2 * torch.randn(2000, 2, generator=generator).double()
    box, wedge = lfp.Box([-1, None], [2, 1]), lfp.Polytope([[1, 1], [-1, 2]], [1, 2])
    assert list(faces_of(~box)) == ["lower[0]", "upper[0]", "upper[1]"] and not faces_of(~~box)
    for shape in (box, wedge):
        beyond = torch.stack([face.contains(x) for face in faces_of(~shape).values()])
        assert torch.equal(beyond.any(0), ~shape.contains(x))
    oval = lfp.Ellipsoid([1, 0], [[2, 1], [1, 1]])
    beyond = torch.stack([side.contains(x) for side in tangents_of(~oval)])
    assert beyond.any(1).all() and not (beyond & oval.contains(x)).any()
