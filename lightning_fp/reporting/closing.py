"""What the command prints when a run ends."""

from pathlib import Path

from lightning_fp.reporting.oem import OEM_FILE
from lightning_fp.reporting.outcome import Outcome
from lightning_fp.reporting.report import REPORT_FILE
from lightning_fp.reporting.summary import describe_probability, rows_over_time, table
from lightning_fp.reporting.verdict import verdict


def closing_text(outcome: Outcome, folder: Path) -> str:
    solution = outcome.solution
    measured = bool(rows_over_time(solution)) and not solution.findings.void
    files = {"Report": folder / REPORT_FILE, "Ephemeris": folder / OEM_FILE}
    paragraphs = [
        [table(solution)] if measured else [],
        verdict(solution),
        solution.setting.model * (solution.setting.ephemeris is not None),
        [f"Event {outcome.event!r}", describe_probability(outcome.final)],
        [f"{label}: {path}" for label, path in files.items() if path.exists()],
    ]
    return "\n" + "\n\n".join("\n".join(lines) for lines in paragraphs if lines)
