"""The files that providers serve give what the same numbers give in KVN."""

import csv
import io
import json

import numpy as np
import pytest
from message_texts import COVARIANCE, EXAMPLE, STATE, oem, opm

import lightning_fp as lfp
from lightning_fp.cli import main
from lightning_fp.space.messages.conjunction import read_conjunction
from lightning_fp.space.messages.syntax import kvn_lines


@pytest.fixture
def file(tmp_path):
    def written(text):
        (path := tmp_path / f"message{len([*tmp_path.iterdir()])}").write_text(text, "utf-8")
        return path

    return written


def same(message, other):
    assert (message.epoch, message.frame) == (other.epoch, other.frame)
    np.testing.assert_allclose(message.state, other.state, rtol=1e-13)
    np.testing.assert_allclose(message.covariance, other.covariance, rtol=1e-10)


def record(**changes):
    fields, owner = {}, ""
    for key, value, unit in kvn_lines(EXAMPLE.read_text()):
        owner = f"SAT{value[-1]}_" if key == "OBJECT" else owner
        fields |= {owner + key: value, f"{owner}{key}_UNIT": unit or None}
    return fields | changes


def table(rows, delimiter=","):
    writer = csv.DictWriter(text := io.StringIO(), rows[0], delimiter=delimiter)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize(
    "served",
    [
        json.dumps,
        lambda rows: json.dumps({"tracssCdms": rows}),
        lambda rows: json.dumps([{**rows[0], "SAT1_X": float(rows[0]["SAT1_X"])}]),
        table,
        lambda rows: "A title\n\n" + table(rows, ";"),
    ],
)
def test_a_cdm_as_json_or_csv(file, served):
    path = file(served([record(SAT1_HBR="4", SAT2_COMMENT_OPERATOR_HARD_BODY_RADIUS="3 [m]")]))
    for number in (1, 2):
        same(lfp.read_message(path, number), lfp.read_message(EXAMPLE, number))
    assert read_conjunction(path).radius()[0] == 7


def test_space_tracks_milliseconds_and_units_count(file):
    dated = record(TCA="2026-03-01 12:00:00", TCA_FRACTION="45")
    assert lfp.read_message(file(json.dumps(dated))).epoch == "2026-03-01T12:00:00.045000"
    with pytest.raises(lfp.InputError, match="X is tagged 'm'"):
        lfp.read_message(file(json.dumps(record(SAT1_X_UNIT="m"))))


def test_several_cdms_are_all_taken_or_one_is_chosen(file, capsys):
    text = EXAMPLE.read_text()
    path = file(text + text.replace("CT_T", "CT_Q", 1) + text.replace("EXAMPLE FRAGMENT", "THIRD"))
    assert lfp.read_message(path, 2, select=3).name == "THIRD"
    with pytest.raises(lfp.InputError, match="combines 3 messages: choose one with --select"):
        lfp.collision_probability(path)
    assert main(["collide", str(path), "--csv=-", "--relative-error=0.1"]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert sorted(row["file"][-2:] for row in rows) == ["#1", "#2", "#3"]
    assert [bool(row["error"]) for row in rows] == [False, False, True]


def words(values):
    return " ".join(f"{value:.15e}" for value in np.ravel(values))


LOWER = words(COVARIANCE[np.tril_indices(6)])


def ocm(keys="COV_REF_FRAME = EME2000", numbers=LOWER, more=""):
    return (
        "CCSDS_OCM_VERS = 3.0\nMETA_START\nOBJECT_NAME = PROBE\nEPOCH_TZERO = 2024-03-01T11:00:00\n"
        "META_STOP\nTRAJ_START\nTRAJ_REF_FRAME = EME2000\nTRAJ_UNITS = [km,km,km,km/s,km/s,km/s]\n"
        f"3600.0 {words(STATE)}\nTRAJ_STOP\nCOV_START\n{keys}\n"
        f"2024-03-01T12:00:00 {numbers}\nCOV_STOP\n{more}"
    )


@pytest.mark.parametrize(
    ("ordering", "numbers"),
    [
        ("LTM", LOWER),
        ("UTM", words(COVARIANCE[np.triu_indices(6)])),
        ("FULL", words(COVARIANCE)),
        ("LTMWCC", words(np.tril(COVARIANCE) + np.triu(np.full((6, 6), 0.5), 1))),
        ("UTMWCC", words(np.triu(COVARIANCE) + np.tril(np.full((6, 6), 0.5), -1))),
    ],
    ids=lambda value: value[:6],
)
def test_an_ocm_in_every_ordering_and_in_its_default_frame(file, ordering, numbers):
    message = lfp.read_message(file(ocm(f"COV_ORDERING = {ordering}", numbers)))
    same(message, lfp.read_message(file(opm(COV_REF_FRAME="TNW"))))


@pytest.mark.parametrize(
    "more",
    [
        "TRAJ_START\nTRAJ_TYPE = KEPLERIAN\n3600 7000 0.01 50 10 20 30\nTRAJ_STOP\n",
        "TRAJ_START\nCENTER_NAME = MOON\n3600 1 2 3 4 5 6\nTRAJ_STOP\n",
        "COV_START\nCOV_TYPE = CARTP\n3600 1 0 1 0 0 1\nCOV_STOP\n",
    ],
)
def test_an_ocms_section_of_no_use_is_named_and_stops_nothing(file, more):
    plain = lfp.read_message(file(ocm()))
    for text in (ocm(more=more), ocm().replace("TRAJ_START", more + "TRAJ_START")):
        with pytest.warns(UserWarning, match="section . is not used"):
            same(lfp.read_message(file(text)), plain)


def test_a_space_may_stand_for_the_t_of_a_date(file):
    for text in (ocm(), oem({"2024-03-01T12:00:00": STATE}, "2024-03-01T12:00:00")):
        spaced = text.replace("-01T1", "-01 1")
        same(lfp.read_message(file(spaced)), lfp.read_message(file(text)))


def test_an_ocm_in_xml(file):
    text = (
        "<ocm><body><segment><metadata><EPOCH_TZERO>2024-03-01T12:00:00</EPOCH_TZERO></metadata>"
        f"<data><traj><TRAJ_REF_FRAME>EME2000</TRAJ_REF_FRAME><trajLine>0 {words(STATE)}</trajLine>"
        f"</traj><cov><COV_REF_FRAME>EME2000</COV_REF_FRAME><covLine>0 {LOWER}</covLine></cov>"
        "</data></segment></body></ocm>"
    )
    same(lfp.read_message(file(text)), lfp.read_message(file(opm())))


def test_an_ocms_areas_and_manoeuvres_are_flown_or_refused(file):
    more = (
        "PHYS_START\nDRAG_CONST_AREA = 3 [m**2]\nDRAG_COEFF_NOM = 2\nWET_MASS = 200 [kg]\n"
        "PHYS_STOP\nMAN_START\nMAN_COMPOSITION = TIME_RELATIVE, DV_X, DV_Y, DV_Z, DV_MAG_SIGMA\n"
        "4000 0.001 0 0 2\nMAN_STOP\n"
    )
    message = lfp.read_message(file(ocm(more=more)))
    (burn,) = message.burns(500)
    assert message.ballistic_coefficient() == 0.03 and burn.time == pytest.approx(400)
    assert (burn.delta_v, burn.frame, burn.size_error) == ([1, 0, 0], "TNW", 0.02)
    message = lfp.read_message(file(ocm(more=more.replace("DV_", "THR_"))))
    assert message.burns(300) == []
    with pytest.raises(lfp.InputError, match="give it with --burn"):
        message.burns(500)


STARLINK = (
    "created:2024-03-01 12:10:00 UTC\nephemeris_start:2024-03-01 12:00:00 UTC "
    "ephemeris_stop:2024-03-01 12:00:00 UTC step_size:60\nephemeris_source:blend\nUVW\n"
    f"2024061120000.000 {words(STATE)}\n{LOWER}\n"
)


def test_starlinks_ephemeris(file):
    same(lfp.read_message(file(STARLINK)), lfp.read_message(file(opm(COV_REF_FRAME="RTN"))))


TLE = (
    "PROBE\n1 99999U 25999A   24061.50000000  .00000000  00000-0  00000-0 0  9990\n"
    "2 99999  51.6000 100.0000 0001000  10.0000  20.0000 15.50000000    10\n"
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TLE, "it is a TLE.*so is a covariance"),
        ("CCSDS_OMM_VERS = 2.0\nMEAN_MOTION = 15.5\n", "it is an OMM"),
        ('[{"MEAN_MOTION": 15.5}, {"MEAN_MOTION": 15.1}]', "it is an OMM"),
        ("OBJECT_NAME,MEAN_MOTION,ECCENTRICITY\nA,15.5,0\n", "it is an OMM"),
        ("stk.v.12.0\nBEGIN Ephemeris\n", "STK ephemeris.*no covariance"),
        ('[{"TCA": "2026-01-01", "SAT_1_ID": "1"}]', "cdm_public"),
        (json.dumps([record()])[:-40], "cut short"),
        (table([record()]).rsplit(",", 3)[0], "cells under"),
        (STARLINK[:-30], "cut short"),
        (STARLINK.replace("stop:2024-03-01", "stop:2024-03-04"), "cut short"),
        (STARLINK.replace("UVW\n", ""), "covariance's frame"),
        (ocm()[:-9], "cut short"),
        (ocm("COV_TYPE = EQUINOCTIAL"), "CARTPV"),
        (ocm("COV_FRAME = RTN"), "no key"),
        (ocm().replace("km,km,km,", "m,m,m,"), "TRAJ_UNITS"),
    ],
    ids=lambda value: value[:12],
)
def test_other_and_broken_files_are_named(file, text, cause):
    with pytest.raises(lfp.InputError, match=cause):
        lfp.read_message(file(text))
