"""The problem behind a solution, for the queries that need paths. No user's code is imported."""

import warnings
from functools import partial
from pathlib import Path

import yaml

from lightning_fp.errors import InputError, ModelWarning, brief
from lightning_fp.events.convex import Box
from lightning_fp.models.density_model import DensityModel
from lightning_fp.plain import PlainDict
from lightning_fp.problems.chart import Chart
from lightning_fp.problems.densities import Density
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import SDE
from lightning_fp.simulation.flow_choice import Choice
from lightning_fp.simulation.flow_coordinates import FlowCoordinates, in_flow_coordinates
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.standard_form import StandardForm
from lightning_fp.solution.metadata import Metadata
from lightning_fp.storage.configs import MAX_CONFIG_BYTES
from lightning_fp.storage.description import Part, is_shipped, rebuild
from lightning_fp.storage.files import read_text

PARTS_OF_A_PROBLEM = Problem, SDE, Density, Box, Chart, Part
_NEEDED = (
    "this query needs the run's dynamics, and {why}. Pass them as problem=lfp.Problem(...) or "
    "problem=lfp.load_problem(YAML), to the query or to lfp.load, or as --problem YAML"
)


def _from_config(path: Path) -> object:
    """Formats 1 and 2 keep the problem only there."""
    try:
        return yaml.safe_load(read_text(path, MAX_CONFIG_BYTES))["problem"]
    except (InputError, yaml.YAMLError, KeyError, TypeError):
        return None


def _as_saved(metadata: Metadata, form: StandardForm) -> Choice:
    if metadata.flow is None:
        return Choice(form.solved)
    if form.solved.dimension != len(metadata.names):
        raise InputError(
            "the problem is not the one that this run solved: it has another dimension"
        )
    coordinates = FlowCoordinates.restored(metadata.flow, form.solved, Box(*metadata.domain))
    return Choice(in_flow_coordinates(form.solved, coordinates), None, coordinates)


class RunDynamics:
    """Holds the last problem that was found to be the run's, with its pilot run."""

    def __init__(self, pilot: PilotRun | None = None, config: Path | None = None) -> None:
        self._pilot, self._config = pilot, config

    def __reduce__(self) -> tuple[object, ...]:
        # A user's SDE need not be one that can be pickled.
        return RunDynamics, (None, self._config)

    def pilot(self, density: DensityModel, metadata: Metadata, problem: Problem | None) -> PilotRun:
        if not isinstance(problem, Problem | None):
            raise InputError(f"problem must be a Problem, not {brief(problem)}")
        pilot = self._pilot
        if pilot is not None and problem is None and metadata.flow:
            # Every query of an integrated flow asks, and the comparison has been made.
            return pilot
        if pilot is None or problem not in (None, pilot.standard_form.given):
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                # The run has kept its cautions.
                pilot = PilotRun(problem or self._rebuilt(metadata), partial(_as_saved, metadata))
        if change := density.change_in(pilot, metadata.fingerprint):
            raise InputError(f"the problem is not the one that this run solved: {change}")
        self._pilot = pilot
        return pilot

    def problem(self, metadata: Metadata) -> Problem:
        """The run's own, for work that needs neither its pilot run nor its density."""
        return self._rebuilt(metadata) if self._pilot is None else self._pilot.standard_form.given

    def are_at_hand(self, metadata: Metadata) -> bool:
        return self._pilot is not None or self._description(metadata) is not None

    def _description(self, metadata: Metadata) -> PlainDict | None:
        found = metadata.problem or (self._config and _from_config(self._config))
        return found if isinstance(found, dict) and is_shipped(found) else None

    def _rebuilt(self, metadata: Metadata) -> Problem:
        if (description := self._description(metadata)) is None:
            raise InputError(
                _NEEDED.format(why="its files hold only those of the package's own classes")
            )
        try:
            return rebuild(description, *PARTS_OF_A_PROBLEM)
        except (TypeError, KeyError, InputError):
            raise InputError(
                _NEEDED.format(why="they cannot be made again from its files")
            ) from None
