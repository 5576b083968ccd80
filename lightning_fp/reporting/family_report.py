"""The pages of a family's run, and of an estimate."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from lightning_fp.families.estimation import Estimate
from lightning_fp.families.family_solution import FamilySolution
from lightning_fp.families.verdict import family_verdict, is_poor
from lightning_fp.reporting.page import Picture, drawn, embedded, page, table, tagged
from lightning_fp.reporting.plots.style import ALARM, BAND, OURS, TRUTH, finish, new_figure, plain
from lightning_fp.storage.files import write_text

_COLUMNS, _WORST, _BINS, _LAGS = 3, 8, 6, 20  # Sizes that a page shows well.
_LEAST_SHOWN = 1e-4  # In percent. A logarithmic axis has no place for 0.


def error_over_the_box(solution: FamilySolution) -> Figure:
    """The members' errors against each coordinate of the start and each parameter."""
    findings, labels = solution.findings, solution.scope.labels
    assert findings.members is not None and findings.errors is not None
    errors = (100 * findings.errors.numpy()).clip(_LEAST_SHOWN)
    rows = math.ceil(len(labels) / _COLUMNS)
    figure = new_figure(9.6, 2.8 * rows)
    panels = figure.subplots(rows, min(len(labels), _COLUMNS), sharey=True, squeeze=False).flatten()
    for axes, label, values in zip(panels, labels, findings.members.numpy().T, strict=False):
        axes.semilogy(values, errors, ".", color=BAND, markersize=6)
        groups = np.array_split(values.argsort(), _BINS)
        means = ([part[group].mean() for group in groups] for part in (values, errors))
        axes.plot(*means, color=OURS)
        axes.plot(values[errors.argmax()], errors.max(), "o", color=ALARM)
        is_first = axes.get_subplotspec().is_first_col()
        finish(axes, plain(label), "total variation, %" * is_first, legend=False)
    for axes in panels[len(labels) :]:
        axes.remove()
    return figure


def normal_scores(fit: Estimate, names: list[str]) -> Figure:
    """Each coordinate's scores against a Gaussian's quantiles, and their autocorrelation."""
    figure = new_figure(9.6, 3.6)
    quantiles, memory = figure.subplots(1, 2)
    size = len(fit.goodness.scores)
    due = stats.norm.ppf((np.arange(size) + 0.5) / size)
    lags = np.arange(1, min(_LAGS, size - 1) + 1)
    quantiles.axline((0, 0), slope=1, color=TRUTH, linewidth=1)
    memory.axhspan(-2 / size**0.5, 2 / size**0.5, color=BAND, alpha=0.6)
    for name, own in zip(names, fit.goodness.scores.T, strict=True):
        quantiles.plot(due, np.sort(own), ".", markersize=3, label=plain(name))
        own = own - own.mean()
        memory.plot(lags, [own[k:] @ own[:-k] / (own @ own) for k in lags], "o-", markersize=3)
    memory.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    finish(quantiles, "a Gaussian's quantile", "the data's normal score")
    finish(memory, "lag, in steps", "autocorrelation", legend=False)
    return figure


def _body(headline: str, lines: list[str], is_doubted: bool, pictures: list[Picture]) -> list[str]:
    verdict = f'<p class="headline">{headline}</p>{tagged("p", lines)}'
    images = "".join(embedded(caption, drawn(draw), wide) for caption, draw, wide in pictures)
    return [
        f'<div class="verdict {"doubted" * is_doubted}">{verdict}</div>',
        f'<div class="figures">{images}</div>',
    ]


def write_family_report(solution: FamilySolution, folder: Path) -> Path:
    scope, findings = solution.scope, solution.findings
    caption = (
        "Each dot is one member's estimated error at the horizon. The line is their local mean, "
        "and the red dot is the largest."
    )
    pictures: list[Picture] = [(caption, lambda: error_over_the_box(solution), True)]
    headline = (
        "The family was solved, with doubts." if is_poor(solution) else "The family was solved."
    )
    body = _body(headline, family_verdict(solution), is_poor(solution), pictures)
    if findings.members is not None and findings.errors is not None:
        worst = findings.errors.argsort(descending=True)[:_WORST]
        rows = [[*findings.members[i].tolist(), 100 * float(findings.errors[i])] for i in worst]
        cells = ([f"{value:.3g}" for value in row] for row in rows)
        body += ["<h2>Where the error is largest</h2>", table([*scope.labels, "TV, %"], cells)]
    sides = zip(scope.labels, scope.lower, scope.upper, strict=True)
    ranges = ([label, f"{low:g}", f"{high:g}"] for label, low, high in sides)
    body += ["<h2>What it covers</h2>", table(["", "from", "to"], ranges)]
    about = f"Steps of up to {scope.horizon:g}, over {', '.join(scope.parameters)}"
    write_text(path := folder / "report.html", page("A family of densities", about, "".join(body)))
    return path


def estimate_page(fit: Estimate, names: list[str], source: str) -> str:
    caption = (
        "If the model is right, the dots on the left lie on the line, and nearly all of those on "
        "the right lie in the band."
    )
    headline = "No reason for doubt was found." if fit.is_reliable else "The estimate is in doubt."
    pictures: list[Picture] = [(caption, lambda: normal_scores(fit, names), True)]
    verdict, figures = _body(headline, fit.summary(), not fit.is_reliable, pictures)
    header, *rows = fit.rows()
    parts = verdict, "<h2>Parameters</h2>", table(header, rows), "<h2>Does it fit?</h2>", figures
    return page("Estimated parameters", f"From {source}", "".join(parts))
