"""Every public name has an example in its docstring, and it runs as written."""

import doctest
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import SAVED_RUNS
from lightning.pytorch import Trainer
from systems import TINY

import lightning_fp as lfp
from lightning_fp.pipeline.run import solve
from lightning_fp.space.propagate import propagate

# The names that docs/reference/api.md tells a reader to import.
IMPORTED = {"lfp": lfp, "np": np, "torch": torch, "Trainer": Trainer, "warnings": warnings}
PUBLIC = [
    pytest.param(module, name, id=name)
    for module in (lfp, lfp.orbits, lfp.figures)
    for name in module.__all__
    if name not in ("orbits", "figures")
]
QUICK_CHECKS = {key: TINY[key] for key in ("error", "error_bound", "measures", "trainer")}


@pytest.mark.usefixtures("without_figures")
@pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
@pytest.mark.parametrize(("module", "name"), PUBLIC)
def test_a_docstrings_example_gives_what_it_shows(module, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lfp, "solve", lambda *given, **more: solve(*given, **QUICK_CHECKS, **more))
    monkeypatch.setattr(lfp, "propagate", lambda *given: propagate(*given, **TINY))
    Path("examples").symlink_to(Path(__file__).parent.parent / "examples")
    Path("runs").mkdir()
    Path("runs/cubic").symlink_to(SAVED_RUNS / "cubic_1d")
    Path("runs/j2").symlink_to(SAVED_RUNS / "j2_diffusion")
    Path("runs/family").symlink_to(SAVED_RUNS / "family")
    text = {"solve": solve, "propagate": propagate}.get(name, getattr(module, name)).__doc__
    example = doctest.DocTestParser().get_doctest(text, dict(IMPORTED), name, None, 0)
    assert example.examples
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0
