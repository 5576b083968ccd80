"""Finds the largest true error of a density."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from lightning_fp.checks.reference import Reference
from lightning_fp.numerics.randomness import normal
from lightning_fp.problems.flows import LogDensity
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.tensors import Matrix, SliceStates, SliceValues, Times, Vector

# A local search, in standard deviations. Where the reference is costly it is left out.
_RADII, _LEADERS, _TRIALS = (0.3, 0.15, 0.07), 4, 12
# Multiples of the reference's paths: for the worst points, and for those near the bound.
_CONFIRMING_EFFORT, _DECIDING_EFFORTS = 8, (32, 128)
# A bound holds only if it covers an error by this many.
STANDARD_ERRORS = 3.0


@dataclass(frozen=True)
class WorstErrors:
    """At each time, the largest |p − p̂| found in the domain, and its standard error."""

    errors: Vector
    standard_errors: Vector
    # p and p̂ at the worst points. The last column is the peak of p in both.
    true_values: Matrix
    model_values: Matrix


def worst_errors(
    log_density: LogDensity,
    reference: Reference,
    pilot: PilotRun,
    time: Times,
    x: SliceStates,
    true: SliceValues,
    generator: torch.Generator,
    search: bool = True,
    bound: Callable[[float], float] | None = None,
) -> WorstErrors:
    """Searches from the points x (M, P, n), at which the reference gave `true`.

    Without `search` it looks at those points alone. Where sampling noise leaves open whether an
    error is within `bound`, it is measured again with more effort.
    """
    rows = torch.arange(len(time))[:, None]

    def gaps(x: SliceStates, true: SliceValues) -> SliceValues:
        return (true - log_density(time, x).exp()).abs() * pilot.domain.contains(x)

    found, peaks = gaps(x, true), true.amax(1)
    for radius in _RADII if search and reference.cost <= 8 else ():
        leaders = x[rows, found.topk(_LEADERS).indices].repeat(1, _TRIALS, 1)
        moves = radius * normal(tuple(leaders.shape), generator)
        trials = leaders + moves @ pilot.frame.at(time)[1].mT
        there = reference.pdf(time, trials, generator)[0]
        x, found = torch.cat([x, trials], 1), torch.cat([found, gaps(trials, there)], 1)
        peaks = peaks.maximum(there.amax(1))
    # The largest of many noisy values is too large, so the leaders are measured again.
    best = found.topk(_LEADERS).indices
    if search:
        leaders = x[rows, best]
        true, standard_errors = reference.pdf(time, leaders, generator, _CONFIRMING_EFFORT)
    else:
        leaders, true, standard_errors = x[rows, best], true[rows, best], torch.zeros(best.shape)
    if bound and search and (finer := reference.for_disputes()):
        limits = time.new_tensor([bound(now) for now in time.tolist()])
        disputed = (gaps(leaders, true) + STANDARD_ERRORS * standard_errors).amax(1) > limits
        if disputed.any():
            reference = finer
            again = finer.pdf(time[disputed], leaders[disputed], generator, _CONFIRMING_EFFORT)
            true[disputed], standard_errors[disputed] = again
    for effort in _DECIDING_EFFORTS if bound and search else ():
        errors, where = gaps(leaders, true).max(1, keepdim=True)
        limits = time.new_tensor([bound(now) for now in time.tolist()])  # type: ignore[misc]
        doubts = STANDARD_ERRORS * standard_errors[rows, where][:, 0]
        if (open_ := (errors[:, 0] - limits).abs() < doubts).any():
            again = reference.pdf(time[open_], leaders[open_], generator, effort)
            true[open_], standard_errors[open_] = again
    errors, where = gaps(leaders, true).max(1, keepdim=True)
    model = log_density(time, leaders).exp().where(pilot.domain.contains(leaders), true)
    values = (torch.cat([part, peaks[:, None]], 1) for part in (true, model))
    return WorstErrors(errors[:, 0], standard_errors[rows, where][:, 0], *values)
