"""Sizes and other values as each originator writes them, and what is said of the rest."""

import csv
import io
import json
import re

import brute_force
import erfa
import numpy as np
import pytest
from message_texts import opm

import lightning_fp as lfp
from lightning_fp.cli import main
from lightning_fp.space.messages import leap_seconds
from lightning_fp.space.messages.conjunction import read_conjunction
from lightning_fp.space.messages.epochs import Epoch
from lightning_fp.space.messages.request import read_request

PAIR = brute_force.encounter(12000, np.array([60, 100, 0]), [10, 20], 3000)
AREAS = [f"AREA_PC = {np.pi * radius**2} [m**2]" for radius in (3, 4)]


def fields(text):
    """The object's number, or 0 in the header, then the key, the value and the unit."""
    owner = 0
    for line in filter(None, text.splitlines()):
        owner += line.startswith("OBJECT =")
        if line.startswith("COMMENT"):
            yield owner, "COMMENT", line[8:], ""
        else:
            yield owner, *re.fullmatch(r"(\w+) = (.*?)(?: \[(.*)\])?", line).groups("")


def as_xml(text):
    parts = ["", "", ""]
    for owner, key, value, unit in fields(text):
        parts[owner] += f"<{key}" + f' units="{unit}"' * bool(unit) + f">{value}</{key}>"
    return "<cdm>{}<body><segment>{}</segment><segment>{}</segment></body></cdm>".format(*parts)


def as_record(text):
    record = {}
    for owner, key, value, unit in fields(text):
        if key == "COMMENT":
            key += "_" + re.split("[=:]", value)[0].strip().upper().replace(" ", "_")
        key = f"SAT{owner}_{key}" if owner else key
        record |= {key: value} | ({f"{key}_UNIT": unit} if unit else {})
    return record


def as_csv(text):
    csv.writer(table := io.StringIO()).writerows(zip(*as_record(text).items(), strict=True))
    return table.getvalue()


FORMS = {
    "KVN": str,
    "XML": as_xml,
    "JSON": lambda text: json.dumps([as_record(text)]),
    "CSV": as_csv,
}


@pytest.fixture
def written(tmp_path):
    def written(header="", first="", second="", form=str, **changes):
        more = [f"{first}\n{AREAS[0]}", f"{second}\n{AREAS[1]}"]
        text = form(brute_force.cdm(*PAIR, header, more, **changes))
        (tmp_path / "event.cdm").write_text(text, "utf-8")
        return tmp_path / "event.cdm"

    return written


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("header", "first", "second", "radius", "source"),
    [
        ("", "", "", 7, r"object 1's AREA_PC \(3 m\) and object 2's AREA_PC \(4 m\)"),
        ("COMMENT HBR = 0.02 [km]", "HBR = 1", "HBR = 1", 20, "the message's COMMENT HBR"),
        ("COMMENT EFFECTIVE_HBR = 12 [m] as agreed", "HBR = 1", "", 12, "EFFECTIVE_HBR"),
        ("", "COMMENT Effective HBR = 12 m", "", 12, "Effective.HBR"),
        ("", "HBR = 15 [m]", "HBR = 0.005 [km]", 20, r"1's HBR \(15 m\).*2's HBR \(5 m\)"),
        ("", "COMMENT HBR = 1 [m]", "", 5, r"1's COMMENT HBR.*2's AREA_PC"),
        ("", "", "COMMENT HBR: 1", 4, r"1's AREA_PC.*2's COMMENT HBR"),
        ("COMMENT Operator Hard Body Radius = 9", "", "", 13, r"1's COMMENT Op.*2's AREA_PC"),
        (
            "",
            "COMMENT Exclusion Volume Radius = 5.0 [m]\nCOMMENT Operator Hard Body Radius = 9 [m]",
            "COMMENT EXCLUSION_VOLUME_RADIUS = 1 [m]\nCOMMENT Operator Hard Body Radius = 0.00 [m]",
            10,
            r"1's COMMENT Operator.*2's COMMENT Exclusion",
        ),
        ("COMMENT HBR = NaN [m]", "", "", 7, "AREA_PC"),
    ],
)
def test_every_way_to_state_a_size(written, form, header, first, second, radius, source):
    found = read_conjunction(written(header, first, second, FORMS[form])).radius()
    assert found.metres == pytest.approx(radius) and re.search(source, found.source, re.IGNORECASE)


@pytest.mark.parametrize("name", ["HBR", "Exclusion Volume Radius"])
def test_a_comment_before_an_objects_first_line_is_that_objects(written, name):
    def led(text):
        return re.sub(r"OBJECT = OBJECT(\d)", rf"COMMENT {name} = 1\1 [m]\n\g<0>", text)

    assert read_conjunction(written(form=led)).radius().metres == 11 + 12


@pytest.mark.parametrize(
    "first", ["", "HBR = 8", "HBR = -1", "HBR = 3 [ft]", "COMMENT HBR = 3\nCOMMENT HBR = 4"]
)
def test_without_a_size_for_each_object_the_radius_is_asked_for(written, first):
    path = written("", first, form=lambda text: text.replace(AREAS[1], "AREA_PC = NaN"))
    with pytest.raises(lfp.InputError, match="--radius"):
        lfp.collision_probability(path)
    assert lfp.collision_probability(path, radius=9).radius_source == "the argument"


@pytest.mark.parametrize("form", FORMS)
def test_version_2s_keywords_act_as_the_comments_do(written, form):
    keywords = (
        "DENSITY_FORECAST_UNCERTAINTY = 0.2\nDCP_SENSITIVITY_VECTOR_POSITION = -0.01 0.9 0 [km]\n"
        "DCP_SENSITIVITY_VECTOR_VELOCITY = -0.97 0.005 0 [m/s]"
    )
    comments = (
        "COMMENT DCP Density Forecast Uncertainty = 0.2\n"
        "COMMENT DCP Sensitivity Vector RTN Pos = -10 900 0 [m]\n"
        "COMMENT DCP Sensitivity Vector RTN Vel = -0.97 0.005 0 [m/sec]"
    )
    shifts = read_conjunction(written("", keywords, comments, FORMS[form])).atmosphere()
    true = [0.2 * brute_force.rtn_axes(x) @ [-10, 900, 0, -0.97, 0.005, 0] for x in PAIR[0]]
    np.testing.assert_allclose(shifts, true)


def test_what_could_change_the_answer_is_named_as_unused(written):
    first = "COMMENT Covariance Scale Factor = 2.5\nTHRUST_ACCELERATION = 1e-4\nCOMMENT My HBR = 30"
    result = lfp.collision_probability(written("COMMENT HBR = 2", first, MISS_DISTANCE="900 [m]"))
    for words in ("Scale Factor = 2.5 is not used", "My HBR = 30", "MISS_DISTANCE = 900"):
        assert any(words in note for note in result.notes)
    assert result.unused[0].startswith("a larger radius, 7 m") and result.unused[1:] == ["thrust"]
    plain = lfp.collision_probability(written("", "COMMENT Covariance Scale Factor = 1.000"))
    assert plain.notes == plain.unused == []


def test_an_originator_who_disagrees_comes_first_with_the_radius_that_explains_it(written, capsys):
    theirs = lfp.collision_probability(written()).probability_2d
    path = written("COMMENT HBR = 0.7", COLLISION_PROBABILITY=theirs)
    with pytest.warns(lfp.ModelWarning, match="radius of 7 m in place of 0.7 m.*AREA_PC"):
        result = lfp.collision_probability(path, threshold=0.5)
    assert result.notes[0] == result.disagreement and "ten times more" in result.disagreement
    assert main(["collide", str(path)]) == 0
    assert capsys.readouterr().out.startswith("The message DISAGREES")
    close = written(COLLISION_PROBABILITY=theirs * 4 / np.pi)
    assert lfp.collision_probability(close, threshold=0.5).disagreement is None
    assert main(["collide", str(close.parent), f"--threshold={1.1 * theirs}"]) == 0
    heading, row = capsys.readouterr().out.splitlines()
    assert row[heading.index("Message's P") :].split()[1] == "DISAGREES"


def test_a_date_past_the_leap_seconds_is_named_and_a_newer_table_is_used(tmp_path, monkeypatch):
    year = leap_seconds.load_leap_seconds().year + 2
    (path := tmp_path / "late.opm").write_text(opm(EPOCH=f"{year}-06-30T23:00:00"))
    with pytest.warns(lfp.ModelWarning, match="Leap seconds are known only"):
        lfp.read_message(path)
    last, table = erfa.leap_seconds.get()[-1], erfa.leap_seconds.get()
    rows = f"# File expires on 28 December {year}\n 0.0 1 7 {year} {last['tai_utc'] + 1}\n"
    (newer := tmp_path / "Leap_Second.dat").write_text(rows)
    monkeypatch.setenv(leap_seconds.TABLE_VARIABLE, str(newer))
    try:
        start = (message := lfp.read_message(path)).start
        assert message.notes == []
        after = Epoch.parse(f"{year}-07-01T00:00:00", "UTC")
        assert after.seconds_after(start) == pytest.approx(3601)
        path.write_text(opm(EPOCH=f"{year}-12-28T23:00:00"))
        with pytest.warns(lfp.ModelWarning, match=f"{year}-12-29 is later"):
            read_request(path, "2h")
    finally:
        erfa.leap_seconds.set(table)
    assert main(["collide", str(path), f"--leap-seconds={path}"]) == 2
