"""Makes the solved problem's bounds into the given one's, by the gap between them.

Paths that are δ standard deviations apart change a near-Gaussian density by about δ at most, in
total variation and as a share of its peak. That holds while δ varies as a cubic or more gently.
"""

from dataclasses import replace

from lightning_fp.models.density_model import DensityModel
from lightning_fp.problems.chart import Chart, linearised
from lightning_fp.problems.coefficients import at_time
from lightning_fp.solution.findings import Findings


def widen_tv_bound(findings: Findings, gap: float) -> None:
    if (tv := findings.tv_bound) is not None:
        findings.tv_bound = replace(tv, values=[min(value + gap, 1.0) for value in tv.values])


def widen_error_bounds(
    findings: Findings, gap: float, density: DensityModel, chart: Chart | None
) -> None:
    cost = min(gap, 1e6)
    if (bound := findings.error_bound) is not None:
        pairs = zip(bound.values, _spanning(bound.peaks), strict=True)
        findings.error_bound = replace(bound, values=[value + cost * peak for value, peak in pairs])
    for i, marginal in enumerate(findings.marginal_bounds):
        peaks = []
        for time in marginal.times:
            turned = density.guide.mixture(time)
            if marginal.cartesian and chart is not None:
                turned = linearised(turned, at_time(chart.inverse, time))
            shown = turned.marginal(marginal.coordinates)
            peaks.append(float(shown.pdf([shown.mean, *shown.means]).max()))
        pairs = zip(marginal.values, _spanning(peaks), strict=True)
        findings.marginal_bounds[i] = replace(marginal, values=[a + cost * b for a, b in pairs])


def _spanning(peaks: list[float]) -> list[float]:
    """For each step of a bound, the larger of its two ends."""
    return list(map(max, peaks, [peaks[0], *peaks]))
