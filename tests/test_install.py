import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from manual_commands import INSTALL
from systems import TINY, as_flags

import lightning_fp as lfp

ROOT = Path(__file__).parent.parent


def test_the_manuals_commands_install_a_copy_that_runs_on_two_devices(tmp_path):
    checkout = tmp_path / "checkout"
    for folder in ("lightning_fp", "configs"):
        shutil.copytree(ROOT / folder, checkout / folder)
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, checkout)
    # Nothing is downloaded: the new environment borrows the dependencies of this one.
    offline = {"PIP_NO_INDEX": "1", "PIP_NO_DEPS": "1", "PIP_IGNORE_INSTALLED": "1"}
    offline |= {"PIP_NO_BUILD_ISOLATION": "false", "PYTHONPATH": sysconfig.get_path("purelib")}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, **offline, "PATH": path}
    subprocess.run(["bash", "-ec", "\n".join(INSTALL)], cwd=checkout, env=environment, check=True)
    site = next(checkout.glob(".venv/lib/*/site-packages"))
    # The checkout has no such case, so only the installed copy can run it.
    (site / "lightning_fp/configs/ou_1d.yaml").rename(site / "lightning_fp/configs/installed.yaml")
    run = [checkout / ".venv/bin/lightning-fp", "run", "installed", "--out=run"]
    printed = subprocess.check_output(
        [*run, *as_flags(TINY), "--trainer.devices=2"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(site), offline["PYTHONPATH"]])},
        text=True,
        timeout=300,
    )
    assert printed.count("Report:") == 1
    assert lfp.load(tmp_path / "run").tv_bound(2) < 0.15
