"""What the command prints when a run ends."""

from collections.abc import Iterable
from pathlib import Path

from lightning_fp.reporting.assumptions import assumptions
from lightning_fp.reporting.outcome import Outcome
from lightning_fp.reporting.report import REPORT_FILE
from lightning_fp.reporting.summary import describe_probability, rows_over_time, table
from lightning_fp.reporting.verdict import verdict


def closing_text(outcome: Outcome, folder: Path, own_files: Iterable[str]) -> str:
    solution = outcome.solution
    measured = bool(rows_over_time(solution)) and not solution.findings.void
    assumed = assumptions(solution)
    files = [folder / name for name in (REPORT_FILE, *own_files)]
    paragraphs = [
        [table(solution)] if measured else [],
        verdict(solution),
        ["The bounds assume this:", *(f"- {line}" for line in assumed)] if assumed else [],
        solution.metadata.model * (solution.metadata.labels is not None),
        [f"Event {outcome.event!r}", describe_probability(outcome.final)],
        [f"{path.stem.capitalize()}: {path}" for path in files if path.exists()],
    ]
    return "\n" + "\n\n".join("\n".join(lines) for lines in paragraphs if lines)
