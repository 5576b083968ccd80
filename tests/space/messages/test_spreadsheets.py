"""A CDM in CSV, as the spreadsheets of several countries save it."""

import csv
import re
import warnings

import numpy as np
import pytest
from message_texts import EXAMPLE

import lightning_fp as lfp
from lightning_fp.space.messages.conjunction import read_conjunction
from lightning_fp.space.messages.lost_digits import half_units

TEXT = EXAMPLE.read_text(encoding="utf-8")
NUMBER = re.compile(r"-?\d+\.\d+(e[+-]\d+)?")


def example_cells():
    cells, owner = {"HBR": "20.5"}, 0
    for key, value in re.findall(r"(?m)^(\w+) *= (.*?)(?: \[.*)?$", TEXT):
        owner += key == "OBJECT"
        cells[f"SAT{owner}_{key}" if owner else key] = value
    return cells


def grouped(between, decimal):
    marks = str.maketrans({",": between, ".": decimal})
    return lambda cell: f"{float(cell):,.30f}".translate(marks)


FORMS = {
    "points": str,
    "commas": lambda cell: cell.replace(".", ","),
    "commas, with exponents left as text": lambda cell: cell.replace(".", ",", "e" not in cell),
    "minus": lambda cell: cell.replace("-", "−"),
    "dash": lambda cell: cell.replace("-", "–").replace(".", ","),
    "American": grouped(",", "."),
    "German": grouped(".", ","),
    "French": grouped("\u202f", ","),
    "Swiss": grouped("'", "."),
}


@pytest.fixture
def read(tmp_path):
    def read(form="points", encoding="utf-8", **changes):
        style = FORMS.get(form, form)
        cells = example_cells()
        cells |= {key: style(cell) for key, cell in cells.items() if NUMBER.fullmatch(cell)}
        with (tmp_path / "event.csv").open("w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=";").writerows(zip(*(cells | changes).items(), strict=True))
        return read_conjunction(tmp_path / "event.csv")

    return read


@pytest.mark.parametrize("form", FORMS)
def test_local_numbers_give_the_same_conjunction(read, form):
    found = read(form, "cp1252" if form == "dash" else "utf-8")
    for ours, theirs in zip(found.objects, read_conjunction(EXAMPLE).objects, strict=True):
        assert np.array_equal(ours.state, theirs.state)
        assert ours.covariance == pytest.approx(theirs.covariance, rel=1e-12)
    assert found.radius().metres == 20.5 and not found.notes


@pytest.mark.parametrize(
    ("form", "cell", "value"),
    [
        ("points", "5.200", 5.2),
        ("commas", "5,200", 5.2),
        ("German", "5,200", 5.2),
        ("German", "5.200", 5200),
        ("American", "5,200", 5200),
        ("American", "5.200", 5.2),
        ("points", "5,200", None),
        ("commas", "5.200", None),
        ("commas, with exponents left as text", "5.200", None),
        ("points", "5.200.000.000", None),
    ],
)
def test_the_other_cells_tell_decimals_from_thousands_or_it_is_refused(read, form, cell, value):
    if value is None:
        with pytest.raises(lfp.InputError, match=f"HBR = '{cell}' is ambiguous"):
            read(form, HBR=cell)
        assert read(form, SAT1_WEIGHTED_RMS=cell).radius().metres == 20.5
    else:
        assert read(form, HBR=cell).radius().metres == value


@pytest.mark.parametrize(
    ("tca", "created"),
    [
        ("01.03.2026 13:00:05,25", "26.02.2026 06:00"),
        ("1/3/2026 13:00:05.25", "26/2/2026 6:00"),
        ("3/1/2026 1:00:05.25 PM", "2/26/2026 6:00 AM"),
        ("2026/03/01 13:00:05.25", "2026-02-26 06:00:00 UTC"),
        ("01-Mar-2026 13:00:05.25", "February 26, 2026 06:00"),
    ],
)
def test_local_dates(read, tca, created):
    found = read(TCA=tca, CREATION_DATE=created, SAT1_OBJECT_DESIGNATOR="99.991")
    assert found.objects[0].epoch == "2026-03-01T13:00:05.250000"
    assert found.created == "2026-02-26T06:00:00.000000" and found.identifiers[0] == "99991"


@pytest.mark.parametrize(
    ("tca", "cause"),
    [
        ("01/03/2026 12:00:00", "whether the day or the month"),
        ("01.03.26 12:00:00", "year has two digits"),
        ("01.03.2026 12:00", "lacks its seconds"),
        ("00:00,0", "lacks its date or its time"),
        ("46082,5", "lacks its date or its time"),
        ("2026-03-01T12:00:00+01:00", "is not a date"),
    ],
)
def test_a_date_that_does_not_tell_the_instant_is_refused(read, tca, cause):
    with pytest.raises(lfp.InputError, match=cause):
        read(TCA=tca)


def test_an_unclear_creation_date_and_a_rounded_covariance_are_named(read):
    found = read(CREATION_DATE="02/03/2026 06:00")
    assert found.created is None and "counts as the oldest" in found.notes[0]
    diagonal = re.compile(r"SAT._C(\w+)_\1")
    entries = [
        key for key in example_cells() if re.fullmatch(r"SAT._C[RTN](DOT)?_[RTN](DOT)?", key)
    ]
    rounded = {key: "1,74E+01" if diagonal.fullmatch(key) else "0" for key in entries}
    assert "three digits" in read("commas", **rounded).notes[0]


def collision(read, tmp_path, pattern, style, **changes):
    """With that style for the cells whose keys match."""
    cells = example_cells() | changes
    keys = [key for key in cells if re.fullmatch(pattern, key)]
    read(**cells | {key: format(float(cells[key]), style) for key in keys})
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return lfp.collision_probability(tmp_path / "event.csv", relative_error=0.1)


COVARIANCES, POSITIONS = r"SAT._C[RTN](DOT)?_[RTN](DOT)?", "SAT._[XYZ]"


def test_rounding_that_does_not_matter_leaves_the_verdict(read, tmp_path):
    exact = collision(read, tmp_path, COVARIANCES, ".15E")
    assert exact.verdict != "undecided" and exact.reached
    for pattern, style in ((COVARIANCES, ".2E"), (POSITIONS, ".4f")):
        found = collision(read, tmp_path, pattern, style)
        assert found.verdict == exact.verdict and found.lower < exact.estimate < found.upper


@pytest.mark.parametrize(("pattern", "style"), [(POSITIONS, ".1f"), ("SAT._[XYZ]_DOT", ".1f")])
def test_rounded_states_widen_the_interval(read, tmp_path, pattern, style):
    exact = collision(read, tmp_path, pattern, ".9f")
    found = collision(read, tmp_path, pattern, style)
    assert not found.estimate / 1.1 < exact.estimate < 1.1 * found.estimate
    assert found.lower < exact.estimate < found.upper and not found.reached
    assert any("few digits" in note for note in found.notes)


def test_a_rounded_covariance_whose_thin_axis_is_lost_is_undecided(read, tmp_path):
    """Errors in R and T are so correlated that three digits do not give the width across them."""
    cells = {key: "0" for key in example_cells() if re.fullmatch(COVARIANCES, key)}
    for owner in ("SAT1", "SAT2"):
        cells |= {f"{owner}_C{axis}_{axis}": "1.5" for axis in "RTN"}
        cells |= {f"{owner}_C{axis}DOT_{axis}DOT": "1.5e-6" for axis in "RTN"}
    cells |= {"SAT2_CR_R": "1.0049e6", "SAT2_CT_T": "1.0049e6", "SAT2_CT_R": "0.9951e6"}
    cells |= {f"SAT2_{axis}": example_cells()[f"SAT1_{axis}"] for axis in "XYZ"}
    exact = collision(read, tmp_path, COVARIANCES, ".15E", **cells)
    found = collision(read, tmp_path, COVARIANCES, ".2E", **cells)
    assert not found.estimate / 1.2 < exact.estimate < 1.2 * found.estimate
    assert exact.verdict != "undecided" == found.verdict
    assert found.lower <= exact.estimate <= found.upper


@pytest.mark.parametrize(
    ("cells", "units"),
    [
        ("5200 5199.685398", [1e-6, 1e-6]),
        ("5200.1 -12.346 0", [0.1, 1e-3, 1e-3]),
        ("1.74E+05 1.234567E+00 0.00E+00 65.25", [1e3, 1e-6, 0, 0.01]),
        ("1E-4 1E-6", [0, 0]),
    ],
)
def test_a_short_number_is_as_fine_as_its_neighbours(cells, units):
    assert 2 * half_units(cells.split()) == pytest.approx(units)
