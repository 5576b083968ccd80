"""Real forces, uncertain drag and burns, against brute force through brahe and SciPy."""

import re

import ccsds_ndm
import library_orbits
import newton
import numpy as np
import pytest
from conftest import no_figures
from message_texts import EXAMPLE, opm
from scipy import stats
from systems import TINY

import lightning_fp as lfp
from lightning_fp import orbits
from lightning_fp.cli import main
from lightning_fp.problems.coefficients import at
from lightning_fp.simulation.stepping import AlongPaths
from lightning_fp.space.messages.request import read_request
from lightning_fp.space.satellites import expansion_fit as design
from lightning_fp.space.satellites.first_order import linear_covariances, nominal_states
from lightning_fp.space.satellites.from_request import problem_of
from lightning_fp.space.satellites.omitted_forces import problem_to_run

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")

UTC, END = "2024-03-01T12:00:00", 3000.0
# In km and km/s, about 290 km up.
LOW = np.array([4.85e3, 3.1e3, 3.35e3, -4.93, 5.66, 1.9])
SPREAD = np.array([5.0, 5.0, 5.0, 5e-3, 5e-3, 5e-3])
CRAFT = {
    "MASS": 100,
    "DRAG_AREA": 1,
    "DRAG_COEFF": 2.5,
    "SOLAR_RAD_AREA": 2,
    "SOLAR_RAD_COEFF": 1.5,
}
BUDGET = {key: TINY[key] for key in ("error_bound", "trainer")} | {
    "accuracy": 0.01,
    "error": {"steps": 300},
    "data": {"proposal": {"particles": 1024}, "points": 48},
    "measures": {"times": 3, "points": 64, "audit_times": 2},
}


def manoeuvre(ignition, seconds, change, frame="RTN", mass=0.0):
    lines = [f"MAN_EPOCH_IGNITION = 2024-03-01T{ignition}", f"MAN_DURATION = {seconds} [s]"]
    lines += [f"MAN_DELTA_MASS = {mass} [kg]", f"MAN_REF_FRAME = {frame}"]
    return "\n".join(
        [*lines, *(f"MAN_DV_{i} = {part / 1e3}" for i, part in enumerate(change, 1)), ""]
    )


def message(folder, more="", state=LOW, **changes):
    text = opm(state, np.diag(SPREAD**2) / 1e6, more=more, REF_FRAME="GCRF", **(CRAFT | changes))
    (path := folder / "low.opm").write_text(text)
    return path


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("real")
    path = message(folder, manoeuvre("12:10:00", 0, [0.1, 0.5, -0.2]))
    options = {"forces": "full", "degree": 8, "density_error": 0.2, "burn_error": [0.02, 1.0]}
    with no_figures():
        lfp.propagate(path, END, folder / "run", **options, **BUDGET)
    return folder / "run"


def brute_force(size):
    random, change = np.random.default_rng(0), np.array([0.1, 0.5, -0.2])
    x, drag = random.normal(1e3 * LOW, SPREAD, (size, 6)), 0.025 * random.normal(1, 0.2, size)
    along, tilts = change / np.linalg.norm(change), random.normal(0, np.radians(1), (size, 3))
    tilts -= np.outer(tilts @ along, along)
    changes = change * random.normal(1, 0.02, (size, 1)) + np.linalg.norm(change) * tilts
    x = library_orbits.flown(UTC, x, (0, 600), drag, 0.03, 8, rtol=1e-9)
    x[:, 3:] += library_orbits.from_rtn(x, changes)
    return library_orbits.flown(UTC, x, (600, END), drag, 0.03, 8, rtol=1e-9)


def test_uncertain_drag_and_a_burn_agree_with_brute_force(run):
    solution, true = lfp.load(run), brute_force(300)
    ours = solution.cartesian.sample(20_000, END, seed=0)
    assert solution.findings.all_held and solution.tv_bound(END) < 0.01
    assert solution.sample(3, END).shape == (3, 6) and solution.density.dimension == 10
    white = np.linalg.solve(np.linalg.cholesky(np.cov(ours.T)), (true - ours.mean(0)).T)
    assert np.abs(white.mean(1)).max() < 0.2 and np.abs(np.cov(white) - np.eye(6)).max() < 0.25
    logs = (solution.cartesian.log_pdf(x, END) for x in (true, ours[:4000]))
    assert stats.ks_2samp(*logs).pvalue > 0.01


def test_a_loaded_run_gives_rare_events_and_bounds_in_six_coordinates(run):
    solution = lfp.load(run)
    lead = solution.marginal([5], END)
    mean, spread = lead.mean[0], lead.covariance[0, 0] ** 0.5
    beyond = lfp.Box([None] * 5 + [mean + 4.5 * spread], [None] * 6)
    found = solution.probability(beyond, END, relative_error=0.1)
    assert found.reached and found.lower < stats.norm.sf(4.5) < found.upper
    peak = solution.pdf(solution.mixture(END).mean, END)[0]
    assert 1e-6 < solution.error_bound(END) / peak < 0.02
    ball = lfp.Ball(solution.cartesian.sample(1, END, seed=1)[0, :3], 30.0)
    plain, sharp = (
        solution.cartesian.probability(ball, END, relative_error=one, simulate=False)
        for one in (None, 0.05)
    )
    assert sharp.reached and sharp.estimate == pytest.approx(plain.estimate, rel=0.06)


def test_the_oem_has_a_segment_on_either_side_of_the_burn(run):
    before, after = ccsds_ndm.from_file(str(run / "ephemeris.oem")).segments
    last, first = before.data.state_vector[-1], after.data.state_vector[0]
    jump = [getattr(first, key) - getattr(last, key) for key in ("x_dot", "y_dot", "z_dot")]
    assert 1e3 * np.linalg.norm(jump) == pytest.approx(0.3**0.5, abs=2e-3)
    assert "Do not interpolate" not in (run / "ephemeris.oem").read_text()
    with pytest.raises(lfp.InputError, match="give it with --burn"):
        read_request(run / "ephemeris.oem", END)
    assert read_request(run / "ephemeris.oem", END, burns="10min,0.1,0.5,-0.2").burns


def test_the_mean_is_the_librarys_to_a_decimetre(tmp_path):
    problem = problem_of(read_request(message(tmp_path), 6000, forces="full"))
    true = library_orbits.flown(UTC, [1e3 * LOW], (0, 6000), 0.025, 0.03, rtol=1e-12, step=40.0)
    assert np.linalg.norm((nominal_states(problem, np.array([6000.0])) - true)[0, :3]) < 0.1


@pytest.mark.parametrize("frame", ["RSW", "TNW", "GCRF"])
def test_a_finite_burn_follows_its_axes_and_its_mass(tmp_path, frame):
    change = np.array([3.0, 20.0, -8.0])
    path = message(tmp_path, manoeuvre("11:58:20", 500, change, frame, -10.0))
    problem = problem_of(read_request(path, 900))
    x, times = 1e3 * LOW[None], np.linspace(0, 400, 81)
    for middle in (times[:-1] + times[1:]) / 2:
        push = 0.8 * change * 0.08 / -np.log(0.92) / (400 - 0.08 * middle)

        def thrust(x, push=push):
            if frame == "TNW":
                return library_orbits.from_rtn(np.hstack([x[:, 3:], -x[:, :3]]), push)
            return push if frame == "GCRF" else library_orbits.from_rtn(x, push)

        x = newton.flown(x, [5.0], thrust)[-1]
    true = newton.flown(x, [500.0])[-1]
    assert np.linalg.norm((nominal_states(problem, np.array([900.0])) - true)[0, :3]) < 0.05


def test_noise_spreads_as_it_does_in_a_plain_problem_and_the_witness_pairs_its_paths(generator):
    arguments = 1e3 * LOW, SPREAD**2, END, None, [1e-4, 3e-4, 2e-4]
    plain = orbits.OrbitProblem(*arguments)
    real = orbits.RealOrbitProblem(*arguments, burns=[lfp.Burn(900, [0, 1e-6, 0])])
    ours, theirs = (linear_covariances(one, np.array([END]))[0] for one in (real, plain))
    assert np.linalg.eigvals(np.linalg.solve(theirs, ours)).real == pytest.approx(1, abs=2e-3)
    own = real.sde.as_written().own_paths([END], 2000, generator)
    spread = real.sde.cartesian(u := own.states[END], at(u, END)).T.cov().numpy()
    assert own.gap.usual < 1e-3
    assert np.linalg.eigvals(np.linalg.solve(theirs, spread)).real == pytest.approx(1, abs=0.2)


def test_the_drift_and_its_divergence_are_those_of_the_flow(generator):
    problem = orbits.RealOrbitProblem(1e3 * LOW, (1e3 * SPREAD) ** 2, END)
    sde, u = problem.sde, problem.initial.draw(20, generator)
    (ahead, gained), (behind, lost) = (
        sde.make_flow().carry_with_volume(u, 2e3, 2e3 + h) for h in (0.5, -0.5)
    )
    drift, divergence = sde.drift_and_divergence(u, at(u, 2e3))
    assert (ahead - behind - drift).abs().max() < 1e-3 * drift.abs().max()
    assert (gained - lost - divergence).abs().max() < 1e-3 * divergence.abs().max()


def test_a_poor_expansion_is_measured_and_paid_for(tmp_path, monkeypatch):
    monkeypatch.setattr(design, "piece_length", lambda *_: 2000.0)
    solution = lfp.propagate(
        message(tmp_path), 6000, forces="geopotential", **BUDGET | {"error": {"steps": 10}}
    )
    gap = solution.findings.witness.gap
    assert 0.01 < gap.usual < solution.tv_bound(0) or solution.tv_bound(0) == 1
    assert solution.findings.missed_accuracy


def with_rows(folder, rows):
    head, tail = (
        EXAMPLE.read_text()
        .replace("0.012 [", "0.03 [")
        .split("OBJECT                    = OBJECT2")
    )
    (path := folder / "rows.cdm").write_text(f"{head}{rows}\nOBJECT = OBJECT2{tail}")
    return path


def test_a_cdms_rows_and_comments_become_relative_errors_with_their_correlations(tmp_path):
    axes = ["R", "T", "N", "RDOT", "TDOT", "NDOT"]
    rtn = np.zeros((6, 6))
    for i, j in zip(*np.tril_indices(6), strict=True):
        rtn[i, j] = rtn[j, i] = re.search(rf"C{axes[i]}_{axes[j]} += (\S+)", EXAMPLE.read_text())[1]
    cross = np.linalg.cholesky(rtn)[:, :2] * [0.5 * 0.002, -0.3 * 0.006]
    rows = [
        f"C{row}_{axis} = {cross[j, i]}"
        for i, row in enumerate(["DRG", "SRP"])
        for j, axis in enumerate(axes)
    ]
    rows += [
        "CDRG_DRG = 4e-6",
        "CSRP_DRG = 1.2e-6",
        "CSRP_SRP = 3.6e-5",
    ]
    request = read_request(
        with_rows(tmp_path, "\n".join(rows)), 60, 1, "full", uncertain_coefficients=True
    )
    joint = request.covariance
    assert request.uncertain == ["drag", "radiation"]
    assert joint[6:, 6:] == pytest.approx(np.array([[0.01, 0.002], [0.002, 0.04]]))
    explained = joint[6:, :6] @ np.linalg.solve(joint[:6, :6], joint[:6, 6:])
    assert explained.diagonal() == pytest.approx([0.25 * 0.01, 0.09 * 0.04], rel=1e-4)
    shift = np.linalg.cholesky(rtn)[:, 1] * 0.8 / 0.2
    comments = (
        f"COMMENT DCP Density Forecast Uncertainty = 0.2\n"
        f"COMMENT DCP Sensitivity Vector RTN Pos = {' '.join(map(str, shift[:3]))} [m]\n"
        f"COMMENT DCP Sensitivity Vector RTN Vel = {' '.join(map(str, shift[3:]))} [m/sec]"
    )
    joint = read_request(with_rows(tmp_path, comments), 60, density_error="dcp").covariance
    assert joint[6, :6] @ np.linalg.solve(joint[:6, :6], joint[:6, 6]) == pytest.approx(
        0.64 * 0.04, rel=1e-4
    )


def test_a_run_without_full_says_how_far_the_rest_would_move_it(tmp_path):
    (line,) = problem_to_run(read_request(message(tmp_path), END)).remarks
    true = library_orbits.flown(UTC, [1e3 * LOW], (0, END), 0.025, 0.03)
    moved = np.linalg.norm((true - newton.flown(1e3 * LOW[None], [END])[-1])[0, :3])
    said = re.search(r"by up to (.*?) m", line)[1].split(", ")
    assert (
        moved * 0.95 < np.linalg.norm([float(one.replace(",", "")) for one in said]) < 1.5 * moved
    )


def test_full_without_an_area_says_what_it_leaves_out(tmp_path):
    with pytest.warns(lfp.ModelWarning, match="LEFT OUT: radiation needs --radiation-coefficient"):
        request = read_request(message(tmp_path, SOLAR_RAD_AREA=None), 60, forces="full")
    assert request.radiation_coefficient is None and "LEFT OUT" in request.ephemeris.notes[0]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--forces nrlmsise --ballistic-coefficient 80", "re-enters: it falls below 100 km"),
        ("--burn 1min,0,-150,0", "re-enters"),
        ("--burn 1min,0,4000,0", "escapes"),
        ("--burn 2h,0,1,0", "not within the duration"),
        ("--burn -1min,0,1,0", "before the epoch"),
        ("--burn 1min,0,1", "WHEN,R,T,N"),
        ("--burn soon,0,1,0", "a burn's time"),
        ("--burn 1min,0,nan,0", "three numbers"),
        ("--burn-error 0.02", "no burn"),
        ("--burn 1min,0,1,0 --burn-error 2", "size error, a share"),
        ("--forces j2 --degree 8", "geopotential, which is not among the forces"),
        ("--forces full --degree 500", "degree must be at most 120"),
        ("--forces full --space-weather nowhere.txt", "there is no file"),
        ("--forces full --uncertain-coefficients", "CDRG_DRG"),
        ("--forces full --density-error dcp", "COMMENT DCP"),
        ("--forces full --density-error 20", "a share such as 0.2"),
    ],
)
def test_what_cannot_be_flown_is_refused_by_name(flags, cause, tmp_path, capsys):
    command = ["propagate", str(message(tmp_path)), "--duration=1h", f"--out={tmp_path / 'run'}"]
    assert main([*command, *flags.split()]) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_epsilon_holds_between_its_times_where_a_long_density_ripples(generator):
    problem = problem_of(read_request(EXAMPLE, "12h", 2, "geopotential", degree=8))
    stepping, start = problem.sde.make_flow().stepping(problem), problem.initial

    def log_density(_, u):
        return start.log_prob(u)

    least = stepping.least_weights(
        AlongPaths(log_density, None, stepping.clock, None), 2000, generator
    )
    bounds = np.array([float((-one.expm1()).clamp_min(0).mean()) for one in least])
    first, flow, ratios = start.draw(2000, generator), problem.sde.make_flow(), []
    for t in np.linspace(4000, problem.horizon, 150).tolist():
        u, volume = flow.carry_with_volume(first, 0.0, t)
        true = float(
            (-(start.log_prob(u) + volume - start.log_prob(first)).expm1()).clamp_min(0).mean()
        )
        ratios.append(true / bounds[np.searchsorted(stepping.weight_times.numpy(), t)])
    assert stepping.oscillation > 1e-5 and 0.5 < max(ratios) < 1.15
