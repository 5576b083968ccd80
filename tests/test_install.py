import os
import subprocess
import sys
from pathlib import Path

from systems import TINY, as_flags

import lightning_fp as lfp

ROOT = Path(__file__).parent.parent


def test_a_wheel_installs_elsewhere_and_runs_on_two_devices(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(tmp_path)]
    subprocess.run(build, cwd=ROOT, check=True)
    site, wheel = tmp_path / "site", next(tmp_path.glob("*.whl"))
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target"]
    subprocess.run([*install, site, wheel], check=True)
    # The checkout has no such case, so only the installed copy can run it.
    (site / "lightning_fp/configs/ou_1d.yaml").rename(site / "lightning_fp/configs/installed.yaml")
    run = [sys.executable, site / "bin/lightning-fp", "run", "installed", "--out=run"]
    printed = subprocess.check_output(
        [*run, *as_flags(TINY), "--trainer.devices=2"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(site)},
        text=True,
        timeout=300,
    )
    assert printed.count("Report:") == 1
    assert lfp.load(tmp_path / "run").tv_bound(2) < 0.15
