"""A run's final figures, for its loggers."""

import math
from collections.abc import Iterator, Sequence

from lightning.pytorch.loggers import Logger

from lightning_fp.solution.findings import Findings

_Curves = tuple[list[float], dict[str, list[float]]]


def _curves(findings: Findings) -> Iterator[_Curves]:
    """Times, and the values then by their names. A void bound is as its solution gives it."""
    if (bound := findings.error_bound) is not None:
        shares = [value / peak for value, peak in zip(bound.values, bound.peaks, strict=True)]
        yield bound.times, {"error_bound": [math.inf] * len(shares) if findings.void else shares}
    if (tv := findings.tv_bound) is not None:
        yield tv.times, {"tv_bound": [1.0] * len(tv.values) if findings.void else tv.values}
    if (measures := findings.measures) is not None:
        errors = {"tv": measures.tv, "wne": measures.wne} if measures.has_reference else {}
        yield measures.times, errors | {"rd": measures.rd}


def log_findings(loggers: Sequence[Logger], findings: Findings) -> None:
    """A curve's step is its time in thousandths of the horizon."""
    for logger in loggers:
        for times, curves in _curves(findings):
            for row, now in enumerate(times):
                values = {f"over_time/{name}": curve[row] for name, curve in curves.items()}
                logger.log_metrics(values, round(1000 * now / times[-1]))
            logger.log_metrics({f"worst/{name}": max(curve) for name, curve in curves.items()}, 0)
