"""The commands in an ASCII locale, with their output going to a log."""

import os
import subprocess
import sys

import yaml
from message_texts import EXAMPLE
from systems import TINY, as_flags

from lightning_fp.runtime import progress
from lightning_fp.storage.configs import find_config

ASCII = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}


def test_no_command_fails_on_its_encoding_or_draws_bars_in_a_log(tmp_path):
    case = yaml.safe_load(find_config("ou_1d").read_text("utf-8"))
    case["problem"].get("init_args", case["problem"])["names"] = ["θ"]
    stage = {"model": "lightning_fp.DensityPINN", "data": {"problem": case["problem"]}}
    for name, config in {"case": case, "stage": stage}.items():
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(config, allow_unicode=True), "utf-8")
    commands = [
        ["collide", str(EXAMPLE)],
        ["run", "case.yaml", "--out=run", *as_flags(TINY), "--trainer.enable_progress_bar=true"],
        ["probability", "run", "--time=1", "--lower=0", "--upper=1"],
        ["fit", "--config", "stage.yaml", "--trainer.max_steps=2"],
    ]
    code = f"from lightning_fp.cli import main; assert not any(map(main, {commands!r}))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | ASCII, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert b"each sigma x" in done.stdout and b"\r" not in done.stdout + done.stderr
    for file in ("run/config.yaml", "lightning_logs/version_0/config.yaml"):
        assert "θ" in (tmp_path / file).read_text("utf-8")


def test_an_hour_of_progress_is_a_few_lines_in_a_log(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.bar(desc="Work", total=3600, mininterval=0, miniters=1) as bar:
        for _ in range(3600):
            now[0] += 1
            bar.update()
    lines = capsys.readouterr().err.split("\n")
    assert (
        5 < len(lines) < 12 and lines[-2].startswith("Work: 100 %") and "\r" not in "".join(lines)
    )
