"""Probabilities of events."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from lightning_fp.bounds.probability import Probability
from lightning_fp.errors import InputError
from lightning_fp.events.convex import ConvexEvent
from lightning_fp.events.event import Event
from lightning_fp.inputs.arguments import as_coordinates, positive
from lightning_fp.problems.problem import Problem
from lightning_fp.reporting.plots.style import (
    ALARM,
    BAND,
    OURS,
    TRUTH,
    finish,
    moment,
    new_figure,
    state_label,
    time_label,
)
from lightning_fp.solution.solution import Solution
from lightning_fp.tails.samplers import MOST_REVERSED
from lightning_fp.tails.tail_curves import DEEPEST, tail_curves


def event_probability(
    solution: Solution, event: Event, times: ArrayLike | None = None, **options: Any
) -> Figure:
    """The probability over time with its interval, and beneath it the interval alone, enlarged.

    >>> figure = lfp.figures.event_probability(lfp.load("runs/cubic"), lfp.Box([0], [2]), [1, 3, 5])
    """
    if times is None:
        times = np.linspace(solution.reduction.sound_from, solution.horizon, 11)
    results = solution.probabilities(event, times, **{"simulate": False} | options)
    return intervals_over_time(solution, results)


def intervals_over_time(solution: Solution, results: list[Probability]) -> Figure:
    rows = [(one.time, one.estimate, one.lower, one.upper) for one in results]
    time, estimate, lower, upper = np.array(rows).T
    figure = new_figure(6.4, 4.8)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    top.fill_between(time, lower, upper, color=BAND, label="interval")
    top.plot(time, estimate, c=OURS, label="estimate")
    finish(top, "", "probability")
    bottom.fill_between(time, 100 * (lower - estimate), 100 * (upper - estimate), color=BAND)
    bottom.axhline(0, c=OURS)
    finish(bottom, time_label(solution), "interval − estimate\n[percentage points]", legend=False)
    return figure


def cell_bounds(
    solution: Solution, event: ConvexEvent, t: float | None = None, cells: int = 60
) -> Figure:
    """In one dimension: the linear program's range in each cell, and its two extreme densities.

    >>> figure = lfp.figures.cell_bounds(lfp.load("runs/cubic"), lfp.Box([0], [2]), cells=30)
    """
    if solution.dimension != 1:
        raise InputError("cell bounds can be drawn in one dimension only")
    time = solution.horizon if t is None else solution.checked_time(t)
    program = solution.linear_program(event, time, cells=cells)
    order = program.cell_lower[:, 0].argsort()
    edges = np.append(program.cell_lower[order, 0], program.cell_upper[order[-1], 0])
    figure = new_figure()
    axes = figure.subplots()
    floor, ceiling = program.density_floor[order], program.density_ceiling[order]
    axes.stairs(ceiling, edges, baseline=floor, fill=True, color=BAND, label="cell bounds")
    extremes = (
        (program.maximiser, ALARM, "upper", program.upper),
        (program.minimiser, OURS, "lower", program.lower),
    )
    for density, colour, name, value in extremes:
        in_event = np.where(program.touching, density, np.nan)[order]
        axes.stairs(in_event, edges, baseline=None, color=colour, label=f"{name}: {value:.3f}")
    x = np.linspace(edges[0], edges[-1], 800)
    axes.plot(x, solution.pdf(x, time), c=TRUTH, lw=1, label="density")
    finish(axes, f"{state_label(solution, 0)}, at {moment(solution, time)}", "density")
    return figure


def tails(
    solution: Solution,
    coordinate: int = 0,
    t: float | None = None,
    max_time: float = 20.0,
    problem: Problem | None = None,
) -> Figure:
    """Both tails of a coordinate on a log scale: the mixture's, and as paths of the SDE correct it.

    It needs the dynamics as `relative_error` does, and works for `max_time` seconds at most.

    >>> figure = lfp.figures.tails(lfp.load("runs/j2"), coordinate=1, max_time=5)
    """
    time = solution.horizon if t is None else solution.checked_time(t)
    (index,) = as_coordinates([coordinate], solution.dimension)
    if solution.findings.void:
        raise InputError(solution.findings.void)
    if solution.dimension > MOST_REVERSED:
        raise InputError(
            f"tails are drawn in up to {MOST_REVERSED} dimensions: ask for one level at a time, "
            "with probability(..., relative_error=0.1)"
        )
    pilot = solution._pilot(problem)
    chart = solution.outputs or pilot.exact_encoding
    curves = tail_curves(
        pilot.stepping,
        solution.density.guide,
        solution._solvers_time(time),
        index,
        positive(max_time, "max_time"),
        solution.tv_bound(time),
        None if chart.is_identity else chart,
        solution._snapshot(time).marginal([index]),
    )
    figure = new_figure()
    panels = figure.subplots(1, 2, sharey=True)
    for axes, curve, side in zip(panels, curves, ("below", "above"), strict=True):
        levels = np.exp(curve.levels) if index in solution.reduction.positive else curve.levels
        axes.plot(levels, curve.modelled, "--", c=TRUTH, label="mixture")
        label = "corrected, with its interval"
        errors = curve.corrected - curve.lower, curve.upper - curve.corrected
        if np.isnan(curve.corrected).all():
            axes.text(
                0.5, 0.1, "too few paths to correct it", ha="center", transform=axes.transAxes
            )
        axes.errorbar(levels, curve.corrected, errors, fmt="o-", c=OURS, ms=3, label=label)
        axes.set(yscale="log", ylim=(DEEPEST, 1))
        axes.locator_params(axis="x", nbins=4)
        finish(axes, state_label(solution, index), f"probability {side}", legend=False)
    handles, title = panels[0].get_legend_handles_labels(), moment(solution, time)
    figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False, title=title)
    return figure
