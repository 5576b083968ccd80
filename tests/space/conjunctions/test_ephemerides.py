"""Following and screening ephemerides, against orbits in closed form and a dense search."""

import csv
import json
import shutil
from itertools import combinations

import brute_force
import ccsds_ndm
import newton
import numpy as np
import pytest
from ephemerides import (
    START,
    carried,
    crossing,
    dates,
    orbit,
    random_state,
    segment,
    tracked,
    write,
)
from message_texts import EXAMPLE
from scipy import optimize, stats

import lightning_fp as lfp
from lightning_fp.cli import main
from lightning_fp.space.conjunctions.close_approaches import CELL, margin_of
from lightning_fp.space.conjunctions.covariance_blending import covariance_at
from lightning_fp.space.messages.epochs import ORIGIN, Epoch, seconds_of
from lightning_fp.space.messages.frames import conversion
from lightning_fp.space.messages.trajectory import read_trajectories

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
FLEET, ZERO = EXAMPLE.with_name("fleet"), Epoch.parse(str(START), "UTC").seconds
STATE, HOUR = random_state(np.random.default_rng(0)), np.arange(0, 3601, 60.0)


def read(tmp_path, *segments):
    return read_trajectories(write(tmp_path / "one.oem", *segments))[0]


def seconds(date):
    return (np.datetime64(date) - START) / np.timedelta64(1, "s")


@pytest.mark.parametrize(
    "keys",
    [{}, {"INTERPOLATION": "LAGRANGE", "INTERPOLATION_DEGREE": 3}, {"INTERPOLATION": "LINEAR"}],
)
def test_a_thinned_ephemeris_gives_back_its_states_whatever_rule_it_names(tmp_path, keys):
    times = np.arange(0, 3600, 5.0)
    dense = newton.flown(STATE[None], times[1:])[:, 0]
    path = read(tmp_path, segment("A", times[1::12], dense[::12], **keys))
    errors = np.linalg.norm(path.states(ZERO + times[49:-60]) - dense[48:-60], axis=1)
    assert errors.max() < 1e-3
    # The coarse filter's margin covers the path's distance from every chord.
    fine = path.states(ZERO + np.arange(600, 3000.5, 1.0))[:, :3]
    offset = round(-(ZERO + 600) % CELL)
    cells = np.lib.stride_tricks.sliding_window_view(fine[offset:], 61, 0)[::60]
    chords = cells[..., :1] + (cells[..., -1:] - cells[..., :1]) * np.linspace(0, 1, 61)
    assert 1000 < np.linalg.norm(cells - chords, axis=1).max() < margin_of(path.arcs[0]) < 12_000


def test_no_state_is_taken_across_a_burn_or_outside_the_useable_times(tmp_path):
    later = orbit(STATE, [1800])[0] + [0, 0, 0, 50, 0, 0]
    first = segment(
        "A",
        HOUR[:36],
        orbit(STATE, HOUR[:36]),
        USEABLE_START_TIME=dates(300),
        USEABLE_STOP_TIME=dates(1800),
    )
    second = segment("A", HOUR[27:], orbit(later, HOUR[27:], 1800), USEABLE_START_TIME=dates(1800))
    path = read(tmp_path, first, second)
    assert np.subtract(path.spans, ZERO) == pytest.approx(np.array([[300, 3600]]), abs=1e-6)
    true = [orbit(STATE, [1790])[0], orbit(later, [1810], 1800)[0]]
    assert path.states(ZERO + np.array([1790, 1810])) == pytest.approx(np.array(true), abs=2e-3)
    gapped = read(tmp_path, segment("A", HOUR[:20], orbit(STATE, HOUR[:20])), second)
    assert len(gapped.spans) == 2 and "no useable states from" in gapped.notes[0]


@pytest.mark.parametrize("frame", ["ITRF", "TEME", "GCRF"])
def test_any_frame_and_time_system_give_the_same_path(tmp_path, frame):
    true = orbit(STATE, HOUR)
    turned = [
        np.linalg.solve(conversion(frame, "EME2000", ORIGIN.later(ZERO + t)), x)
        for t, x in zip(HOUR, true, strict=True)
    ]
    path = read(
        tmp_path, segment("A", HOUR + 18, np.array(turned), REF_FRAME=frame, TIME_SYSTEM="GPS")
    )
    assert path.states(ZERO + HOUR) == pytest.approx(true, abs=5e-3)


@pytest.mark.parametrize("system", ["UTC", "TT", "TDB"])
@pytest.mark.parametrize("day", ["2016-12-31", "2016-366"])
def test_dates_in_bulk_are_those_that_are_read_one_by_one(system, day):
    texts = [
        f"{day}T23:59:{second}Z"
        for second in ("01.25", "30.00", "60.50" if system == "UTC" else "59.75")
    ]
    assert seconds_of(texts, system) == pytest.approx(
        [Epoch.parse(one, system).seconds for one in texts], abs=1e-7, rel=0
    )


@pytest.mark.parametrize("listed", [HOUR[::10], HOUR[:1]], ids=["blended", "carried"])
def test_a_long_covariance_stays_thin_and_positive(tmp_path, listed):
    first = carried(STATE, tracked(STATE, [10, 50, 10]), [0], -86_400)[0]
    state = orbit(STATE, [0], -86_400)[0]
    path = read(tmp_path, segment("A", HOUR, orbit(state, HOUR), carried(state, first, listed)))
    found, notes = covariance_at(path, ZERO + 2111, False)
    white = np.linalg.inv(np.linalg.cholesky(carried(state, first, [2111])[2111]))
    assert np.linalg.eigvalsh(white @ found @ white.T) == pytest.approx(np.ones(6), abs=0.01)
    assert bool(notes) == (len(listed) == 1)


def test_a_covariance_is_carried_under_j2_where_the_path_feels_it(tmp_path):
    root = np.linalg.cholesky(tracked(STATE, [10, 50, 10]))
    paths = newton.flown(np.vstack([STATE, STATE + root.T, STATE - root.T]), HOUR[1:])
    path = read(tmp_path, segment("A", HOUR, np.vstack([STATE, paths[:, 0]]), {0: root @ root.T}))
    white = np.linalg.inv((paths[-1, 1:7] - paths[-1, 7:]).T / 2)
    assert white @ covariance_at(path, ZERO + 3600, False)[0] @ white.T == pytest.approx(
        np.eye(6), abs=1e-4
    )


def dense_search(first, second, end, distance):
    def apart(times):
        return np.linalg.norm(
            (orbit(first[0], times, first[1]) - orbit(second[0], times, second[1]))[:, :3], axis=1
        )

    distances = np.pad(apart(times := np.arange(0, end + 1, 2.0)), 1, constant_values=np.inf)
    for row in np.flatnonzero(
        (distances[1:-1] < distances[:-2]) & (distances[1:-1] <= distances[2:])
    ):
        bounds = max(-2, -times[row]), min(2, end - times[row])
        found = optimize.minimize_scalar(
            lambda t, at=times[row]: apart([at + t])[0], bounds=bounds, options={"xatol": 1e-8}
        )
        if found.fun < distance:
            yield times[row] + found.x, found.fun


@pytest.mark.parametrize("seed", range(2))
def test_no_approach_of_a_random_constellation_is_missed(tmp_path, seed):
    random, end = np.random.default_rng(seed), 12_000.0
    ours = random_state(random)

    def meeting(when, angle, miss, push=0.0):
        state = crossing(orbit(ours, [when])[0], angle, miss)
        return state + brute_force.rtn_axes(state) @ [0, 0, 0, push, 0, 0], when

    objects = [
        (ours, 0.0),
        meeting(random.uniform(0, end), np.pi - 1e-3, 19_900),  # head on, at the volume's edge
        meeting(random.uniform(0, end), 1e-4, 5, 0.5),  # slow, and again and again
        meeting(random.uniform(0, end), 1.0, 1),  # twice in each revolution
        meeting(end + 0.5, 2.0, 300),  # still closing when the files end
        meeting(0.2, 2.5, -5000),
        *(
            meeting(random.uniform(0, end), random.uniform(0, 3), random.normal(0, 15_000))
            for _ in range(3)
        ),
    ]
    for number, (state, when) in enumerate(objects):
        times = np.unique(
            [0, *np.arange(random.uniform(20, 60), end - 20, random.uniform(30, 200)).round(3), end]
        )
        write(tmp_path / f"{number}.oem", segment(str(number), times, orbit(state, times, when)))
    found = lfp.screen(tmp_path, volume=20_000)
    assert not found.failures and any("edge" in one.notes[0] for one in found)
    for i, j in combinations(range(len(objects)), 2):
        own = sorted(
            (seconds(one.tca), one.miss_distance) for one in found if one.names == (str(i), str(j))
        )
        true = np.reshape([*dense_search(objects[i], objects[j], end, 20_000)], (-1, 2))
        assert np.reshape(own, (-1, 2)) == pytest.approx(true, abs=0.1), (i, j)
    assert len(found) > 12


def pair_of_files(folder, speed=9000, miss=(30, 0, 0)):
    states, covariances = brute_force.encounter(speed, np.array(miss), [5, 20], 40_000)
    times = np.arange(-917.3, 900, 60)
    files = [
        write(
            folder / f"{i}.oem",
            segment(f"PROBE {i}", times, orbit(x, times), carried(x, one, times[::5])),
        )
        for i, (x, one) in enumerate(zip(states, covariances, strict=True))
    ]
    (folder / "true.cdm").write_text(brute_force.cdm(states, covariances))
    return files


def test_following_two_ephemerides_gives_their_messages_answer(tmp_path, capsys):
    files = pair_of_files(tmp_path)
    found, true = (
        lfp.collision_probability(*files, radius=20),
        lfp.collision_probability(tmp_path / "true.cdm"),
    )
    assert abs(seconds(found.tca)) < 1e-3 and found.miss_rtn == pytest.approx((30, 0, 0), abs=0.01)
    assert found.estimate == pytest.approx(true.estimate, rel=0.02) and found.estimate > 1e-5
    assert main(["collide", *map(str, files), "--radius=20", "--relative-error=0.2"]) == 0
    assert "ephemerides were followed" in capsys.readouterr().out


def test_without_a_covariance_no_gaussian_gives_more_than_is_said(tmp_path):
    files = pair_of_files(tmp_path, miss=(300, 0, 0))
    true, uppers = lfp.collision_probability(*files, radius=20, relative_error=0.1), []
    for file in files:
        file.write_text(file.read_text().partition("COVARIANCE_START")[0])
        with pytest.warns(lfp.BoundWarning, match="There is no covariance for object 1"):
            found = lfp.collision_probability(*files, radius=20)
        assert (found.method, found.lower) == (
            "maximum",
            0,
        ) and found.miss_distance == pytest.approx(300)
        uppers.append(found.upper)
    along_the_miss = stats.norm(0, np.arange(100, 600.0))
    assert uppers[1] == pytest.approx(
        (along_the_miss.cdf(320) - along_the_miss.cdf(280)).max(), rel=1e-4
    )
    assert true.upper < uppers[0] < uppers[1]


def test_an_ocm_and_starlinks_file_are_followed_like_an_oem(tmp_path):
    states, local = orbit(STATE, HOUR), np.diag([1e-4, 4e-2, 1e-4, 1e-8, 1e-10, 1e-10])
    lower = " ".join(map(str, local[np.tril_indices(6)]))
    numbers = [" ".join(map(str, x / 1e3)) for x in states]
    (tmp_path / "starlink.txt").write_text(
        "created:2026-03-01 00:00:00 UTC\nUVW\n"
        + "".join(
            f"2026060{t // 3600:02.0f}{t // 60 % 60:02.0f}00.000 {x}\n{lower}\n"
            for t, x in zip(HOUR, numbers, strict=True)
        )
    )
    lines = [
        "CCSDS_OCM_VERS = 3.0",
        "META_START",
        f"EPOCH_TZERO = {START}",
        "META_STOP",
        "TRAJ_START",
    ]
    lines += [
        "TRAJ_REF_FRAME = EME2000",
        *(f"{t} {x}" for t, x in zip(HOUR, numbers, strict=True)),
        "TRAJ_STOP",
    ]
    lines += ["COV_START", "COV_REF_FRAME = RTN", *(f"{t} {lower}" for t in HOUR), "COV_STOP", ""]
    (tmp_path / "one.ocm").write_text("\n".join(lines))
    text = write(
        tmp_path / "one.oem", segment("A", HOUR, states, dict.fromkeys(HOUR, 1e6 * local))
    ).read_text()
    text = text.replace("00.000000\n1.0", "00.000000\nCOV_REF_FRAME = RTN\n1.0")
    (tmp_path / "one.oem").write_text(text)
    (tmp_path / "one.xml").write_text(ccsds_ndm.from_str(text).to_str("xml"))
    axes = brute_force.rtn_axes(states[20])
    for file in tmp_path.iterdir():
        (path,) = read_trajectories(file)
        assert path.states(ZERO + np.array([1234.5])) == pytest.approx(
            orbit(STATE, [1234.5]), abs=1e-3
        )
        assert axes.T @ covariance_at(path, ZERO + 1200, False)[0] @ axes == pytest.approx(
            1e6 * local, abs=1e-4
        )


@pytest.mark.parametrize("form", ["kvn", "xml"])
def test_the_command_writes_messages_that_read_back_and_names_stay_text(tmp_path, capsys, form):
    others, name = shutil.copytree(FLEET / "others", tmp_path / "others"), "=../<script>é[m]"
    text = (others / "fragment.oem").read_text().replace("EXAMPLE FRAGMENT", name)
    (others / "fragment.oem").write_text(text, encoding="utf-8")
    (others / "cut.oem").write_text(text[:-400], encoding="utf-8")
    (others / "old.oem").write_text(text.replace("2026-", "2025-"), encoding="utf-8")
    flags = [
        f"--out={tmp_path}/out",
        f"--cdm={form}",
        "--radius=10",
        "--relative-error=0.1",
        "--strict",
    ]
    assert main(["screen", str(FLEET / "ours.oem"), str(others), *flags]) == 3
    assert "Files NOT screened: 2" in capsys.readouterr().out
    cut, old, *rows = json.loads((tmp_path / "out/conjunctions.json").read_text())
    assert "cut short" in cut["error"] and "no time in common" in old["error"]
    assert [row["verdict"] for row in rows] == ["above", "below", "below"] and rows[0]["names"][
        1
    ] == name
    assert seconds(rows[0]["tca"]) == pytest.approx(8130.4, abs=1e-3)
    for row, file in zip(rows, sorted((tmp_path / "out/cdm").iterdir()), strict=True):
        back = lfp.collision_probability(file, relative_error=0.1)
        assert (back.estimate, back.radius, back.method) == (
            pytest.approx(row["estimate"], rel=1e-3),
            10,
            row["method"],
        )
        theirs = ccsds_ndm.from_file(str(file)).body.relative_metadata_data
        assert theirs.miss_distance == pytest.approx(row["miss_distance"])
    with (tmp_path / "out/conjunctions.csv").open(encoding="utf-8") as table:
        assert next(csv.DictReader(table))["object2"] == f"'{name}"
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<script>" not in page and ("<img" in page or form == "xml")


def test_a_box_is_in_our_axes_and_a_bad_covariance_keeps_its_row(tmp_path):
    files = pair_of_files(tmp_path, miss=(3000, 0, 0))
    assert not lfp.screen(*files, volume=[2000, 25_000, 25_000])
    lines = files[1].read_text().splitlines()
    rows = (f"-{line}" if "e" in line and " " not in line else line for line in lines)
    files[1].write_text("\n".join([*rows, ""]))
    (found,) = lfp.screen(*files, volume=[4000, 10, 10])
    assert found.method == "maximum" and "not positive definite" in found.notes[0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([FLEET / "ours.oem"], "only one object"),
        ([FLEET / "ours.oem", "nowhere"], "no file or folder"),
        ([EXAMPLE, FLEET / "others"], "no ephemeris"),
        ([FLEET, "--volume=1,2"], "volume must be"),
        ([FLEET / "others", "--radius=-1"], "radius"),
    ],
)
def test_bad_requests_are_refused(arguments, cause, capsys):
    assert main(["screen", *map(str, arguments)]) == 2
    assert cause in capsys.readouterr().err
