"""What a run's bounds rest on. Every part of a bound that is estimated, and not proved, is here."""

from collections.abc import Iterator

from lightning_fp.solution.solution import Solution

_MODEL = "The bounds cover the solution of the stated model, not the model itself."
_ERROR_BOUND = (
    "B(t) is learned and then audited at sampled times and points. It is not proved, and it "
    "applies only inside the domain."
)
_TV_BOUND = (
    "ε(t) is statistical. It is found at {times} times and taken to hold between them, and it "
    "leaves out the error of the paths' steps, which were chosen on a few hundred paths."
)
_NO_REFERENCE = (
    "No reference gives the true density under this noise in {n} dimensions, so its error was not "
    "measured. The witness is the only independent check of the bounds."
)
_SMOOTHNESS = (
    "The SDE was searched for jumps, pulses and narrow features where simulated paths went. One "
    "that none of them met is assumed to be absent."
)


def assumptions(solution: Solution) -> list[str]:
    """Sentences for the summary, the report and metrics.json. A void run has none."""
    findings = solution.findings
    if findings.void:
        return []
    found = [_MODEL]
    if findings.error_bound is not None:
        found.append(_ERROR_BOUND)
    if findings.tv_bound is not None:
        found.append(_TV_BOUND.format(times=len(findings.tv_bound.times)))
    if findings.measures is not None and not findings.measures.has_reference:
        found.append(_NO_REFERENCE.format(n=solution.dimension))
    return [
        *found,
        _SMOOTHNESS,
        *solution.density.assumptions(),
        *_of_reduction(solution),
        *_of_flow(solution),
        *_of_forces(solution),
    ]


def _of_reduction(solution: Solution) -> Iterator[str]:
    reduction = solution.reduction
    if reduction.moved:
        yield (
            "A Gaussian stands in for the first moments after a start without spread. What that "
            f"costs, {100 * reduction.moved:.2g} points, is estimated from paths."
        )
    if reduction.slowed:
        yield (
            f"What slowing the noise close to 0 costs, {100 * reduction.slowed:.2g} points, is "
            "estimated from paths."
        )
    if reduction.misfit is None:
        yield "The mixture that was fitted to the start's samples is taken as the true start."
    elif reduction.misfit > reduction.inherited:
        yield "The distance between the start and the mixture in its place is statistical."
    if reduction.inherited:
        yield "The error that the start brings rests on the assumptions of the earlier steps."


def _of_flow(solution: Solution) -> Iterator[str]:
    if (flow := solution.metadata.flow) is None:
        return
    yield (
        "The flow's error in B(t), and the least volume by which B(t) is divided, are the extremes "
        "on about a thousand paths."
    )
    gap = flow.get("gap", {}).get("usual", 0.0)
    if flow.get("noise"):
        yield (
            f"A polynomial stands for the noise. What that costs, {100 * gap:.2g} points, is "
            "estimated from paths, and the audit's reference solves the polynomial's equation."
        )
    elif gap:
        yield (
            f"Faint noise is left out. What that costs, {100 * gap:.2g} points, is estimated from "
            "paths."
        )


def _of_forces(solution: Solution) -> Iterator[str]:
    witness = solution.findings.witness
    if witness is not None and witness.gap is not None:
        yield (
            f"An expansion stands for the real forces. What that costs, {witness.gap.usual:.1e}σ, "
            f"is estimated from {witness.gap.paths} paths."
        )
