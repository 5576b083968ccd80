import re

import ccsds_ndm
import numpy as np
import pytest
from message_texts import COVARIANCE, EXAMPLE, STATE, oem, opm

import lightning_fp as lfp
from lightning_fp.cli import main
from lightning_fp.space.messages.ephemeris import Ephemeris
from lightning_fp.space.messages.epochs import Epoch
from lightning_fp.space.messages.request import read_request

NOON = "2024-03-01T12:00:00"
TEXTS = {"opm": opm(), "cdm": EXAMPLE.read_text(), "oem": oem({NOON: STATE}, NOON)}
# Vallado's example in "Fundamentals of Astrodynamics and Applications", in km and km/s.
VALLADO_EPOCH = "2004-04-06T07:51:28.386009"
VALLADO = {
    "GCRF": [5102.508958, 6123.011401, 6378.136928, -4.743220157, 0.790536497, 5.533755727],
    "ITRF2014": [-1033.479383, 7901.2952754, 6380.3565958, -3.22563652, -2.87245145, 5.531924446],
    "TDR": [-1033.4750313, 7901.3055856, 6380.3445328, -3.225632747, -2.872442511, 5.531931288],
    "TEME": [5094.1801621, 6127.6446595, 6380.3445327, -4.746131487, 0.785818041, 5.531931288],
    "TOD": [5094.516203, 6127.3652784, 6380.3445327, -4.746088385, 0.786078324, 5.531931288],
}


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "message").write_bytes(text.encode(encoding))
        return tmp_path / "message"

    return save


def in_xml(text):
    return ccsds_ndm.from_str(text).to_str("xml")


def essence(message):
    return message.epoch, message.frame, message.state.tolist(), message.covariance.tolist()


@pytest.mark.parametrize("kind", TEXTS)
def test_files_as_people_save_them_read_alike(kind, saved):
    text = TEXTS[kind]
    clean = essence(lfp.read_message(saved(text)))
    for changed, encoding in [
        (text.replace("\n", "\r\n"), "utf-8-sig"),
        (text.replace("\n", "\r"), "utf-16"),
        ("\n\n" + text.lower().replace("\n", " \n\n\t"), "utf-16-be"),
        (re.sub(r"\[.*\]", "", text).replace("2024-03-01", "2024-061"), "utf-8"),
        (
            text.replace("ORIGINATOR", "COMMENT 28.5° = é\nOBS_USED = NaN [x]\nORIGINATOR"),
            "latin-1",
        ),
        (in_xml(text), "utf-8"),
        ("\n" + in_xml(text).upper(), "utf-16"),
        (re.sub(r"<(opm|cdm|oem) ", r'<\1 xmlns="urn:ccsds" ', in_xml(text)), "utf-8"),
    ]:
        assert essence(lfp.read_message(saved(changed, encoding))) == clean


def test_an_opm_and_an_oem_are_read_in_si_units(saved):
    for kind in ("opm", "oem"):
        message = lfp.read_message(saved(TEXTS[kind]))
        np.testing.assert_allclose(message.state, 1e3 * STATE, rtol=1e-15)
        np.testing.assert_allclose(message.covariance, 1e6 * COVARIANCE, rtol=1e-14)


def test_a_cdms_covariance_turns_from_rtn_block_by_block():
    message = lfp.read_message(EXAMPLE, 2)
    theirs = ccsds_ndm.from_file(str(EXAMPLE)).body.segments[1].data.covariance_matrix
    position, velocity = np.split(message.state, 2)
    radial = position / np.linalg.norm(position)
    along = velocity - radial * (radial @ velocity)
    along /= np.linalg.norm(along)
    assert message.name == "EXAMPLE FRAGMENT"
    assert radial @ message.covariance[:3, :3] @ along == pytest.approx(theirs.ct_r)
    assert radial @ message.covariance[3:, :3] @ along == pytest.approx(theirs.crdot_t)


def test_local_axes_point_where_the_standard_says(saved):
    state = [7000, 0, 0, 0.6 * 7, 0.8 * 7, 0]
    axes = {
        "RSW": np.eye(3),
        "UVW": np.eye(3),
        "TNW": np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]),
    }
    for name, rows in axes.items():
        turn = np.kron(np.eye(2), rows)
        message = lfp.read_message(saved(opm(state, COV_REF_FRAME=name)))
        np.testing.assert_allclose(message.covariance, 1e6 * turn.T @ COVARIANCE @ turn, atol=1e-9)


@pytest.mark.parametrize(
    ("frame", "metres"), [("ITRF2014", 0.3), ("TDR", 0.3), ("TEME", 0.01), ("TOD", 2)]
)
def test_frames_agree_with_a_textbook(frame, metres, saved):
    message = lfp.read_message(saved(opm(VALLADO[frame], REF_FRAME=frame, EPOCH=VALLADO_EPOCH)))
    # The frame bias, in mas, as in the IERS Conventions.
    xi, eta, alpha = np.radians(np.array([-16.617, -6.819, -14.6]) / 3.6e6)
    bias = np.array([[1, alpha, -xi], [-alpha, 1, -eta], [xi, eta, 1]])
    gaps = message.state.reshape(2, 3) - 1e3 * np.reshape(VALLADO["GCRF"], (2, 3)) @ bias.T
    assert message.frame == "EME2000"
    assert (np.abs(gaps).max(1) < [metres, metres / 1e3]).all()


def test_gcrf_is_kept_and_an_itrf_covariance_moves_as_its_states_do(saved):
    kept = lfp.read_message(saved(opm(REF_FRAME="GCRF")))
    assert kept.frame == "GCRF" and kept.state.tolist() == (1e3 * STATE).tolist()
    centre = lfp.read_message(saved(opm(REF_FRAME="ITRF")))
    moves = [
        lfp.read_message(saved(opm(STATE + column, REF_FRAME="ITRF"))).state - centre.state
        for column in np.linalg.cholesky(COVARIANCE).T
    ]
    np.testing.assert_allclose(centre.covariance, np.transpose(moves) @ moves, rtol=1e-6)


def test_time_systems_and_leap_seconds():
    utc = Epoch.parse(VALLADO_EPOCH, "UTC")
    for system, clock in {
        "TAI": "52:00.386009",
        "TT": "52:32.570009",
        "GPS": "51:41.386009",
    }.items():
        assert abs(Epoch.parse(f"2004-097T07:{clock}Z", system).seconds_after(utc)) < 1e-7
    for system, clock in {"UT1": "51:27.946047", "TDB": "52:32.571665"}.items():
        assert abs(Epoch.parse(f"2004-097T07:{clock}", system).seconds_after(utc)) < 1e-3
    assert Epoch.parse("2016-12-31T23:59:59", "UTC").texts("UTC", [1, 2]) == [
        "2016-12-31T23:59:60.000000",
        "2017-01-01T00:00:00.000000",
    ]


def test_an_oems_state_is_interpolated_only_where_that_is_accurate(saved):
    def circling(seconds):
        cos, sin = np.cos(seconds / 1e3), np.sin(seconds / 1e3)
        return 7 * np.array([1e3 * cos, 1e3 * sin, 0, -sin, cos, 0])

    def text(minutes):
        states = {f"2024-03-01T12:{m:02}:00": circling(60 * m) for m in minutes}
        return oem(states, "2024-03-01T12:05:30")

    found = lfp.read_message(saved(text(range(12)))).state
    np.testing.assert_allclose(found, 1e3 * circling(330), atol=1e-4)
    with pytest.raises(lfp.InputError, match="no state at the epoch"):
        lfp.read_message(saved(text(range(0, 60, 15))))


def correlated(correlation):
    matrix = np.eye(6)
    matrix[0, 1] = matrix[1, 0] = correlation
    return matrix * np.outer(*[[0.123, 0.456, 0.1, 1e-4, 1e-4, 1e-4]] * 2)


def test_rounding_is_repaired_and_a_real_flaw_only_on_request(saved):
    for excess, digits in [(1e-8, 15), (4e-4, 3)]:
        with pytest.warns(lfp.CovarianceWarning, match="through rounding.* no entry by more than"):
            message = lfp.read_message(saved(opm(STATE, correlated(1 + excess), digits)))
        assert np.linalg.eigvalsh(message.covariance).min() > 0
        np.testing.assert_allclose(message.covariance, 1e6 * correlated(1), 4 * excess, 1e-9)
    path = saved(opm(STATE, correlated(1 + 4e-4)))
    with pytest.raises(lfp.InputError, match=r"not through rounding.* -0\.0004"):
        lfp.read_message(path)
    with pytest.warns(lfp.CovarianceWarning, match="repaired"):
        assert np.linalg.eigvalsh(lfp.read_message(path, 1, True).covariance).min() > 0


def test_forces_come_from_flags_or_from_the_message(saved):
    plain = read_request(EXAMPLE, "1.5 h", 2, "J2")
    assert (plain.horizon, plain.oblate, plain.ballistic_coefficient) == (5400, True, None)
    assert read_request(EXAMPLE, 60, 2, "two-body,drag").ballistic_coefficient == 0.15
    assert read_request(EXAMPLE, 60, thrust=-1e-6).thrust == -1e-6
    path = saved(opm(MASS="100 [kg]", DRAG_AREA=2, DRAG_COEFF=2.5))
    assert read_request(path, "3d", forces=["j2", "drag"]).ballistic_coefficient == 0.05


def burn(ignition, seconds):
    return f"MAN_EPOCH_IGNITION = 2024-03-01T{ignition}\nMAN_DURATION = {seconds} [s]\n"


def test_manoeuvres_outside_the_horizon_do_no_harm(saved):
    path = saved(opm(more=burn("11:00:00", 600) + burn("13:00:01", 0)))
    assert read_request(path, "1h").horizon == 3600


def segment(states, epoch=None):
    """A further one for an OEM, with a covariance only if it has an epoch."""
    text = "META_START" + oem(states, epoch).split("META_START")[1]
    return text if epoch else text.split("COVARIANCE_START")[0]


def minutes(*numbers, burn=0.0):
    """Two-body states at minutes past noon. The last is faster by `burn` km/s."""
    rate, states = (398600.4418 / 7000**3) ** 0.5, {}
    for minute in numbers:
        cos, sin = np.cos(60 * minute * rate), np.sin(60 * minute * rate)
        speed = 7000 * rate + burn * (minute == numbers[-1])
        states[f"2024-03-01T12:{minute:02}:00"] = [
            7e3 * cos,
            0,
            7e3 * sin,
            -speed * sin,
            0,
            speed * cos,
        ]
    return states


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (oem(minutes(0, 1, 2), NOON) + segment(minutes(5, 6)), "may manoeuvre.*a new segment"),
        (oem(minutes(0, 1, 2, burn=1e-3), NOON), "may manoeuvre.*burn of 1 m/s"),
        (TEXTS["cdm"].replace("CALCULATED", "DEFAULT"), "placeholder"),
        (opm(CZ_DOT_Z_DOT=None, CZ_DOT_Y_DOT=1e-10, more="CZ_DOT_Z_DOT = 5e-9"), "cut short"),
    ],
)
def test_a_doubt_is_said_and_kept(text, doubt, saved):
    with pytest.warns(UserWarning, match=doubt):
        assert re.search(doubt, *read_request(saved(text), "1h").ephemeris.notes)


@pytest.mark.filterwarnings("error")
def test_sound_files_raise_no_doubt(saved):
    joined = oem(minutes(0, 1, 2), NOON) + segment(minutes(2, 3, 4))
    late_burn = joined + segment(minutes(4, burn=1e-3))
    for text, span in [(joined, "1h"), (late_burn, "3min"), (opm().strip(), "1h")]:
        assert not read_request(saved(text), span).ephemeris.notes


def test_an_oem_starts_at_its_first_useable_covariance_that_is_not_zero(saved):
    states, later = minutes(0, 1, 2), "2024-03-01T12:01:00"
    head, own = oem(states, later).split("COVARIANCE_START")
    zeros = "\n".join(" ".join("0" * size) for size in range(1, 7))
    padding = own.replace(later, NOON).removesuffix("COVARIANCE_STOP\n")
    head_with_span = head.replace("META_STOP", f"USEABLE_START_TIME = {later}\nMETA_STOP")
    padded = lfp.read_message(saved(f"{head_with_span}COVARIANCE_START{padding}{own}"))
    with pytest.warns(lfp.CovarianceWarning, match="zero until"):
        empty = lfp.read_message(saved(f"{head}COVARIANCE_START\nEPOCH = {NOON}\n{zeros}{own}"))
    for message in (padded, empty):
        assert message.epoch.startswith(later)
        np.testing.assert_allclose(message.state, 1e3 * np.array(states[later]))


def test_an_oem_of_two_objects_keeps_them_apart(saved):
    other = segment({NOON: -STATE}, NOON).replace("PROBE", "OTHER").replace("999A", "999B")
    for number, name, sign in [(1, "PROBE", 1), (2, "OTHER", -1)]:
        with pytest.warns(lfp.ModelWarning, match=f"holds 2 objects.*{name}"):
            message = read_request(saved(TEXTS["oem"] + other), "1h", number).message
        np.testing.assert_allclose(message.state, sign * 1e3 * STATE)


def test_states_with_few_digits_are_interpolated_as_well_as_those_allow(saved):
    rounded = {when: [f"{x:.6f}" for x in state] for when, state in minutes(*range(12)).items()}
    found = lfp.read_message(saved(oem(rounded, "2024-03-01T12:00:20"))).state
    angle = 20 * (398600.4418 / 7000**3) ** 0.5
    np.testing.assert_allclose(
        found[:3], 7e6 * np.array([np.cos(angle), 0, np.sin(angle)]), atol=0.01
    )


def test_in_rotating_axes_a_lead_along_a_circle_has_no_velocity(saved):
    lead = np.diag([1e-12, 1, 1e-12, 1e-18, 1e-18, 1e-18])
    for frame in ("RSW_ROTATING", "TNW_ROTATING"):
        order = [1, 0, 2, 4, 3, 5] if frame[0] == "T" else range(6)
        text = opm(minutes(0)[NOON], lead[order][:, order], COV_REF_FRAME=frame)
        covariance = lfp.read_message(saved(text)).covariance
        assert covariance[3, 2] / covariance[2, 2] == pytest.approx(
            -((398600.4418 / 7000**3) ** 0.5)
        )


LAUGHS = '<!DOCTYPE opm [<!ENTITY a "ha"><!ENTITY b "&a;&a;">]><opm>&b;</opm>'
FLAWS = [
    (opm(covariance=None), [], "no covariance"),
    (opm(covariance=0 * COVARIANCE), [], "no covariance"),
    (opm(CZ_Y=None), [], "CZ_Y is missing"),
    (opm(CZ_Z=-1), [], "CZ_Z is -1"),
    (opm(X="NaN"), [], "X must be a number"),
    (opm(X="1e306"), [], "too large"),
    (opm(X="5200000 [m]"), [], "X is tagged 'm'"),
    (opm(more="Y = 1"), [], "Y is given twice"),
    (opm(CENTER_NAME="MOON"), [], "central body is 'MOON'"),
    (opm(REF_FRAME="MCI"), [], "frame 'MCI'"),
    (opm(COV_REF_FRAME="LVLH"), [], "frame 'LVLH'"),
    (opm(TIME_SYSTEM="GMST"), [], "time system 'GMST'"),
    (opm(EPOCH="2023-366T00:00:00"), [], "is not a date"),
    (opm(EPOCH="2023-01-01T23:59:61"), [], "is not a date"),
    (opm(REF_FRAME="ITRF", EPOCH="2150-001T00:00:00"), [], "orientation is known only"),
    (opm(more=burn("12:30:00", 0)), [], "manoeuvre at .* MAN_DV_1 is missing"),
    (opm(more=burn("11:59:00", 90)), [], "manoeuvre"),
    (opm([7000, 0, 0, 0, 11, 0]), [], "escapes"),
    (opm([6400, 0, 0, 0, 7.9, 0]), [], "re-entered"),
    (opm([7000, 0, 0, 0, 7, 0]), [], "re-enters"),
    (opm([6520, 0, 0, 0, 7.82, 0]), ["--ballistic-coefficient=0.5"], "re-enters"),
    (opm(), ["--thrust", "3"], "escapes"),
    (opm(covariance=1e8 * COVARIANCE), [], "too wide"),
    (opm().replace("OPM", "OMM"), [], "it is an OMM"),
    ("", [], "no CCSDS message"),
    (LAUGHS, [], "XML entities"),
    ("<opm><body>", [], "not well formed"),
    (" " * (2**25 + 1), [], "larger than the limit"),
    (
        opm(more=burn("12:30:00", 0).replace("IGNITION", "START")),
        [],
        "MAN_EPOCH_IGNITION is missing",
    ),
    (
        opm(more=burn("11:00:00", 0) + burn("12:30:00", 0).replace("IGNITION", "START")),
        [],
        "has MAN_DURATION, but MAN_EPOCH_IGNITION",
    ),
    (opm(more="COV_FRAME = RTN\n"), [], "COV_FRAME is no key"),
    (opm(more="COV_REF_FRAME RTN\n"), [], "COV_REF_FRAME has no ="),
    (opm()[:-2], [], "cut short: it ends in CZ_DOT_Z_DOT"),
    (opm()[:-7], [], "seems cut short"),
    (opm(more="MA"), [], "it is cut short"),
    (opm() + opm(), [], "combines 2 messages"),
    (TEXTS["oem"].split("\nCOVARIANCE_STOP")[0][:-1], [], "has no COVARIANCE_STOP"),
    (TEXTS["oem"].replace("\nEPOCH", "\nCOV_REF_FRAME = RTN\nEPOCH"), [], "out of place: each"),
    (TEXTS["oem"].replace("COVARIANCE_STOP", "COV_REF_FRAME = RTN\nCOVARIANCE_STOP"), [], "place"),
    (TEXTS["oem"].replace("META_STOP", "COV_REF_FRAME = RTN\nMETA_STOP"), [], "belongs with"),
    (TEXTS["oem"] + segment({NOON: STATE + 1e-5 * np.eye(6)[4]}), [], "jumps by 0.01 m/s"),
    (re.sub(r"(C.DOT_\w+) *=.*", r"\1 = 0", TEXTS["cdm"]), [], "no velocity covariance"),
    (opm(), ["--object=2"], "no object 2"),
    (opm(), ["--forces=j2,venus"], "force 'venus'"),
    (opm(), ["--forces=drag"], "drag needs --ballistic-coefficient"),
    (opm(), ["--forces=j2", "--thrust", "-1e-5"], "not among the forces"),
    (opm(), ["--noise=1,2"], "one or three"),
    (opm(), ["--noise=1"], "noise must be at most"),
    (opm(), ["--duration=soon"], "duration must be"),
    (opm(), ["--duration=31d"], "30 days"),
    (opm(), ["--step=0.01"], "too short"),
]


@pytest.mark.parametrize(("text", "flags", "cause"), FLAWS, ids=[flaw[2] for flaw in FLAWS])
def test_a_flaw_is_named_and_nothing_is_written(text, flags, cause, saved, tmp_path, capsys):
    out = tmp_path / "run"
    assert main(["propagate", str(saved(text)), "--duration=1h", f"--out={out}", *flags]) == 2
    assert re.search(cause, capsys.readouterr().err) and not out.exists()


def test_a_name_cannot_add_to_an_oem():
    ephemeris = Ephemeris(NOON, name="Sát\nREF_FRAME = MCI", step=60.0)
    times, notes = ephemeris.times(90), ["a\nMETA_START"]
    text = ephemeris.text(
        [(times, np.tile(STATE, (3, 1)), np.tile(COVARIANCE, (3, 1, 1)), 0.0)], notes
    )
    (segment,) = ccsds_ndm.from_str(text).segments
    assert (segment.metadata.ref_frame, segment.metadata.object_name[:3]) == ("EME2000", "Sat")
    assert segment.data.state_vector_epochs[-1] == "2024-03-01T12:01:30.000000"
