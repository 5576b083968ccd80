import os
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

import lightning_fp as lfp
from lightning_fp.cli.process import prepare_process

# Two workers share the machine, and these tensors are too small to gain from threads.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
prepare_process()

SAVED_RUNS = Path(__file__).parent / "saved_runs"


@pytest.fixture(scope="session")
def cubic():
    return lfp.load(SAVED_RUNS / "cubic_1d")


@pytest.fixture(scope="session")
def orbit():
    return lfp.load(SAVED_RUNS / "j2_diffusion")


@pytest.fixture
def generator():
    torch.manual_seed(0)
    return torch.Generator().manual_seed(0)


@pytest.fixture
def light_callbacks(monkeypatch):
    """Small defaults, for examples and configs that name a callback without arguments."""
    monkeypatch.setattr(lfp.MeasuresCallback.__init__, "__defaults__", (3, 64, 2, False))
    monkeypatch.setattr(lfp.TVBoundCallback.__init__, "__defaults__", (1024, 0.999))
    monkeypatch.setattr(lfp.ErrorBoundCallback.__init__, "__defaults__", (16, None))


@contextmanager
def no_figures():
    """For a run whose folder is under test and whose figures are not, a third of a small run."""
    with pytest.MonkeyPatch.context() as patch:
        for module in ("reporting.report", "pipeline.tensorboard"):
            patch.setattr(f"lightning_fp.{module}.drawn", lambda _: "it is not under test")
        yield


@pytest.fixture
def without_figures():
    with no_figures():
        yield
