"""Callbacks that bound, measure and save a density once it is trained.

They also run after `test`. On several devices, the first rank works and shares its findings.
"""

import contextlib
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from lightning_fp.bounds.marginal import MarginalBound, marginal_bound
from lightning_fp.bounds.sup_norm import sup_norm_bound
from lightning_fp.bounds.total_variation import MOST_PATHS, TVBound, left_for_training, tv_bound
from lightning_fp.checks.audit import audit, error_of_error, suspects
from lightning_fp.checks.baselines import baselines_for
from lightning_fp.checks.measures import Measures, ReferenceSample, masses_in_domain
from lightning_fp.checks.reference_choice import choose_reference
from lightning_fp.checks.witness import (
    FEWEST_PATHS,
    Budget,
    SimulatedStates,
    Witness,
    simulated_states,
    witness,
)
from lightning_fp.errors import TERMINATED, InputError, cause_of
from lightning_fp.inputs.arguments import count, fraction, positive
from lightning_fp.models.density_model import DensityModel, restore
from lightning_fp.models.error_models import DirectError
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.models.mlp_density import MLPDensity
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.projection import Projection
from lightning_fp.runtime.deadline import time_limit
from lightning_fp.runtime.progress import showing_progress, track
from lightning_fp.runtime.worker import Worker, can_fork
from lightning_fp.solution.claims import claims_of
from lightning_fp.solution.dynamics import RunDynamics
from lightning_fp.solution.findings import BASELINE, Findings
from lightning_fp.solution.loading import solution_from
from lightning_fp.solution.metadata import Metadata
from lightning_fp.solution.model_gap import widen_error_bounds, widen_tv_bound
from lightning_fp.solution.solution import SOLUTION_FILE, Solution
from lightning_fp.training.error_pinn import ErrorPINN
from lightning_fp.training.pinn import PINN

_FIGURE_SAMPLES = 2000  # As many as a scatter plot can show.
# For each step of training, the witness may evaluate this many coordinates of the drift.
_EVALUATIONS_PER_STEP, _ERROR_STEPS = 56_000, 1200
# The witness's budget: this share of the run so far, and these seconds at least.
_WITNESS_SHARE, _WITNESS_SECONDS = 0.07, 2.0


class AfterTraining(Callback, ABC):
    """Callbacks of this kind run in the order of their `step`, however they were listed."""

    step: float
    # What a note calls its work if that fails. Without a name, a failure stops the run.
    work: str | None = None
    # How long it took.
    seconds = 0.0
    # Of its early work, lower first.
    urgency = 0
    _worker: Worker | None = None

    @abstractmethod
    def run(self, module: PINN) -> None: ...

    def early_work(self, module: PINN) -> object:
        """The part that needs only the density. A second core does it while the error trains."""

    def early_result(self, module: PINN) -> Any:
        worker, self._worker = self._worker, None
        return worker.result(str(id(self))) if worker else self.early_work(module)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        peers = _peers(trainer)
        if self is peers[0] and isinstance(pl_module, ErrorPINN) and can_fork():
            early = sorted((one for one in peers if one.urgency), key=lambda one: one.urgency)
            if (pilot := pl_module.data.pilot).coordinates or pl_module.density.is_marched:
                # The error trains only briefly, so this core has the time for ε(t).
                early = [one for one in early if not isinstance(one, TVBoundCallback)]
            jobs = {str(id(one)): partial(one.early_work, pl_module) for one in early}
            shared = [pilot, pilot.problem, pilot.problem.sde, pl_module.density]
            self._started = Worker(jobs, shared)
            for one in early:
                one._worker = self._started

    def _stop_early_work(self) -> None:
        if started := vars(self).pop("_started", None):
            started.close()

    def on_exception(self, *_: object, **__: object) -> None:
        self._stop_early_work()

    def _run_all(self, trainer: Trainer, module: PINN) -> None:
        if self is (peers := _peers(trainer))[0]:
            run_after_training(trainer, module, peers)
            self._stop_early_work()

    def on_fit_end(self, trainer: Trainer, pl_module: PINN) -> None:
        self._run_all(trainer, pl_module)

    def teardown(self, trainer: Trainer, pl_module: PINN, stage: str) -> None:
        if stage == "test":
            self._run_all(trainer, pl_module)


def _peers(trainer: Trainer) -> list[AfterTraining]:
    return [one for one in getattr(trainer, "callbacks", []) if isinstance(one, AfterTraining)]


def stop_if_terminated(trainer: Trainer) -> None:
    """Lightning notes a SIGTERM throughout `fit`, and acts on it only while it trains."""
    if trainer.received_sigterm:
        raise SIGTERMException(TERMINATED)


def run_after_training(trainer: Trainer, module: PINN, callbacks: list[AfterTraining]) -> None:
    bounded = any(isinstance(one, ErrorBoundCallback | TVBoundCallback) for one in callbacks)
    if bounded and not any(isinstance(one, WitnessCallback) for one in callbacks):
        callbacks = [*callbacks, WitnessCallback()]
    if trainer.is_global_zero:
        bars = trainer.progress_bar_callback is not None
        with torch.inference_mode(False), showing_progress(bars):
            for callback in sorted(callbacks, key=lambda one: one.step):
                start, work = time.perf_counter(), callback.work
                with module.findings.unless_it_fails(work) if work else contextlib.nullcontext():
                    callback.run(module)
                callback.seconds = time.perf_counter() - start
                stop_if_terminated(trainer)
        for logger in trainer.loggers:
            logger.finalize("success")
    module.findings = trainer.strategy.broadcast(module.findings)


def _log_curves(module: PINN, times: list[float], curves: dict[str, list[float]]) -> None:
    """A curve's step is its time in thousandths of the horizon."""
    for logger in module.trainer.loggers:
        for row, now in enumerate(times):
            values = {f"over_time/{name}": curve[row] for name, curve in curves.items()}
            logger.log_metrics(values, round(1000 * now / times[-1]))
        logger.log_metrics({f"worst/{name}": max(curve) for name, curve in curves.items()}, 0)


class ErrorBoundCallback(AfterTraining):
    """Computes B(t) from an `ErrorPINN`, for the density and for some of its marginals.

    B(t) = 2 max|ê(·, t)|, which bounds |p − p̂| if ê errs by less than its own maximum.

    >>> trainer = Trainer(callbacks=[lfp.ErrorBoundCallback(marginals=[[0], [0, 1]])])

    Args:
        intervals: Steps of B's table.
        marginals: Lists of coordinates on which small events will be asked for. By default an
            orbit's position, and each coordinate of a state that has two.
    """

    step, work = 0, "B(t)"

    def __init__(self, intervals: int = 128, marginals: list[list[int]] | None = None) -> None:
        self.intervals, self.marginals = count(intervals, "intervals", 16, 10_000), marginals

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not isinstance(pl_module, ErrorPINN):
            raise InputError("ErrorBoundCallback needs an ErrorPINN")

    def projections(self, problem: Problem) -> list[Projection]:
        return problem.extension.marginals(problem.dimension, self.marginals)

    def run(self, module: ErrorPINN) -> None:
        data, findings = module.data, module.findings
        density = cast(MixtureDensity, module.density)
        projections = self.projections(data.pilot.problem) * isinstance(density, MixtureDensity)

        def marginals() -> list[MarginalBound]:
            return [marginal_bound(density, module.model, one, data.seed) for one in projections]

        with Worker({"marginals": marginals} if projections else {}) as worker:
            bound = sup_norm_bound(
                density, module.model, data.pilot.domain, self.intervals, data.seed
            )
            findings.error_bound = bound
            findings.marginal_bounds = worker.result("marginals") if projections else []
        if oscillation := data.pilot.stepping.oscillation:
            chart = data.pilot.problem.extension.marginal_chart
            widen_error_bounds(findings, oscillation, density, chart)
        shares = [value / peak for value, peak in zip(bound.values, bound.peaks, strict=True)]
        _log_curves(module, bound.times, {"error_bound": shares})


class TVBoundCallback(AfterTraining):
    """Computes ε(t).

    It is an upper confidence bound on E[(1 − W)₊] ≥ TV, where W = (p̂₀/p₀) exp ∫ρ dt along a path
    and ρ = D[p̂]/p̂.

    >>> trainer = Trainer(callbacks=[lfp.TVBoundCallback(paths=4096)])

    Args:
        paths: Fresh paths of the SDE. ε is never below about 12 / paths.
        confidence: The probability that ε holds at all times together.
        accuracy: A target for ε, which sets more paths where it needs them.
    """

    step, work, urgency = 1, "ε(t)", 2

    def __init__(
        self, paths: int = 65_536, confidence: float = 0.999, *, accuracy: float | None = None
    ) -> None:
        self.accuracy = accuracy and fraction(accuracy, "accuracy")
        self.paths = count(paths, "paths", 16, MOST_PATHS)
        self.confidence = fraction(confidence, "confidence")

    def early_work(self, module: PINN) -> TVBound | None:
        if not isinstance(module.density, MixtureDensity):
            # It bounds only the mass that p̂ lacks, which is TV where p̂ has a mass of 1.
            return None
        data, convergence = module.data, module.findings.convergence
        paths = max(self.paths, convergence.paths if convergence and self.accuracy else 0)
        wanted = self.accuracy and left_for_training(self.accuracy, data.pilot)
        return tv_bound(module.density, data.pilot, paths, self.confidence, data.seed, wanted)

    def run(self, module: PINN) -> None:
        bound = module.findings.tv_bound = self.early_result(module)
        if bound is not None:
            _log_curves(module, bound.times, {"tv_bound": bound.values})


class MeasuresCallback(AfterTraining):
    """Computes TV, WNE and RD against a reference, and audits the bounds that there are.

    >>> trainer = Trainer(callbacks=[lfp.MeasuresCallback(times=5, baselines=False)])

    Args:
        times: Evenly spaced times of the measures.
        points: Points at each time. A costly reference gets fewer.
        audit_times: Further, random times at which B(t) is audited.
        baselines: Whether to measure GA and UT too.
        reference_seconds: After this long the measures and the audit are skipped, with a note.
        baseline_seconds: The same for each baseline.
    """

    step, work, urgency = 2, "The audit against a reference", 1

    def __init__(
        self,
        times: int = 11,
        points: int = 4096,
        audit_times: int = 22,
        baselines: bool = True,
        *,
        reference_seconds: float = 600.0,
        baseline_seconds: float = 30.0,
    ) -> None:
        self.times, self.points = count(times, "times", 2, 201), count(points, "points", 16, 2**18)
        self.audit_times, self.baselines = count(audit_times, "audit_times", 1, 1000), baselines
        self.reference_seconds = positive(reference_seconds, "reference_seconds")
        self.baseline_seconds = positive(baseline_seconds, "baseline_seconds")

    def early_work(self, module: PINN) -> tuple[ReferenceSample, dict[str, Measures], list[str]]:
        """The reference's values, the baselines' measures, and notes on those that failed."""
        pilot, seed, found = module.data.pilot, module.data.seed, Findings()
        with time_limit(self.reference_seconds):
            reference = choose_reference(pilot, module.density, seed)
            truth = ReferenceSample(pilot, *reference, self.times, self.points, seed)
        # Over the horizons that are marched, a Gaussian's ODE either is quick or has run away.
        seconds = self.baseline_seconds / (6 if module.density.is_marched else 1)
        kinds = baselines_for(pilot, truth.time) if self.baselines else {}
        for name, make in track(kinds.items(), "Baselines"):
            with found.unless_it_fails(f"{BASELINE} {name}"), time_limit(seconds):
                found.baselines[name] = truth.measure(make(), search=False)
        return truth, found.baselines, found.skipped

    def run(self, module: PINN) -> None:
        truth, baselines, skipped = self.early_result(module)
        with time_limit(self.reference_seconds):
            self._measure(module, truth)
        module.findings.baselines = baselines
        module.findings.skipped += skipped

    def _measure(self, module: PINN, truth: ReferenceSample) -> None:
        density, findings = module.density, module.findings
        bound = findings.error_bound
        masses = masses_in_domain(density, truth) if isinstance(density, MLPDensity) else None
        more = suspects(density, bound, truth, truth.time)
        measures = truth.measure(density.log_density, more, masses, bound=bound)
        if bound is not None or findings.tv_bound is not None:
            others = findings.tv_bound, findings.marginal_bounds
            findings.audit = audit(density, bound, *others, truth, measures, self.audit_times)
            if bound is not None and isinstance(module.model, DirectError):
                ratios = error_of_error(density, module.model, bound, truth)
                findings.audit = replace(findings.audit, error_of_error=ratios)
        findings.measures, findings.samples = measures, truth.samples[:, :_FIGURE_SAMPLES].clone()
        curves = {"tv": measures.tv, "wne": measures.wne, "rd": measures.rd}
        _log_curves(module, measures.times, curves)


class WitnessCallback(AfterTraining):
    """Checks the bounds against a plain simulation, and voids them all if it contradicts one.

    It runs wherever there are bounds, also if it is not listed.

    >>> trainer = Trainer(callbacks=[lfp.TVBoundCallback(), lfp.WitnessCallback(paths=8192)])

    Args:
        paths: By default as many as a tenth of the run's time allows.
    """

    step, urgency = 2.5, 3

    def __init__(self, paths: int | None = None) -> None:
        self.paths = None if paths is None else count(paths, "paths", FEWEST_PATHS, 2**22)

    def early_work(self, module: PINN) -> SimulatedStates:
        pilot, density = module.data.pilot, module.density
        # Where paths take many steps, the rest of the run has taken longer too.
        cost = pilot.standard_form.solved.sde.make_flow().cost
        steps = module.findings.steps("density") + _ERROR_STEPS // cost + pilot.stepping.steps
        seconds = max(_WITNESS_SHARE * (time.monotonic() - pilot.began), _WITNESS_SECONDS)
        evaluations = _EVALUATIONS_PER_STEP * steps / density.dimension
        budget = Budget(evaluations, math.inf if self.paths else seconds, self.paths)
        return simulated_states(_mixtures_of(density), pilot, budget, module.data.seed)

    def run(self, module: PINN) -> None:
        findings, pilot = module.findings, module.data.pilot
        density = module.density
        network = density if isinstance(density, MLPDensity) else None
        if gap := pilot.reduction.moved + pilot.reduction.slowed:
            widen_error_bounds(findings, gap, density, pilot.problem.extension.marginal_chart)
        widen_tv_bound(findings, pilot.reduction.gap)
        try:
            if (simulated := self.early_result(module)).gap is not None:
                widen_tv_bound(findings, gap := simulated.gap.usual)
                widen_error_bounds(findings, gap, density, pilot.problem.extension.marginal_chart)
            claims = claims_of(findings, pilot)
            findings.witness = witness(
                _mixtures_of(density), claims, pilot, simulated, module.data.seed, network
            )
        except Exception as error:
            findings.witness = Witness(0, 0, [], cause_of(error))


def _mixtures_of(density: DensityModel) -> Callable[[float], GaussianMixture]:
    if isinstance(density, MLPDensity):
        return density.outline
    return cast(MixtureDensity, density).mixture


def solution_of(module: PINN, metadata: Metadata | None = None) -> Solution:
    """It has a copy of the density, and findings in the user's time."""
    density, pilot = restore(module.density.export()).requires_grad_(False), module.data.pilot
    findings = module.findings.later_by(pilot.reduction.offset)
    solution = solution_from(density, metadata or Metadata.of(pilot), findings)
    solution.dynamics = RunDynamics(pilot)
    return solution


class SaveSolutionCallback(AfterTraining):
    """Writes the solution that `load` opens, after the other callbacks have run.

    >>> trainer = Trainer(callbacks=[lfp.TVBoundCallback(), lfp.SaveSolutionCallback("runs/mine")])

    Args:
        folder: Where. By default the trainer's log folder.
    """

    step = 3

    def __init__(self, folder: str | None = None) -> None:
        self.folder = folder

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._folder = Path(self.folder or trainer.log_dir or trainer.default_root_dir)
        if stage in ("fit", "test") and (self._folder / SOLUTION_FILE).exists():
            raise InputError(f"{self._folder} already holds a solution")

    def run(self, module: PINN) -> None:
        solution_of(module).save(self._folder)
