"""What was released keeps working: names, signatures, flags, import paths and files."""

import importlib
import json
import pkgutil
import re
import shutil

import numpy as np
import pytest
import torch
from conftest import SAVED_RUNS
from surface import PINNED, surface
from systems import TINY

import lightning_fp as lfp
from lightning_fp.cli import main
from lightning_fp.moved import MODULES
from lightning_fp.pipeline.settings import Settings
from lightning_fp.simulation.pilot_run import PilotRun

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fp.errors.BoundWarning")


def test_the_public_surface_only_grows_and_is_pinned():
    pinned, now = json.loads(PINNED.read_text()), surface()
    assert not pinned.keys() - now.keys()
    assert not {name: now[name] for name, old in pinned.items() if old != now[name]}
    assert not now.keys() - pinned.keys(), "run tests/surface.py to pin what was added"


def test_every_public_name_is_still_where_each_release_defined_it():
    for path, public in json.loads(PINNED.with_name("released_paths.json").read_text()).items():
        module, _, name = f"lightning_fp.{path}".rpartition(".")
        found = getattr(importlib.import_module(module), name)
        assert found is pkgutil.resolve_name(f"lightning_fp.{public}"), path


def test_old_modules_and_attributes_lead_to_the_same_objects(orbit):
    from lightning_fp.evaluation.monte_carlo import MonteCarloReference
    from lightning_fp.simulation.survey import Survey
    from lightning_fp.support import formats

    assert MonteCarloReference.name and Survey is PilotRun and formats.FORMAT_VERSION >= 4
    assert all(importlib.import_module(f"lightning_fp.{old}").__all__ for old in MODULES)
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("lightning_fp.evaluation.nothing")
    assert orbit.setting is orbit.metadata and orbit.terms is orbit.reduction
    satellite = lfp.load(SAVED_RUNS / "conjunction")
    assert satellite.setting.ephemeris["frame"] == "EME2000"
    assert isinstance(satellite.chart.tube, lfp.orbits.Tube)


def class_paths(text):
    return set(re.findall(r"lightning_fp\.[\w.]+", text))


def all_public(paths):
    public = {f"{one.__name__}.{name}" for one in (lfp, lfp.orbits) for name in one.__all__}
    return bool(paths) and paths <= public


@pytest.mark.parametrize("run", ["conjunction", "unfinished"])
def test_a_config_of_format_2_is_read_and_written_with_public_names(run):
    old = SAVED_RUNS / run / "config.yaml"
    assert not all_public(class_paths(old.read_text(encoding="utf-8")))
    assert all_public(class_paths(Settings(old).as_yaml()))


@pytest.mark.usefixtures("without_figures")
def test_an_unfinished_run_of_format_2_resumes_and_saves_public_names(tmp_path):
    run = shutil.copytree(SAVED_RUNS / "unfinished", tmp_path / "run")
    assert main(["run", str(run / "config.yaml"), f"--out={run}", "--resume"]) == 0
    assert lfp.load(run).findings.witness.agrees
    for file in ("solution.pt", "error/last.ckpt"):
        assert all_public(class_paths(str(torch.load(run / file, weights_only=True))))


def test_a_satellites_solution_holds_public_names(tmp_path):
    problem = lfp.load_problem(SAVED_RUNS / "conjunction/config.yaml")
    short = lfp.orbits.OrbitProblem(problem.state, problem.covariance, 300)
    lfp.solve(short, **TINY).save(tmp_path)
    assert all_public(class_paths(str(torch.load(tmp_path / "solution.pt", weights_only=True))))
    assert np.isfinite(lfp.load(tmp_path).cartesian.sample(5, 300)).all()


def test_a_saved_run_of_format_3_keeps_its_breakpoints_and_its_witness():
    solution = lfp.load(SAVED_RUNS / "pulse")
    assert solution.findings.witness.agrees
    for t, speed in [(0.29, 0), (0.3015, 0.5), (1, 1)]:
        result = solution.probability(lfp.Box([None], [speed], [1]), t, simulate=False)
        assert 0.49 < result.lower <= 0.5 <= result.upper < 0.51


def test_a_saved_run_of_format_4_keeps_its_anchors_and_its_target():
    solution = lfp.load(SAVED_RUNS / "anchored")
    assert (
        isinstance(solution.density, lfp.AnchoredMixture)
        and solution.findings.pursuit.ending == "met"
    )
    event, other = lfp.Box([1], [4]), lfp.load(SAVED_RUNS / "cubic_1d")
    result = solution.probability(event, 5, simulate=False)
    older = other.probability(event, 5, simulate=False)
    assert result.lower < older.estimate < result.upper < result.lower + 0.04
    assert lfp.ErrorPINN(SAVED_RUNS / "anchored/density/last.ckpt").density.components > 1


def test_a_run_of_format_5_opens_with_its_flow():
    solution = lfp.load(SAVED_RUNS / "curved")
    # dx = -x³ dt has a closed form in each coordinate.
    start, x = lfp.Gaussian([1, -1], [0.01, 0.02]), np.array([[0.57, -0.58], [0.6, -0.55]])
    first = x / np.sqrt(1 - 2 * x**2)
    true = start.pdf(first) * np.prod((first / x) ** 3, 1)
    assert solution.pdf(x, 1.0) == pytest.approx(true, rel=2e-3) and solution.all_held
    event = lfp.Box([0.65], [None], [0])
    found = solution.probability(event, 1.0, relative_error=0.1)
    assert found.lower < 1 - start.cdf(0.65 / np.sqrt(1 - 2 * 0.65**2)) < found.upper


def test_a_run_of_format_8_opens_with_its_log_density():
    solution = lfp.load(SAVED_RUNS / "log_density")
    # Five springs dx = -(x + x³/2) dt + 0.6 dW have settled into this density.
    side = np.linspace(-4, 4, 2001)
    settled = np.exp(-(side**2 + side**4 / 4) / 0.36)
    true = settled[side > 0.5].sum() / settled.sum()
    result = solution.probability(lfp.Box([0.5], [None], [2]), 3.0, simulate=False)
    assert solution.all_held and result.lower < true < result.upper < result.lower + 0.06


def test_a_run_of_format_6_opens_with_its_windows_and_its_inherited_bound():
    solution = lfp.load(SAVED_RUNS / "marched")
    assert solution.density.is_marched and solution.all_held and 0.003 < solution.tv_bound(5) < 0.02
    # The probability is that of a grid solver.
    result = solution.probability(lfp.Box([1], [4]), 5, simulate=False)
    assert result.lower < 0.425 < result.upper < result.lower + 0.04
