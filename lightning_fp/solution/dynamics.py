"""The problem behind a solution, for the queries that need paths. No user's code is imported."""

import warnings
from pathlib import Path
from typing import Any

import yaml

from lightning_fp.events.convex import Box
from lightning_fp.messages.burns import Burn
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.orbits.forces import Force
from lightning_fp.problems.charts import Chart
from lightning_fp.problems.densities import Density
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import SDE
from lightning_fp.simulation.survey import Survey
from lightning_fp.solution.setting import Setting
from lightning_fp.support.cases import MAX_CONFIG_BYTES
from lightning_fp.support.description import is_shipped, rebuild
from lightning_fp.support.errors import InputError, ModelWarning, brief
from lightning_fp.support.files import read_text

PARTS_OF_A_PROBLEM = Problem, SDE, Density, Box, Chart, Force, Burn
_NEEDED = (
    "this query needs the run's dynamics, and {why}. Pass them as problem=lfp.Problem(...) or "
    "problem=lfp.load_problem(YAML), or as --problem YAML"
)


def _from_config(path: Path) -> Any:
    """Formats 1 and 2 keep the problem only there."""
    try:
        return yaml.safe_load(read_text(path, MAX_CONFIG_BYTES))["problem"]
    except (InputError, yaml.YAMLError, KeyError, TypeError):
        return None


class RunsProblem:
    """Holds the last problem that was found to be the run's, with its survey."""

    def __init__(self, survey: Survey | None = None, config: Path | None = None) -> None:
        self._survey, self._config = survey, config

    def __reduce__(self) -> tuple[Any, ...]:
        # A user's SDE need not be one that can be pickled.
        return RunsProblem, (None, self._config)

    def survey(self, density: MixtureDensity, setting: Setting, problem: Problem | None) -> Survey:
        if not isinstance(problem, Problem | None):
            raise InputError(f"problem must be a Problem, not {brief(problem)}")
        survey = self._survey
        if survey is None or problem not in (None, survey.restatement.given):
            with warnings.catch_warnings():
                # The run has kept its cautions.
                warnings.simplefilter("ignore", ModelWarning)
                survey = Survey(problem or self._rebuilt(setting))
        if change := density.change_in(survey, setting.fingerprint):
            raise InputError(f"the problem is not the one that this run solved: {change}")
        self._survey = survey
        return survey

    def problem(self, setting: Setting) -> Problem:
        """The run's own, for work that needs neither its survey nor its density."""
        return self._rebuilt(setting) if self._survey is None else self._survey.restatement.given

    def are_at_hand(self, setting: Setting) -> bool:
        return self._survey is not None or self._description(setting) is not None

    def _description(self, setting: Setting) -> dict[str, Any] | None:
        found = setting.problem or (self._config and _from_config(self._config))
        return found if isinstance(found, dict) and is_shipped(found) else None

    def _rebuilt(self, setting: Setting) -> Problem:
        if (description := self._description(setting)) is None:
            raise InputError(
                _NEEDED.format(why="its files hold only those of the package's own classes")
            )
        try:
            return rebuild(description, *PARTS_OF_A_PROBLEM)
        except (TypeError, KeyError, InputError):
            raise InputError(
                _NEEDED.format(why="they cannot be made again from its files")
            ) from None
