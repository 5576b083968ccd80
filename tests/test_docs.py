"""The README, the manual and the notebooks run, on a small budget."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from conftest import SAVED_RUNS
from nbclient import NotebookClient
from systems import TINY, as_flags

import lightning_fp as lfp
from lightning_fp.cli import main
from lightning_fp.pipeline.run import solve

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```(python|console|yaml)\n(.*?)```", re.DOTALL)
SMALL_BUDGET = f"""
import lightning_fp
solve = lightning_fp.solve
lightning_fp.solve = lambda problem, **_: solve(problem, **{TINY!r})
"""


def run_command(line):
    words = shlex.split(line.removeprefix("$ "), comments=True)
    assert words[0] == "lightning-fp"
    if words[1] == "run" and Path("runs/j2") == Path(words[-1]):
        return  # The saved run stands in for this one.
    budget = {"run": as_flags(TINY), "fit": ["--trainer.max_steps=5"]}.get(words[1], [])
    assert main([*words[1:], *budget]) == 0


@pytest.mark.filterwarnings("ignore::lightning_fp.errors.BoundWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        lfp, "solve", lambda problem, out=None, **more: solve(problem, out, **{**TINY, **more})
    )
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    (tmp_path / "runs/j2").mkdir(parents=True)
    (tmp_path / "runs/j2/solution.pt").symlink_to(SAVED_RUNS / "j2_diffusion/solution.pt")
    names = {"__name__": "example"}
    for language, code in EXAMPLE.findall(text):
        if file := re.match(r"# (\w+\.(?:py|yaml))\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        if language == "python":
            exec(code, names)
        elif language == "console":
            for line in code.replace("\\\n", "").splitlines():
                run_command(line)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SMALL_BUDGET))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2


def test_the_reference_names_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    names = [*lfp.__all__, *lfp.orbits.__all__, *lfp.figures.__all__]
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []
    assert all(getattr(lfp, name) for name in lfp.__all__)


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
