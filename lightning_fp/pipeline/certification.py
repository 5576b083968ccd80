"""Bounds for a density that was made elsewhere."""

from pathlib import Path

import torch

from lightning_fp.bounds.total_variation import MOST_PATHS
from lightning_fp.errors import InputError, brief
from lightning_fp.events.event import Event
from lightning_fp.events.specs import spec_of
from lightning_fp.inputs.arguments import count, fraction
from lightning_fp.models.given_density import GivenDensity, LogPdf
from lightning_fp.pipeline.folder import RunFolder
from lightning_fp.problems.problem import Problem
from lightning_fp.reporting.outcome import Outcome
from lightning_fp.reporting.report import write_report
from lightning_fp.reporting.summary import write_metrics
from lightning_fp.reporting.verdict import warn_of_failure
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.solution.bounding import AuditSettings, Fitted, findings_of
from lightning_fp.solution.loading import solution_of_parts
from lightning_fp.solution.metadata import Metadata
from lightning_fp.solution.solution import Solution

# There is no B(t) to audit at random times, and a user's function may be costly.
_AUDIT = AuditSettings(points=2048, audit_times=1)


def certify(
    problem: Problem,
    log_pdf: LogPdf,
    out: str | Path | None = None,
    *,
    paths: int = 16_384,
    confidence: float = 0.999,
    seed: int = 0,
    event: Event | None = None,
) -> Solution:
    """Bounds the error of a density of your own, such as a network's or a closed form.

    The solution serves that function, cut off where the SDE's paths do not go and normalised. Its
    ε(t) bounds the total variation of what it serves. It has no B(t).

    >>> problem = lfp.Problem(lfp.PolynomialSDE([0], noise=1), lfp.Gaussian([0], [1]), 1.0)
    >>> def too_wide(x, t):
    ...     return torch.distributions.Normal(0, (1 + 1.2 * t).sqrt()).log_prob(x[:, 0])
    >>> 0.02 < lfp.certify(problem, too_wide, paths=2048).tv_bound(1.0) < 0.1
    True

    Args:
        problem: What the density is to solve.
        log_pdf: Torch code that maps states (N, n) and times (N,) to the log density (N,), in the
            problem's own coordinates and time. It need not be normalised.
        out: A folder for the report and the solution. Without one, nothing is written.
        paths: Fresh paths of the SDE. ε is never below about 12 / paths.
        confidence: The probability that ε holds at all times together.
        seed: Of the paths.
        event: The one that the report shows.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {brief(problem)}")
    if problem.extension.outputs:
        raise InputError("a satellite under real forces cannot be certified: its state is hidden")
    paths = count(paths, "paths", 16, MOST_PATHS)
    confidence = fraction(confidence, "confidence")
    seed = count(seed, "seed", 0)
    spec = None if event is None else _spec_of(event, problem)
    folder = None if out is None else RunFolder(out)
    if folder is not None:
        folder.check("", resume=False)

    pilot = PilotRun(problem)
    function = GivenDensity(pilot.reduction.offset, pilot.reduction.positive)
    function.initialise(pilot)
    function.use(log_pdf)
    with torch.no_grad():
        density = function.served(pilot, seed)
        findings = findings_of(Fitted(pilot, density, seed), paths, confidence, _AUDIT)
    solution = solution_of_parts(density, Metadata.of(pilot, spec), findings, pilot)
    if folder is not None:
        _write(Outcome(solution), folder)
    warn_of_failure(solution)
    return solution


def _spec_of(event: Event, problem: Problem) -> dict:
    if not isinstance(event, Event):
        raise InputError(f"expected an event such as Box(lower, upper), not {brief(event)}")
    event.coordinates_in(problem.dimension)
    return spec_of(event)


def _write(outcome: Outcome, folder: RunFolder) -> None:
    findings = outcome.solution.findings
    folder.check("", resume=False)
    folder.path.mkdir(parents=True, exist_ok=True)
    with findings.unless_it_fails("The report"):
        write_report(outcome, folder.path)
    with findings.unless_it_fails("metrics.json"):
        write_metrics(folder.path, outcome, {})
    outcome.solution.save(folder.path)
