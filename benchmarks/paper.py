"""The paper's table and figures from its own recipes, beside the published values.

It takes about five hours on one core, and can be stopped and started again. Name cases to do only
those.
"""

import argparse
import json

import numpy as np
import paper_runs as runs
import torch
from shared import ROOT, print_table, remembered, truth_of

import lightning_fp as lfp
from lightning_fp.checks.grid_reference import GridReference
from lightning_fp.reporting.plots.accuracy import true_peaks
from lightning_fp.reporting.plots.style import ALARM, BAND, OURS, TRUTH, finish, new_figure

BASELINES = {
    "GA": lfp.GaussianApproximation,
    "UT": lfp.UnscentedTransform,
    "GMM": lfp.PropagatedMixture,
}
WITH_MLP, SIZES = ("kepler_equinoctial", "j2_diffusion"), (1, 5, 11, 15)
COLOURS = {
    "GA": "#d9770a",
    "UT": "#2f8f5b",
    "GMM": "#7c3aed",
    "paper-mlp": ALARM,
    "paper": OURS,
}
IMAGES = ROOT / "docs/images"
HEADER = ["TV %", "WNE %", "steps", "minutes", "B ÷ error", "B held", "condition held"]


def baselines(case):
    def measured():
        problem = lfp.load_problem(case)
        truth = truth_of(problem)
        return {
            name: vars(truth.measure(kind(problem).log_density)) for name, kind in BASELINES.items()
        }

    return remembered(f"paper/{case}-baselines", measured)


def cells(folder):
    training = json.loads((folder / "training.json").read_text())
    if "failure" in training:
        return ["diverged"]
    findings = lfp.load(folder).findings
    measures, audit, bound = findings.measures, findings.audit, findings.error_bound
    if measures is None:
        return ["not measured"]
    row = [
        100 * max(measures.tv),
        100 * max(measures.wne),
        f"{training['density']:,}",
        f"{training['seconds'] / 60:.1f}",
    ]
    if bound is None:
        return [*row, "no B(t)"]
    condition = [ratio < 1 for ratio in audit.error_of_error]
    counts = (f"{sum(held)} of {len(held)}" for held in (audit.held, condition))
    return [*row, max(bound.values) / max(audit.errors), *counts]


def table(case):
    def published(name):
        return ", ".join(f"{value:g}" for value in runs.PUBLISHED[case][name]) or "none"

    rows = [
        [name, published(name), 100 * max(one["tv"]), 100 * max(one["wne"])]
        for name, one in baselines(case).items()
    ]
    for recipe in (*runs.METHODS[len(BASELINES) :], "paper-printed"):
        if recipe != "paper-mlp" or case in WITH_MLP:
            runs.orbital(case, recipe)
            theirs = published(recipe.removesuffix("-printed"))
            rows.append([f"`{recipe}`", theirs, *cells(runs.folder_of(case, recipe))])
    print_table([f"`{case}`", "published", *HEADER], rows)


def draw_bound(axes, findings, colour, label=None, unit=1.0):
    bound = findings.error_bound
    shares = 100 * np.divide(bound.values, true_peaks(bound, findings.measures))
    axes.plot(np.divide(bound.times, unit), shares, "--", c=colour, lw=1, label=label)


def orbits_figure():
    figure = new_figure(12, 7.5)
    grid = figure.subplots(3, len(runs.PUBLISHED), sharex="col")
    for column, case in zip(grid.T, runs.PUBLISHED, strict=True):
        curves = baselines(case)
        if case in WITH_MLP:
            network = lfp.load(runs.folder_of(case, "paper-mlp"))
            curves["paper-mlp"] = vars(network.findings.measures)
        findings = lfp.load(runs.folder_of(case, "paper")).findings
        curves["paper"] = vars(findings.measures)
        draw_bound(column[0], findings, OURS, "B(t) of paper", 3600)
        for axes, (key, factor, label) in zip(
            column, [("wne", 100, "WNE [%]"), ("tv", 100, "TV [%]"), ("rd", 1, "RD")], strict=True
        ):
            for name, one in curves.items():
                hours = np.divide(one["times"], 3600)
                axes.plot(hours, factor * np.array(one[key]), c=COLOURS[name], label=name)
            if key != "rd":
                axes.set(yscale="log", ylim=(0.3, 300))
                axes.yaxis.set_major_formatter("{x:g}")
            finish(axes, "hours" * (key == "rd"), label * (case == WITH_MLP[0]), False)
        column[0].set_title(case, fontsize=10)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    figure.savefig(IMAGES / "paper_orbits.png", dpi=90)


def draw_event(axes, solution):
    """The linear program alone, which is the paper's Algorithm 1."""
    event, times = lfp.Box([1], [4]), np.linspace(0, solution.horizon, 21)
    x = torch.linspace(1, 4, 601).double().expand(len(times), -1)
    grid = GridReference(lfp.load_problem("cubic_1d"), lfp.Box([-7], [7]))
    true = np.trapezoid(grid.pdf(torch.from_numpy(times), x[..., None], None)[0], x[0])
    rows = []
    for size, colour in ((50, "#e5e7eb"), (500, BAND)):
        programs = [solution.linear_program(event, t, cells=size) for t in times]
        lower, upper = np.array([(one.lower, one.upper) for one in programs]).T
        axes.fill_between(times, lower, upper, color=colour, label=f"{size} cells")
        held = (lower <= true) & (true <= upper)
        rows.append([size, lower[-1], true[-1], upper[-1], f"{held.sum()} of {len(held)}"])
    axes.plot(times, true, c=TRUTH, label="true")
    finish(axes, "t", "P(1 ≤ x ≤ 4) on cubic_1d, K = 15")
    print_table(["Cells", "lower at t = 5", "true", "upper", "times held"], rows)


def one_dimension():
    runs.run("ou_1d", "paper-mlp")
    folders = {"`ou_1d`, `paper-mlp`": runs.folder_of("ou_1d", "paper-mlp")}
    for size in SIZES:
        runs.with_components(size)
        folders[f"`cubic_1d`, `paper`, K = {size}"] = runs.folder_of(
            "cubic_1d", "paper", f"-K{size}"
        )
    print_table(["Run", *HEADER], ([name, *cells(folder)] for name, folder in folders.items()))
    figure, solutions = new_figure(12, 3.6), [*map(lfp.load, folders.values())]
    first, second, third = figure.subplots(1, 3)
    labels = ["PINN-MLP", *(f"K = {size}" for size in SIZES)]
    for solution, label, colour in zip(
        solutions, labels, [ALARM, TRUTH, "#d9770a", "#2f8f5b", OURS], strict=True
    ):
        axes, measures = first if solution is solutions[0] else second, solution.findings.measures
        axes.semilogy(measures.times, 100 * np.array(measures.wne), c=colour, label=label)
        draw_bound(axes, solution.findings, colour)
    for axes in (first, second):
        axes.set_ylim(0.03, 300)
        axes.yaxis.set_major_formatter("{x:g}")
    finish(first, "t", "WNE and B (dashed) on ou_1d [%]")
    finish(second, "t", "WNE and B (dashed) on cubic_1d [%]")
    draw_event(third, solutions[-1])
    figure.savefig(IMAGES / "paper_1d.png", dpi=90)


def continuation():
    """Each density as its recipe trains it, and with β = 1 from the start."""
    rows = []
    for case in ("j2_diffusion", "kepler_spherical"):
        runs.orbital(case, "paper")
        runs.without_continuation(case)
        for name, label in ("with", ""), ("without", "-plain"):
            rows.append([case, name, *cells(runs.folder_of(case, "paper", label))[:3]])
    print_table(["Case", "continuation", *HEADER[:3]], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["1d", *runs.PUBLISHED, "continuation"])
    for part in (parts := parser.parse_args().parts):
        studies = {"1d": one_dimension, "continuation": continuation}
        studies[part]() if part in studies else table(part)
    if set(parts) >= runs.PUBLISHED.keys():
        orbits_figure()
