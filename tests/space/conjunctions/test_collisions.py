"""Against `brute_force`, which shares no code with the package, and against SciPy."""

from dataclasses import replace
from functools import partial

import brute_force
import newton
import numpy as np
import pytest
import torch
from conftest import SAVED_RUNS
from message_texts import COVARIANCE, EXAMPLE, STATE, oem, opm
from scipy import integrate, stats
from scipy.spatial.transform import Rotation

import lightning_fp as lfp
from lightning_fp.space.conjunctions import draws, encounters
from lightning_fp.space.conjunctions.encounter_plane import Plane
from lightning_fp.space.conjunctions.from_epochs import Origin, TwoSatellites
from lightning_fp.space.conjunctions.largest_probability import largest_probability
from lightning_fp.space.conjunctions.many_messages import screen
from lightning_fp.space.conjunctions.propagated_bodies import PropagatedBody
from lightning_fp.space.messages.conjunction import read_conjunction

PERIOD = 2 * np.pi * (7e6**3 / newton.MU) ** 0.5
# The relative speed, the miss, the first deviations and their age; the radius and the window.
KINDS = {
    "fast": ((9000, [10, 30, 0], [5, 8], 9000), 40, None),
    "curved": ((3000, [0, 9e4, 0], [3, 60], 3e5), 1500, None),
    "slow": ((0.03, [8, 20, 5], [3, 4], 2000), 15, None),
    "repeating": ((0.4, [10, 0, 0], [1, 2], 300), 12, 1.3 * PERIOD),
    "repeating fast": ((6000, [0, 5, 0], [0.5, 0.5], 100), 2, 1.1 * PERIOD),
    "thin beside the radius": ((0.5, [9.9, 0, 0], [0.02, 0.03], 1e5), 10, None),
    "at rest, overlapping": ((0, [0, 0, 0], [2, 2], 500), 3, 900),
    "eccentric": ((0.02, [3, 9, 2], [2, 3], 2e4, 0.7, 2.6e7), 8, 8000),
}
FAST = brute_force.encounter(12000, np.array([60, 100, 0]), [10, 20], 3000)


@pytest.fixture
def collide(tmp_path):
    def collide(pair, header="COMMENT HBR = 20 [m]", more=("", ""), edit=str, **options):
        (tmp_path / "event.cdm").write_text(edit(brute_force.cdm(*pair, header, more)))
        return lfp.collision_probability(tmp_path / "event.cdm", **options)

    return collide


def simulated(pair, result, size=30_000, cross=None):
    elements = brute_force.drawn_elements(*pair, size, 0, cross)
    cells = 2 + int(np.ptp(result.window) / 250)
    return brute_force.share(
        brute_force.two_body_hits(elements, result.radius, result.window, cells)
    )


def assert_agrees(result, value, error):
    assert value > 10 * error
    assert result.reached and result.upper - result.lower < 0.0201 * result.estimate
    assert result.lower - 3.3 * error < value < result.upper + 3.3 * error


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_encounter_agrees_with_brute_force(collide, kind):
    (speed, miss, *more), radius, window = KINDS[kind]
    pair = brute_force.encounter(speed, np.array(miss), *more)
    result = collide(pair, radius=radius, window=window)
    assert_agrees(result, *simulated(pair, result))
    assert sum(one["probability"] for one in result.encounters) + result.at_start == pytest.approx(
        result.estimate, rel=1e-3
    )
    assert result.applies_2d or any("2D formula does not apply" in note for note in result.notes)
    if kind == "at rest, overlapping":
        assert result.at_start > 0 and not result.rate_died_out and result.probability_2d is None
    if kind in ("fast", "slow", "repeating fast"):
        assert result.applies_2d == (kind == "fast")


@pytest.mark.parametrize("miss", [60, 250, 330])
def test_in_its_limit_the_2d_formula_is_the_answer_however_rare(collide, miss):
    pair = brute_force.encounter(12000, np.array([miss, 0, 0]), [10, 20], 300)
    result = collide(pair, relative_error=0.002)
    assert result.lower <= result.probability_2d <= result.upper
    assert result.reached and result.applies_2d and result.rate_died_out


def test_the_2d_value_is_scipys_integral_over_the_disc():
    covariance = np.array([[900.0, 200, 0], [200, 60, 0], [0, 0, 5]])
    density = stats.multivariate_normal([40, 25], covariance[:2, :2]).pdf
    true = integrate.dblquad(
        lambda r, a: r * density([r * np.cos(a), r * np.sin(a)]), 0, 2 * np.pi, 0, 12, epsabs=0
    )[0]
    plane = Plane.of(np.array([40.0, 25, 700, 0, 0, 9]), covariance)
    assert plane.probability(12) == pytest.approx(true, rel=1e-7)
    tiny = Plane.of(np.array([10.002, 0, 0, 0, 0, 9]), 1e-6 * np.eye(3))
    assert tiny.probability(10) == pytest.approx(stats.ncx2.cdf(1e8, 2, 10002**2), rel=1e-5)


@pytest.mark.parametrize("kind", ["curved", "slow"])
def test_swapping_the_objects_or_turning_the_frame_changes_nothing(collide, kind):
    (speed, miss, *more), radius, _ = KINDS[kind]
    states, covariances = brute_force.encounter(speed, np.array(miss), *more)
    normal = np.cross(states[0][:3], states[0][3:])
    # The second leaves the first object at an inclination of 180°.
    turns = Rotation.random(rng=1), Rotation.align_vectors([0, 0, -1], normal)[0]
    pairs = [(states[::-1], covariances[::-1])] + [
        ([turn @ x for x in states], [turn @ c @ turn.T for c in covariances])
        for turn in (np.kron(np.eye(2), one.as_matrix()) for one in turns)
    ]
    plain = collide((states, covariances), radius=min(radius, 20))
    for pair in pairs:
        result = collide(pair, radius=plain.radius)
        assert result.lower < plain.upper and plain.lower < result.upper < 1.02 * plain.upper


def test_the_default_window_is_one_encounter_and_names_the_next(collide):
    for kind in ("repeating", "repeating fast"):
        (speed, miss, *more), radius, _ = KINDS[kind]
        result = collide(brute_force.encounter(speed, np.array(miss), *more), radius=radius)
        assert len(result.encounters) == 1 and result.rate_died_out
    assert any("may also meet" in note for note in result.notes)


def test_a_pair_that_stays_together_and_meets_after_the_default_window_is_undecided(collide):
    pair = brute_force.encounter(0, np.array([3, 200, 0]), [2, 2], 500)
    with pytest.warns(lfp.BoundWarning, match="stay together"):
        result = collide(pair, relative_error=0.1)
    later, error = simulated(pair, replace(result, window=(-2 * PERIOD, 2 * PERIOD)), 2000)
    assert result.verdict == "undecided" and result.upper == pytest.approx(later, abs=4 * error)


def test_far_apart_they_get_an_upper_bound(collide):
    result = collide(brute_force.encounter(9000, np.array([5000, 0, 0]), [5, 5], 500))
    assert 0 < result.upper < 1e-10 and result.reached and result.verdict == "below"


def test_the_verdict_comes_from_the_interval(collide):
    result = collide(FAST)
    thresholds = 0.99 * result.lower, result.estimate, 1.01 * result.upper
    assert [replace(result, threshold=one).verdict for one in thresholds] == [
        "above",
        "undecided",
        "below",
    ]


@pytest.mark.parametrize("size", [0.3, 8])
def test_the_largest_probability_over_scalings(collide, size):
    states, covariances = FAST[0], [size**2 * one for one in FAST[1]]
    result = collide((states, covariances), radius=5)
    plane = result.workings.plane
    best = max((plane.probability(5, scale), scale) for scale in np.geomspace(0.02, 20, 300))
    assert (result.max_probability, result.max_scale) == pytest.approx(best, rel=0.05)
    assert result.diluted == (size > 1)


def without_velocity(text):
    return "".join(
        line for line in text.splitlines(True) if not (line[0] == "C" and "DOT_" in line)
    )


def test_covariances_of_position_get_the_2d_value_and_no_trust_when_slow(collide):
    result = collide(FAST, edit=without_velocity)
    assert result.method == "2D" and "position only" in result.notes[0]
    assert result.estimate == pytest.approx(collide(FAST).probability_2d)
    with pytest.warns(lfp.BoundWarning, match="too slow"):
        slow = collide(
            brute_force.encounter(0.03, np.array([8, 20, 5]), [3, 4], 2000), edit=without_velocity
        )
    assert slow.verdict == "undecided"


def test_a_short_density_of_position_only_gets_an_interval_that_holds_the_whole_value(collide):
    pair = brute_force.encounter(150, np.array([200, 0, 0]), [30, 30], 100)
    whole, flat = collide(pair, relative_error=0.002), collide(pair, edit=without_velocity)
    assert whole.upper < flat.estimate
    assert flat.lower < whole.lower and flat.upper < 1.1 * whole.upper


def test_the_largest_probability_allows_for_the_bend_of_the_known_density(collide, tmp_path):
    pair = brute_force.encounter(3000, np.array([-975, 9e4, 0]), [0.03, 60], 3e5)
    whole = collide(pair, relative_error=0.1)
    message = read_conjunction(tmp_path / "event.cdm", False, None)
    first, second = message.objects
    lacking = replace(message, objects=(replace(first, covariance=0 * first.covariance), second))
    assert whole.upper < largest_probability(lacking, 20)[0] < 1e-3


@pytest.mark.parametrize(("identifier", "events"), [("TBD", 2), ("99999", 2), ("00731", 1)])
def test_a_placeholder_does_not_make_one_message_an_update_of_another(collide, identifier, events):
    result = replace(collide(FAST, edit=without_velocity), identifiers=("25544", identifier))
    files = [EXAMPLE, EXAMPLE.parent / ".." / EXAMPLE.parent.name / EXAMPLE.name]
    assert len(screen(partial(_given, result), files)) == events


def _given(result, path, select):
    return result


def test_a_long_density_of_position_only_gets_an_interval_that_holds_the_curved_value(collide):
    (speed, miss, *more), radius, _ = KINDS["curved"]
    pair = brute_force.encounter(speed, np.array(miss), *more)
    whole, flat = (collide(pair, radius=radius, edit=edit) for edit in (str, without_velocity))
    assert not whole.applies_2d and flat.estimate == pytest.approx(whole.probability_2d)
    assert flat.lower < whole.estimate < flat.upper < 2 * max(whole.estimate, flat.estimate)
    assert flat.reached and "assumes straight paths" in flat.notes[0]
    between = np.sqrt(whole.estimate * flat.estimate)
    assert replace(flat, threshold=between).verdict == "undecided"
    far = brute_force.encounter(12000, np.array([3e4, 0, 0]), *more)
    assert collide(far, edit=without_velocity).verdict == "below"


def test_an_indefinite_covariance_needs_the_flag(collide):
    axes = brute_force.rtn_axes(FAST[0][1])
    flawed = axes.T @ FAST[1][1] @ axes
    flawed[0, 1] = flawed[1, 0] = 1.01 * np.sqrt(flawed[0, 0] * flawed[1, 1])
    flawed = axes @ flawed @ axes.T
    with pytest.raises(lfp.InputError, match=r"object 2: .*--repair-covariance"):
        collide((FAST[0], [FAST[1][0], flawed]))
    with pytest.warns(lfp.CovarianceWarning):
        result = collide((FAST[0], [FAST[1][0], flawed]), repair_covariance=True)
    assert any("repaired" in note for note in result.notes)


def test_the_shared_atmosphere_agrees_with_correlated_brute_force(collide):
    local = np.array([-10, 900, 0, -0.97, 0.005, 0])
    states, own_errors = brute_force.encounter(2000, np.array([60, 0, 0]), [10, 10], 300)
    shifts = [0.2 * brute_force.rtn_axes(state) @ local for state in states]
    pair = (
        states,
        [own + np.outer(shift, shift) for own, shift in zip(own_errors, shifts, strict=True)],
    )
    lines = (
        "COMMENT DCP Density Forecast Uncertainty = 0.2\n"
        "COMMENT DCP Sensitivity Vector RTN Pos = -10 900 0 [m]\n"
        "COMMENT DCP Sensitivity Vector RTN Vel = -0.97 0.005 0 [m/sec]"
    )
    plain, shared = (
        collide(pair, more=[lines] * 2, radius=60, shared_atmosphere=flag) for flag in (False, True)
    )
    assert_agrees(shared, *simulated(pair, shared, cross=np.outer(*shifts)))
    assert plain.atmosphere_probability == shared.estimate > 1.2 * plain.estimate
    assert shared.applies_2d
    with pytest.raises(lfp.InputError, match="COMMENT DCP"):
        collide(pair, shared_atmosphere=True)


def test_a_failed_search_is_an_error(collide, monkeypatch):
    monkeypatch.setattr(encounters, "_ITERATIONS", 1)
    with pytest.raises(lfp.LightningFPError, match="search"):
        collide(FAST)


def test_failed_solves_widen_the_interval(collide, monkeypatch):
    whole, solve = collide(FAST), draws.Batch._solve
    monkeypatch.setattr(
        draws.Batch, "_solve", lambda self, paths: solve(self, paths) & (self.rows % 5 > 0)
    )
    with pytest.warns(lfp.BoundWarning, match="could not be solved"):
        result = collide(FAST)
    assert not result.reached and result.lower < whole.estimate < result.upper


def test_running_out_of_time_is_said(collide):
    with pytest.warns(lfp.BoundWarning, match="time ran out"):
        assert not collide(FAST, relative_error=1e-6, max_time=0.01).reached


@pytest.mark.parametrize(("speed", "radius"), [(5000, 15), (0.05, 12)])
def test_a_noisy_pair_with_two_epochs_agrees_with_brute_force(tmp_path, speed, radius):
    ages, covariance = [600, 0], np.diag(np.repeat([4, 4e-6], 3))
    passing = brute_force.encounter(speed, np.array([10, 10, 0]), [1, 1], 100)[0]
    states = [
        newton.flown(x[None], [-1000 - age])[0, 0] for x, age in zip(passing, ages, strict=True)
    ]
    files = [tmp_path / "first.opm", tmp_path / "second.opm"]
    for file, state, time in zip(files, states, ("11:50:00", "12:00:00"), strict=True):
        file.write_text(opm(state / 1e3, covariance / 1e6, EPOCH=f"2024-03-01T{time}"))
    result = lfp.collision_probability(*files, radius=radius, duration=1400, noise=3e-4)
    hits = brute_force.noisy_hits(
        states, [covariance] * 2, ages, 3e-4, radius, 1400, 20_000, 0, 20.0
    )
    assert_agrees(result, *brute_force.share(hits))
    quiet = lfp.collision_probability(*files, radius=radius, duration=1400, relative_error=0.03)
    assert abs(quiet.estimate / result.estimate - 1) > 0.1


def test_the_noise_is_right_early_in_a_long_window():
    covariance, noise, t = np.diag(np.repeat([0.25, 1e-10], 3)), 5e-4, torch.tensor([150.0])
    problem = lfp.orbits.OrbitProblem([7e6, 0, 0, 0, 7546, 0], covariance, 12000, noise=noise)
    body = PropagatedBody(problem, 0.0, np.eye(6), (0, 12000), np.inf)
    x = body.states(torch.cat([torch.zeros(1, 6), torch.eye(6)]).double(), t.double().expand(7))
    # Across the orbit, an object is a harmonic oscillator.
    pace = 2 * np.pi / PERIOD
    added = integrate.quad(lambda s: (noise * np.sin(pace * s) / pace) ** 2, 0, 150)[0]
    true = 0.25 * np.cos(150 * pace) ** 2 + added
    assert float((x[1:, 2] - x[0, 2]).square().sum()) == pytest.approx(true, rel=2e-3)


def test_a_pulse_of_a_users_force_and_time_past_a_horizon_are_refused():
    class Pulse(lfp.orbits.Force):
        def acceleration(self, position, velocity, t):
            return 3e-5 * velocity * ((t > 300) & (t < 303))[..., None]

    given = [7e6, 0, 0, 0, 7546, 0], np.diag(np.repeat([25, 25e-6], 3)), 1000
    plain = lfp.orbits.OrbitProblem(*given)
    for kind in (lfp.orbits.OrbitProblem, lfp.orbits.RealOrbitProblem):
        with pytest.raises(lfp.InputError, match="too fast near t = 30"):
            lfp.collision_probability(kind(*given, [*plain.forces, Pulse()]), plain, radius=10)
    with pytest.raises(lfp.InputError, match="object 1 ends 1000 s"):
        lfp.collision_probability(plain, plain, radius=10, duration=2000)


def test_a_fit_or_an_integrator_that_is_far_off_is_refused(monkeypatch):
    problem = lfp.orbits.OrbitProblem([7e6, 0, 0, 0, 7546, 0], np.diag([1, 1, 1, *[1e-6] * 3]), 600)
    linear = PropagatedBody._linear
    with monkeypatch.context() as patch:
        patch.setattr(
            PropagatedBody,
            "_linear",
            lambda self, t: (1 + 0.7 * t.sin())[:, None, None] * linear(self, t),
        )
        with pytest.raises(lfp.LightningFPError, match="could overlook a meeting"):
            PropagatedBody(problem, 0.0, np.eye(6), (0, 600), np.inf)
    too_thin = np.diag(np.repeat([1e-12, 1e-18], 3))
    problem = lfp.orbits.OrbitProblem(problem.state, too_thin, 20000)
    with pytest.raises(lfp.InputError, match="finest steps"):
        lfp.collision_probability(problem, problem, radius=10)


def test_true_paths_correct_a_poor_fit(monkeypatch):
    passing = brute_force.encounter(5000, np.array([30, 0, 0]), [1, 1], 100)[0]
    covariance = np.diag(np.repeat([25, 25e-6], 3))
    pair = [
        lfp.orbits.OrbitProblem(newton.flown(x[None], [-900])[0, 0], covariance, 1000)
        for x in passing
    ]
    good = lfp.collision_probability(*pair, radius=10)
    body = type(good.workings.pair.bodies[0])
    linear = body._linear
    monkeypatch.setattr(body, "_fitted", lambda self: lambda z: z.new_zeros(6, len(z), 6))
    monkeypatch.setattr(body, "_linear", lambda self, t: 1.05 * linear(self, t))
    poor = lfp.collision_probability(*pair, radius=10)
    assert poor.reached and poor.lower < good.upper and good.lower < poor.upper
    assert poor.probability_2d > 1.1 * good.probability_2d


def test_a_saved_run_is_an_object(tmp_path):
    solution = lfp.load(SAVED_RUNS / "conjunction")
    problem = solution.dynamics.problem(solution.metadata)
    state = problem.state + np.array([0, 0, 0, 20, -20, 10])
    other = lfp.orbits.OrbitProblem(state, problem.covariance, 100, ephemeris=problem.ephemeris)
    # A folder is opened as a solution, so it stands for one too.
    results = [
        lfp.collision_probability(one, other, radius=30, relative_error=0.1)
        for one in (SAVED_RUNS / "conjunction", problem)
    ]
    numbers = np.array([(one.estimate, one.lower, one.upper, one.miss_distance) for one in results])
    assert numbers[1] == pytest.approx(numbers[0], rel=1e-9) and results[0].estimate > 0


def test_oems_meet_in_their_common_time_and_say_when_their_orbit_is_another(tmp_path):
    passing = brute_force.encounter(5000, np.array([30, 0, 0]), [1, 1], 100)[0]
    files = [tmp_path / "first.oem", tmp_path / "second.oem"]
    for file, state, push in zip(files, passing, (0, 1e-3), strict=True):
        first = newton.flown(state[None], [-300])[0]
        states = [
            first[0],
            *newton.flown(first, 60.0 * np.arange(1, 11), lambda _, push=push: push)[:, 0],
        ]
        records = {f"2024-03-01T12:{i:02}:00": x / 1e3 for i, x in enumerate(states)}
        file.write_text(oem(records, min(records)))
    result = lfp.collision_probability(*files, radius=20, fly=True)
    assert "was flown from its first covariance" in result.notes[-1]
    assert result.window == pytest.approx((-300, 300), abs=0.1) and result.estimate > 0
    assert [note[:8] for note in result.notes if "OEM's own state" in note] == ["Object 2"]
    longer = TwoSatellites([Origin.of(file, False) for file in files], 20, None, 700, None, {})
    assert longer.nominal.window == (0, 700)
    (alone := tmp_path / "alone.opm").write_text(opm(STATE, COVARIANCE, EPOCH=min(records)))
    with pytest.raises(lfp.InputError, match="object 2's ephemeris has to be flown"):
        lfp.collision_probability(alone, files[1], radius=20)
    origins = [Origin.of(file, False) for file in (alone, files[0])]
    assert TwoSatellites(origins, 20, None, None, None, {}).pair().window == pytest.approx((0, 600))
    (late := tmp_path / "late.opm").write_text(opm(STATE, COVARIANCE, EPOCH="2024-03-02T00:00:00"))
    with pytest.raises(lfp.InputError, match="no time in common"):
        lfp.collision_probability(files[0], late, radius=20)


@pytest.mark.parametrize(
    ("objects", "options", "cause"),
    [
        ([EXAMPLE], {"radius": -1}, "radius"),
        ([EXAMPLE], {"radius": 1e9}, "radius must lie"),
        ([EXAMPLE], {"window": "1y"}, "window"),
        ([EXAMPLE], {"threshold": 2}, "threshold"),
        ([EXAMPLE], {"noise": 1e-5}, "two objects"),
        ([EXAMPLE, EXAMPLE], {}, "combined radius"),
        ([EXAMPLE, EXAMPLE], {"radius": 5}, "give it alone"),
        ([SAVED_RUNS / "cubic_1d"] * 2, {"radius": 5}, "OrbitProblem"),
        ([5], {}, "CDM"),
    ],
)
def test_bad_arguments_name_their_cause(objects, options, cause):
    with pytest.raises(lfp.InputError, match=cause):
        lfp.collision_probability(*objects, **options)
