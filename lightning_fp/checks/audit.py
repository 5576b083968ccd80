"""Checks the bounds against the reference. It may reject a bound, and never changes one."""

import math
from copy import copy
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch

from lightning_fp.bounds.marginal import MarginalBound, fibres_through
from lightning_fp.bounds.sup_norm import SupNormBound
from lightning_fp.bounds.total_variation import TVBound
from lightning_fp.checks.measures import Measures, ReferenceSample
from lightning_fp.checks.worst_error import STANDARD_ERRORS, worst_errors
from lightning_fp.models.density_model import DensityModel
from lightning_fp.models.error_models import ErrorModel
from lightning_fp.numerics.randomness import stratified, stream
from lightning_fp.problems.projection import Projection
from lightning_fp.runtime.progress import track
from lightning_fp.runtime.worker import Worker
from lightning_fp.simulation.cloud import Cloud
from lightning_fp.tensors import Matrices, SliceStates, SliceValues, Times

_TIMES_AT_ONCE = 11  # A limit on memory.


@dataclass(frozen=True)
class Audit:
    """The largest true error found at each time, and whether B(t) covered it beyond doubt."""

    times: list[float]
    errors: list[float]
    held: list[bool]
    tv_bound_held: bool
    # For each marginal bound, whether it held at every time that was tried.
    marginals_held: list[bool]
    # max|e − ê| ÷ max|ê| at each of the measures' times. Under 1, B = 2 max|ê| must hold.
    error_of_error: list[float] = field(default_factory=list)

    @property
    def error_bound_held(self) -> bool:
        return all(self.held)


@torch.no_grad()
def suspects(
    density: DensityModel, bound: SupNormBound | None, truth: ReferenceSample, time: Times
) -> Matrices:
    """Where samples of p would miss a large error: about p̂'s components, and where ê peaks."""
    size = max(density.components, 32) * (1 if truth.reference.cost > 8 else 4)
    frame = density.frame
    x = frame.decode(time, density.spread_points(frame.clock.tau(time), size, truth.generator)[0])
    if density.is_costly and truth.reference.cost > 8:
        x = x[:, :: size // 16]
    if bound is None:
        return x
    return torch.cat([x, _worst_states_at(density, bound.times, bound.worst_states, time)], 1)


def _worst_states_at(
    density: DensityModel, times: list[float], states: list[list[float]], time: Times
) -> Matrices:
    """The tabulated state nearest to each time, carried there by the frame, (M, 1, n)."""
    nodes, frame = time.new_tensor(times), density.frame
    nearest = (time[:, None] - nodes).abs().argmin(1)
    return frame.decode(time, frame.encode(nodes[nearest], time.new_tensor(states)[nearest, None]))


@torch.no_grad()
def audit(
    density: DensityModel,
    bound: SupNormBound | None,
    tv_bound: TVBound | None,
    marginals: list[MarginalBound],
    truth: ReferenceSample,
    measures: Measures,
    extra_times: int,
) -> Audit:
    """Looks at the measures' times, and at random ones, which fall between those of B's table.

    Without a B(t), the measures' times are enough.
    """
    own = copy(truth)
    own.generator = stream(int(torch.randint(2**31, (), generator=truth.generator)), "audit")
    jobs = {"random": partial(_at_random_times, density, bound, own, extra_times)} if bound else {}
    with Worker(jobs) as worker:
        marginals_held = [_marginal_held(density, marginal, truth) for marginal in marginals]
        more: tuple[list[float], ...] = worker.result("random") if jobs else ([], [], [])
    known = measures.times, measures.errors, measures.error_doubts
    times, errors, doubts = (first + second for first, second in zip(known, more, strict=True))
    order = np.argsort(times).tolist()
    limits = [-math.inf if bound is None else bound(time) for time in times]
    held = [errors[i] + STANDARD_ERRORS * doubts[i] <= limits[i] for i in order]
    rows = zip(measures.times, measures.tv, measures.tv_standard_errors, strict=True)
    tv_held = tv_bound is None or all(
        tv - STANDARD_ERRORS * doubt <= tv_bound(time) for time, tv, doubt in rows
    )
    times, errors = ([values[i] for i in order] for values in (times, errors))
    return Audit(times, errors, held, tv_held, marginals_held)


@torch.no_grad()
def error_of_error(
    density: DensityModel, error: ErrorModel, bound: SupNormBound, truth: ReferenceSample
) -> list[float]:
    """On the reference's points and those where an error is suspected."""
    time, frame, more = truth.time, density.frame, suspects(density, bound, truth, truth.time)
    true = torch.cat([truth.values, truth.reference.pdf(time, more, truth.generator)[0]], 1)
    inside = truth.pilot.domain.contains(x := torch.cat([truth.points, more], 1))
    density = density.as_trained
    learned = error(density, frame.clock.tau(time), frame.encode(time, x).float())
    learned = learned / frame.log_volume(time).exp()[:, None]
    missed = true - density.log_density(time, x).exp() - learned
    return ((missed.abs() * inside).amax(1) / (learned.abs() * inside).amax(1)).tolist()


def _at_random_times(
    density: DensityModel, bound: SupNormBound | None, truth: ReferenceSample, size: int
) -> tuple[list[float], list[float], list[float]]:
    """The times, the largest error found at each, and its standard error."""
    pilot, reference, generator = truth.pilot, truth.reference, truth.generator
    cloud = Cloud.forward(pilot, 1024 // pilot.problem.sde.make_flow().cost, generator)
    errors = []
    doubts = []
    first = pilot.reduction.earliest and pilot.clock.tau_of(pilot.reduction.earliest)
    times = pilot.clock.time(first + (1 - first) * stratified(1, size, generator)[0])
    for time in track(times.split(_TIMES_AT_ONCE), "Audit"):
        samples = cloud.draw(time, max(truth.points.shape[1] // 16, 16), generator)
        x = torch.cat([samples, suspects(density, bound, truth, time)], 1)
        true = reference.pdf(time, x, generator)[0]
        worst = worst_errors(
            density.log_density, reference, pilot, time, x, true, generator, bound=bound
        )
        errors += worst.errors.tolist()
        doubts += worst.standard_errors.tolist()
    return times.tolist(), errors, doubts


def _marginal_held(density: DensityModel, bound: MarginalBound, truth: ReferenceSample) -> bool:
    """Integrates |p − p̂| along the fibres through ê's worst place and through samples of p."""
    chart = truth.pilot.problem.extension.marginal_chart if bound.cartesian else None
    projection, time = Projection(bound.coordinates, chart), truth.time
    places, size = (8, 64) if truth.reference.cost <= 8 else (2, 10)
    worst = _worst_states_at(density, bound.times, bound.worst_states, time)
    states = torch.cat([worst, truth.samples[:, : places - 1]], 1)

    def integrals(states: SliceStates, size: int) -> SliceValues:
        fibres = [
            fibres_through(projection, density, now, through, size, truth.generator)
            for now, through in zip(time.tolist(), states, strict=True)
        ]
        x, weights = (torch.stack(parts).flatten(1, 2) for parts in zip(*fibres, strict=True))
        true = truth.reference.pdf(time, x, truth.generator)[0]
        gaps = (true - density.log_density(time, x).exp()).abs() * weights
        return gaps.unflatten(1, (-1, size)).mean(-1)

    # The largest of many noisy values is too large, so the leader is measured again.
    leaders = states[torch.arange(len(time)), integrals(states, size).argmax(1), None]
    found = integrals(leaders, places * size)[:, 0].tolist()
    return all(error <= bound(now) for now, error in zip(time.tolist(), found, strict=True))
