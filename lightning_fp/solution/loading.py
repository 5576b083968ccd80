"""A solution from its parts or from its file."""

from collections.abc import Callable
from pathlib import Path

from lightning_fp.errors import InputError
from lightning_fp.models.density_model import DensityModel, restore
from lightning_fp.moved import from_file
from lightning_fp.problems.problem import Problem
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.solution.dynamics import RunDynamics
from lightning_fp.solution.findings import Findings
from lightning_fp.solution.metadata import Metadata
from lightning_fp.solution.solution import SOLUTION_FILE, Solution
from lightning_fp.storage.formats import check_format, read_tensors


def solution_of_parts(
    density: DensityModel, metadata: Metadata, findings: Findings, pilot: PilotRun
) -> Solution:
    """For a served density, and findings that are still in the solver's time."""
    solution = Solution(density, metadata, findings.later_by(pilot.reduction.offset))
    solution.dynamics = RunDynamics(pilot)
    return solution


def load(
    folder: str | Path, problem: Problem | None = None, *, log_pdf: Callable | None = None
) -> Solution:
    """Opens the solution of a run folder. It unpickles nothing, and needs no SDE class.

    Only a run whose encoder is the integrated flow of your own SDE needs its `problem`, and only
    one from `certify` needs its `log_pdf`.

    >>> lfp.load("runs/cubic").horizon
    5.0
    """
    path = Path(folder) if Path(folder).is_file() else Path(folder) / SOLUTION_FILE
    if not path.is_file():
        begun = (path.parent / "config.yaml").exists()
        reason = "the run is unfinished" if begun else "it is no run folder"
        raise InputError(f"there is no solution in {folder}: {reason}")
    saved = check_format(read_tensors(path), str(path))
    if "findings" not in saved:
        raise InputError(f"{path} is not a solution")
    density = restore(saved["density"], log_pdf).requires_grad_(False).eval()
    metadata, findings = (from_file(saved[name]) for name in ("setting", "findings"))
    solution = Solution(density, Metadata(**metadata), Findings.from_dict(findings))
    solution.dynamics = RunDynamics(config=path.absolute().with_name("config.yaml"))
    if problem is not None:
        solution.dynamics.pilot(density, solution.metadata, problem)
    return solution
