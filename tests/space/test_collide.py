import csv
import json
import subprocess
import sys

import brute_force
import numpy as np
import pytest
from message_texts import EXAMPLE

from lightning_fp.cli import main

HOSTILE = "=1+1 <script>alert(1)</script> $x^$"


@pytest.fixture
def inbox(tmp_path):
    """Two events, with six and two messages, and a bad file."""
    (folder := tmp_path / "inbox").mkdir()
    for i in range(8):
        pair = brute_force.encounter(9000, np.array([40 + 9 * i, 0, 0]), [5, 30 - 3 * i], 2000)
        dates = {
            "CREATION_DATE": f"2026-02-2{i}T06:00:00",
            "TCA": f"2026-03-0{1 + i // 6}T12:00:0{i}",
        }
        (folder / f"{i * 3 % 8}.cdm").write_text(
            brute_force.cdm(*pair, **dates).replace("PROBE 2", HOSTILE)
        )
    (folder / "3b.cdm").write_text("not a message")
    return folder


def test_a_folder_gives_one_table_and_a_report(inbox, tmp_path, capsys):
    outputs = ["--csv", str(tmp_path / "all.csv"), "--out", str(tmp_path / "report")]
    assert main(["collide", str(inbox), *outputs]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 10
    rows = list(csv.DictReader((tmp_path / "all.csv").read_text().splitlines()))
    assert [row["event"] for row in rows] == [*"11111122", ""]
    assert [row["created"][9:10] for row in rows] == [*"54321076", ""]
    assert "no CCSDS message" in rows[-1]["error"] and rows[0]["object2"] == f"'{HOSTILE}"
    page = (tmp_path / "report/report.html").read_text()
    assert page.count("<img") == 6 and "<script" not in page and "skipped" not in page
    assert main(["collide", "--json", rows[0]["file"]]) == 0
    assert json.loads(capsys.readouterr().out)["estimate"] == pytest.approx(
        float(rows[0]["estimate"])
    )

    before = (tmp_path / "all.csv").read_bytes()
    for output in (outputs[:2], outputs[2:]):
        assert main(["collide", str(EXAMPLE), *output]) == 2
    assert (tmp_path / "all.csv").read_bytes() == before
    assert main(["collide", str(EXAMPLE), str(inbox / "3b.cdm"), "--strict"]) == 3
    assert main(["collide", str(inbox / "3b.cdm")]) == 2


def test_a_cdm_is_answered_without_lightning():
    code = (
        "import sys; from lightning_fp.cli import main; "
        f"main(['collide', {str(EXAMPLE)!r}]); assert 'lightning' not in sys.modules"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "20 m, from the message's COMMENT HBR" in run.stdout and "threshold" in run.stdout
