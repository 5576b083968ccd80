"""How a stock `fit` ends: with its bounds, a few lines on them, and a checkpoint."""

from typing import TYPE_CHECKING

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_fp.plain import PlainDict
from lightning_fp.solution.findings import Findings
from lightning_fp.training.callbacks import (
    AfterTraining,
    ErrorBoundCallback,
    MeasuresCallback,
    TVBoundCallback,
    WitnessCallback,
)
from lightning_fp.training.defaults import section

if TYPE_CHECKING:
    from lightning_fp.training.pinn import PINN


def closing_lines(findings: Findings) -> list[str]:
    if findings.void:
        return [f"{findings.void}."]
    lines = []
    if findings.tv_bound is not None:
        worst = max(findings.tv_bound.values)
        lines.append(f"ε(t), the bound on the total variation, is at most {100 * worst:.3g} %.")
    if findings.convergence is not None:
        outcome = "NOT met" if findings.missed_accuracy else "met"
        lines.append(f"The accuracy of {100 * findings.convergence.accuracy:.3g} % was {outcome}.")
    if (bound := findings.error_bound) is not None:
        share = max(value / peak for value, peak in zip(bound.values, bound.peaks, strict=True))
        if findings.error_bound_held:
            lines.append(f"B(t) is at most {100 * share:.3g} % of the peak, and passed the audit.")
        else:
            cause = "FAILED the audit" if findings.audit else "was NOT audited"
            lines.append(f"B(t) {cause}, and must not be used.")
    if findings.left_out:
        lines.append(findings.left_out)
    return [*lines, *(f"{note.rstrip('.')}." for note in findings.skipped)]


class PrintBounds(AfterTraining):
    """Prints ε(t) and B(t) once they are final."""

    step = 5

    def run(self, module: "PINN") -> None:
        print(*closing_lines(module.findings), sep="\n")


def closing_callbacks(stage: str, settings: PlainDict, listed: list[Callback]) -> list[Callback]:
    """Those that bound a stage as a run does, less the kinds that are `listed` already."""
    accuracy = settings.get("accuracy")
    callbacks: list[Callback] = [
        TVBoundCallback(**section(settings, "tv_bound"), accuracy=accuracy),
        WitnessCallback(**section(settings, "witness")),
        PrintBounds(),
    ]
    if stage == "error":
        callbacks.append(ErrorBoundCallback(**section(settings, "error_bound")))
        callbacks.append(MeasuresCallback(**section(settings, "measures")))
    return [one for one in callbacks if not any(isinstance(own, type(one)) for own in listed)]


def save_without_steps(trainer: Trainer) -> None:
    """Lightning saves only after a step, and a density may be fitted without any."""
    for saver in trainer.checkpoint_callbacks:
        if isinstance(saver, ModelCheckpoint) and saver.save_top_k:
            saver._save_none_monitor_checkpoint(trainer, saver._monitor_candidates(trainer))
