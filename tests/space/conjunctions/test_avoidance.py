"""Collisions under real forces and after burns, against brute force."""

import json

import brute_force
import library_orbits
import newton
import numpy as np
import pytest
from message_texts import opm

import lightning_fp as lfp
from lightning_fp.cli import main

UTC, MEETING = "2024-03-01T12:00:00", 1500.0
FIRST = np.array([4.85e6, 3.1e6, 3.35e6, -4930.0, 5660.0, 1900.0])
SECOND = np.array([*FIRST[:3] + 10.0, 1110.0, -6380.0, 4290.0])
SPREAD = np.array([15.0] * 3 + [0.01] * 3)


def share_within(first, second, radius):
    """Of all pairs, on straight lines, with the standard error that sharing paths gives."""
    offset, speed = np.split(second[None] - first[:, None], 2, -1)
    hits = np.linalg.norm(np.cross(offset, speed), axis=-1) < radius * np.linalg.norm(
        speed, axis=-1
    )
    return hits.mean(), np.hypot(hits.mean(0).std(), hits.mean(1).std()) / len(hits) ** 0.5


def test_two_objects_under_the_full_model_with_uncertain_drag_agree_with_brute_force(tmp_path):
    starts, random = (
        library_orbits.flown(UTC, [FIRST, SECOND], (MEETING, 0), 0.1, 0.03, 8),
        np.random.default_rng(1),
    )
    for name, start in zip("ab", starts, strict=True):
        (tmp_path / name).write_text(opm(start / 1e3, np.diag(SPREAD**2) / 1e6, REF_FRAME="GCRF"))
    x = random.normal(starts.repeat(300, 0), SPREAD)
    ends = library_orbits.flown(
        UTC, x, (0, MEETING), 0.1 * random.normal(1, 0.3, 600), 0.03, 8, rtol=1e-9
    )
    value, error = share_within(ends[:300], ends[300:], 50.0)
    asked = {"radius": 50.0, "duration": 1800, "relative_error": 0.03}
    model = {
        "ballistic_coefficient": 0.1,
        "radiation_coefficient": 0.03,
        "degree": 8,
        "density_error": 0.3,
    }
    full = lfp.collision_probability(
        tmp_path / "a", tmp_path / "b", forces="full", **asked, **model
    )
    plain = lfp.collision_probability(tmp_path / "a", tmp_path / "b", **asked)
    assert full.reached and abs(full.estimate - value) < 3 * error < abs(plain.estimate - value)


@pytest.fixture
def cdm(tmp_path):
    (path := tmp_path / "event.cdm").write_text(
        brute_force.cdm([FIRST, SECOND], [np.diag(SPREAD**2)] * 2)
    )
    return path


def test_an_avoidance_burn_with_its_error_agrees_with_brute_force(cdm):
    random, lead, size = np.random.default_rng(2), 2700.0, 2000
    before = newton.flown(FIRST[None], [-lead])[-1].repeat(size, 0)
    changes = random.normal(
        [0, 0.006, 0], 0.006 * np.array([np.radians(10), 0.25, np.radians(10)]), (size, 3)
    )
    before[:, 3:] += library_orbits.from_rtn(before, changes)
    first = random.normal(newton.flown(before, [lead])[-1], SPREAD)
    value, error = share_within(first, random.normal(SECOND, SPREAD, (size, 6)), 20.0)
    found = lfp.collision_probability(cdm, burns="-45min,0,0.006,0", burn_error=[0.25, 10])
    assert (
        abs(found.estimate - value)
        < 3 * error
        < abs(lfp.collision_probability(cdm).estimate - value) / 3
    )
    assert "taken to stay as they are" in " ".join(found.notes)


def test_a_sweep_finds_a_burn_that_will_do_and_hardly_a_smaller_one(cdm, tmp_path, capsys):
    flags = ["--sweep-times", "-135min,-45min", "--sweep-sizes", "-0.05,-0.01,0.002,0.01,0.05"]
    assert main(["collide", str(cdm), *flags, "--out", str(tmp_path / "map")]) == 0
    found = json.loads((tmp_path / "map/avoidance.json").read_text())
    burn = lfp.Burn(**found["smallest"])
    assert np.shape(found["uppers"]) == (2, 5) and found["after"]["upper"] < 1e-4
    assert "The smallest burn" in capsys.readouterr().out
    assert "skipped" not in (tmp_path / "map/report.html").read_text()
    for time in found["times"]:
        for sign in (-1, 1):
            less = lfp.Burn(time, [0, sign * 0.9 * burn.size, 0])
            assert (
                lfp.collision_probability(cdm, burns=less, relative_error=0.05).verdict != "below"
            )


def test_a_burn_after_closest_approach_is_refused(cdm):
    with pytest.raises(lfp.InputError, match="must end before closest approach"):
        lfp.collision_probability(cdm, burns="3h,0,0.1,0")
