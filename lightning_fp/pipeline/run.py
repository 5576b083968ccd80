"""Density, error, bounds, audit: the whole run."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_only

from lightning_fp.checks.witness import FEWEST_PATHS
from lightning_fp.errors import InputError, TrainingError, brief, cause_of
from lightning_fp.events.event import Event
from lightning_fp.events.specs import spec_of
from lightning_fp.inputs.arguments import fraction
from lightning_fp.inputs.durations import Span, seconds_in
from lightning_fp.pipeline.family_run import refuse_recipe, solve_family
from lightning_fp.pipeline.folder import RunFolder
from lightning_fp.pipeline.plan import Plan
from lightning_fp.pipeline.settings import Settings
from lightning_fp.pipeline.stages import quiet_lightning, stage_trainer
from lightning_fp.pipeline.tensorboard import FiguresCallback
from lightning_fp.problems.family import Family
from lightning_fp.problems.problem import Problem
from lightning_fp.reporting.outcome import Outcome
from lightning_fp.reporting.report import images_of, write_report
from lightning_fp.reporting.summary import write_metrics
from lightning_fp.reporting.verdict import warn_of_failure
from lightning_fp.runtime.garbage_collection import collecting_rarely
from lightning_fp.runtime.progress import showing_progress
from lightning_fp.solution.dynamics import RunDynamics
from lightning_fp.solution.loading import load_solution
from lightning_fp.solution.metadata import Metadata
from lightning_fp.solution.solution import Solution
from lightning_fp.storage.configs import holds_family
from lightning_fp.storage.files import write_text
from lightning_fp.training.callbacks import (
    TVBoundCallback,
    WitnessCallback,
    run_after_training,
    run_without_error,
    solution_of,
    stop_if_terminated,
)
from lightning_fp.training.error_pinn import ErrorPINN
from lightning_fp.training.hardware import check_hardware
from lightning_fp.training.pinn import PINN


class Run:
    """All input is checked when it is made. Nothing is written before `execute`."""

    def __init__(self, plan: Plan, out: str | Path | None, resume: bool = False) -> None:
        self.plan, self.resume = plan, resume
        self.folder = None if out is None else RunFolder(out)
        self.seconds: dict[str, float] = {}
        with quiet_lightning():
            self.trainer = self._trainer("density")
        check_hardware(self.trainer)
        self.leads = self.trainer.is_global_zero and not getattr(rank_zero_only, "rank", 0)
        if self.folder is not None and self.leads:
            self.folder.check(self.plan.config, resume)

    @contextlib.contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] = time.perf_counter() - start

    def _trainer(self, stage: str, *callbacks: Callback) -> Trainer:
        listed = [*callbacks, *self.plan.stopping[stage]]
        return stage_trainer(self.plan.trainers[stage], self.folder, stage, listed)

    def _fit(self, trainer: Trainer, make: Callable[[], PINN], stage: str) -> PINN:
        path = self.folder.checkpoint(stage) if self.folder and self.resume else None
        with torch.random.fork_rng(devices=[]), self._timed(stage):
            torch.default_generator.manual_seed(self.plan.seed)
            module = make()
            # The run lists the callbacks of the bounds itself, once for both stages.
            module.concludes = False
            trainer.fit(module, self.plan.data, ckpt_path=path if path and path.exists() else None)
        stop_if_terminated(trainer)
        return module

    def _finished(self, folder: RunFolder) -> Solution:
        solution = load_solution(folder.path)
        pilot = self.plan.data.pilot
        if change := solution.density.change_in(pilot, solution.metadata.fingerprint):
            raise InputError(
                f"{folder.path} holds a run of other dynamics: {change}. Choose another folder"
            )
        solution.dynamics = RunDynamics(pilot)
        return solution

    def _given_up(self, module: PINN) -> PINN:
        """A density that is far off gets a rough ε(t), and no work that could only confirm it."""
        module.findings.skipped.append(
            "B(t) and the audit were skipped: the density is too far off"
        )
        callbacks = [TVBoundCallback(FEWEST_PATHS), WitnessCallback(FEWEST_PATHS)]
        run_after_training(self.trainer, module.cpu(), callbacks)
        return module

    def _without_error(self, module: PINN) -> PINN:
        """A model that declines B(t) gets all the rest, and no error stage."""
        rest = {
            name: one for name, one in self.plan.after_training.items() if name != "error_bound"
        }
        run_without_error(self.trainer, module.cpu(), [*rest.values()])
        self.seconds |= {name: one.seconds for name, one in rest.items()}
        return module

    def _bounded(self) -> PINN:
        """Trains the error and runs the callbacks. If that diverges, ε(t) is still to be had."""
        convergence = self.plan.density.findings.convergence
        if convergence and convergence.ending == "hopeless":
            return self._given_up(self.plan.density)
        if not self.plan.density.density.has_error_bound:
            return self._without_error(self.plan.density)
        callbacks = [*self.plan.after_training.values()]
        trainer = self._trainer("error", *callbacks)
        try:
            module = self._fit(
                trainer, lambda: ErrorPINN(self.plan.density, **self.plan.error), "error"
            )
            self.seconds["error"] -= sum(one.seconds for one in callbacks)
        except TrainingError as error:
            module = cast(PINN, trainer.lightning_module)
            module.findings.skipped.append(f"B(t) was skipped: {cause_of(error)}")
            callbacks.remove(self.plan.after_training["error_bound"])
            run_after_training(trainer, module.cpu(), callbacks)
        self.seconds |= {name: one.seconds for name, one in self.plan.after_training.items()}
        return module

    def _write(self, module: PINN, outcome: Outcome, folder: Path) -> None:
        solution = outcome.solution
        findings, bars = solution.findings, self.trainer.progress_bar_callback is not None

        def write_own_files() -> None:
            for name, text_of in self.plan.problem.extension.files().items():
                with findings.unless_it_fails(name):
                    write_text(folder / name, text_of(solution))

        with self._timed("report"), showing_progress(bars), findings.unless_it_fails("The report"):
            images = images_of(outcome, write_own_files)
            with findings.unless_it_fails(FiguresCallback.work):
                FiguresCallback().run(module, images)
            write_report(outcome, folder, images)
        with findings.unless_it_fails("metrics.json"):
            write_metrics(folder, outcome, self.seconds)
        # Last, so that a folder with a solution is a finished one.
        solution.save(folder)

    def execute(self) -> Outcome:
        folder = self.folder if self.leads else None
        if self.folder is not None and self.resume and self.folder.is_finished:
            return Outcome(self._finished(self.folder))
        with self._timed("survey"):
            # A drift that fails on its own paths shows here, before any file is made.
            metadata = Metadata.of(self.plan.data.pilot, self.plan.event)
        claim = (
            folder.claimed(self.plan.config, self.resume) if folder else contextlib.nullcontext()
        )
        with claim, quiet_lightning(), collecting_rarely():
            self._fit(self.trainer, lambda: self.plan.density, "density")
            module = self._bounded()
            outcome = Outcome(solution_of(module, metadata))
            if folder is not None:
                self._write(module, outcome, folder.path)
        return outcome


def solve(
    problem: Problem | Family | str | Path,
    out: str | Path | None = None,
    *,
    seed: int | None = None,
    resume: bool = False,
    accuracy: float | None = None,
    max_time: Span | None = None,
    recipe: str | None = None,
    paper_batches: bool = False,
    **settings: Any,
) -> Any:
    """Trains the density and its error, computes the bounds and audits them.

    It returns a `Solution`, or for a family a `FamilySolution`.

    >>> problem = lfp.Problem(lfp.PolynomialSDE([0, -1], noise=0.5), lfp.Gaussian([1], [0.04]), 1)
    >>> lfp.solve(problem, accuracy=0.01).mean(1.0).round(2)  # 1/e
    array([0.37])

    Args:
        problem: A `Problem`, a `Family`, the name of a shipped case, or a YAML file.
        out: The run folder. Without one, nothing is written.
        seed: The same as `seed_everything`.
        resume: Continues an unfinished run in `out`.
        accuracy: A target for ε(t), as a fraction. Without it and without steps, 0.002.
        max_time: About when the run is to end if it has not met that. Ten minutes by default.
        recipe: In place of our own: "paper", "paper-mlp", "paper-printed", "paper-uniform" or
            "paper-no-encoder".
        paper_batches: Gives a recipe the paper's 4,000 single points, in place of time slices.
        settings: Sections of the config, such as `density={"steps": 2000}`.
    """
    if not isinstance(problem, Problem | Family | str | Path):
        raise InputError(f"expected a Problem, a case's name or a YAML file, not {brief(problem)}")
    if seed is not None:
        settings["seed_everything"] = seed
    if accuracy is not None:
        settings["accuracy"] = fraction(accuracy, "accuracy")
    if max_time is not None:
        settings["max_time"] = seconds_in(max_time, "max_time")
    if isinstance(problem, Family) or (not isinstance(problem, Problem) and holds_family(problem)):
        refuse_recipe(recipe, paper_batches)
        return solve_family(problem, out, resume, settings)
    if isinstance(settings.get("event"), Event):
        settings["event"] = spec_of(settings["event"])
    earlier = RunFolder(out).earlier_training() if resume and out else None
    chosen = Settings(problem, settings, (), (), earlier, recipe, paper_batches)
    run = Run(chosen.plan(), out, resume)
    solution = run.execute().solution
    if run.leads:
        warn_of_failure(solution)
    return solution
