"""Density, error, bounds, audit: the whole run."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_only

from lightning_fp.errors import BoundWarning, InputError, TrainingError, cause_of
from lightning_fp.findings import Findings
from lightning_fp.models.density import restore
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.oem import write_oem
from lightning_fp.orbits.problem import OrbitProblem
from lightning_fp.pipeline.folder import RunFolder
from lightning_fp.pipeline.settings import Settings
from lightning_fp.pipeline.stages import quiet_lightning, stage_trainer
from lightning_fp.problems.event import Event
from lightning_fp.problems.event_specs import event_from, spec_of
from lightning_fp.problems.problem import Problem
from lightning_fp.progress import showing_progress
from lightning_fp.report import write_report
from lightning_fp.solution import Setting, Solution, load
from lightning_fp.summary import write_metrics
from lightning_fp.training.callbacks import run_after_training
from lightning_fp.training.hardware import check_hardware
from lightning_fp.training.tensorboard import FiguresCallback
from lightning_fp.verdict import warn_of_failure

_AFTER_TRAINING = ("error_bound", "tv_bound", "measures", "witness")


class Run:
    """All input is checked when it is made. Nothing is written before `execute`."""

    def __init__(self, settings: Settings, out: str | Path | None, resume: bool = False) -> None:
        self.settings, self.resume, self.config = settings, resume, settings.as_yaml()
        self.folder = None if out is None else RunFolder(out)
        self.seconds: dict[str, float] = {}
        if settings.values.event is not None:
            event_from(settings.values.event).coordinates_in(settings.problem.dimension)
        self.data = settings.make("data", problem=settings.problem, seed=settings.seed)
        self.density = settings.make("density")
        if not isinstance(self.density.model, MixtureDensity):
            raise InputError(
                "a run needs a MixtureDensity: train other models with `lightning-fp fit`"
            )
        settings.make("error")
        self.callbacks = {name: settings.make(name) for name in _AFTER_TRAINING}
        self.callbacks["figures"] = FiguresCallback()
        self.callbacks["error_bound"].projections(settings.problem)
        with quiet_lightning():
            self.trainer = stage_trainer(settings, self.folder, "density", [])
        check_hardware(self.trainer)
        self.leads = self.trainer.is_global_zero and not getattr(rank_zero_only, "rank", 0)
        if self.folder is not None and self.leads:
            self.folder.check(self.config, resume)

    @contextlib.contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] = time.perf_counter() - start

    def _fit(self, trainer: Trainer, make: Callable[[], Any], stage: str) -> Any:
        path = self.folder.checkpoint(stage) if self.folder and self.resume else None
        with torch.random.fork_rng(devices=[]), self._timed(stage):
            torch.manual_seed(self.settings.seed)
            module = make()
            trainer.fit(module, self.data, ckpt_path=path if path and path.exists() else None)
        return module

    def _finished(self, folder: RunFolder) -> Solution:
        solution = load(folder.path)
        if change := solution.density.change_in(self.data.survey, solution.setting.fingerprint):
            raise InputError(
                f"{folder.path} holds a run of other dynamics: {change}. Choose another folder"
            )
        return solution

    def _findings(self) -> Findings:
        """Trains the error and runs the callbacks. If that diverges, ε(t) is still to be had."""
        callbacks = [*self.callbacks.values()]
        trainer = stage_trainer(self.settings, self.folder, "error", callbacks)
        try:
            module = self._fit(
                trainer, lambda: self.settings.make("error", density=self.density), "error"
            )
            self.seconds["error"] -= sum(one.seconds for one in callbacks)
        except TrainingError as error:
            module = cast(Any, trainer.lightning_module)
            module.findings.skipped.append(f"B(t) was skipped: {cause_of(error)}")
            callbacks.remove(self.callbacks["error_bound"])
            run_after_training(trainer, module.cpu(), callbacks)
        self.seconds |= {name: one.seconds for name, one in self.callbacks.items()}
        return module.findings

    def _write(self, solution: Solution, folder: Path) -> None:
        findings, bars = solution.findings, self.trainer.progress_bar_callback is not None
        with self._timed("report"), showing_progress(bars):
            if isinstance(problem := self.settings.problem, OrbitProblem) and problem.ephemeris:
                with findings.unless_it_fails("The OEM"):
                    write_oem(solution, problem, folder)
            with findings.unless_it_fails("The report"):
                write_report(solution, folder)
        with findings.unless_it_fails("metrics.json"), warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundWarning)
            write_metrics(folder, solution, self.seconds)
        # Last, so that a folder with a solution is a finished one.
        solution.save(folder)

    def execute(self) -> Solution:
        folder = self.folder if self.leads else None
        if self.folder is not None and self.resume and self.folder.is_finished:
            return self._finished(self.folder)
        with self._timed("survey"):
            # A drift that fails on its own paths shows here, before any file is made.
            setting = Setting.of(self.data.survey, self.settings.values.event)
        claim = folder.claimed(self.config, self.resume) if folder else contextlib.nullcontext()
        with claim, quiet_lightning():
            self._fit(self.trainer, lambda: self.density, "density")
            findings = self._findings()
            solution = Solution(
                restore(self.density.model.export()).requires_grad_(False), setting, findings
            )
            if folder is not None:
                self._write(solution, folder.path)
        return solution


def solve(
    problem: Problem | str | Path,
    out: str | Path | None = None,
    *,
    seed: int | None = None,
    resume: bool = False,
    **settings: Any,
) -> Solution:
    """Trains the density and its error, computes the bounds and audits them.

    Args:
        problem: A `Problem`, the name of a shipped case, or a YAML file.
        out: The run folder. Without one, nothing is written.
        seed: The same as `seed_everything`.
        resume: Continues an unfinished run in `out`.
        settings: Sections of the config, such as `density={"steps": 2000}`.
    """
    if not isinstance(problem, Problem | str | Path):
        raise InputError(f"expected a Problem, a case's name or a YAML file, not {problem!r}")
    if seed is not None:
        settings["seed_everything"] = seed
    if isinstance(settings.get("event"), Event):
        settings["event"] = spec_of(settings["event"])
    run = Run(Settings(problem, settings), out, resume)
    solution = run.execute()
    if run.leads:
        warn_of_failure(solution)
    return solution
