"""What a family's run says of its own error."""

from lightning_fp.families.family_solution import FamilySolution

POOR = 0.05  # From this total variation on, a member is of little use.


def is_poor(solution: FamilySolution) -> bool:
    findings = solution.findings
    return findings.errors is None or bool(findings.errors.mean() > POOR or findings.skipped)


def family_verdict(solution: FamilySolution) -> list[str]:
    findings = solution.findings
    if findings.members is None or findings.errors is None:
        return ["The error over the box was not looked at. Ask tv_bound for any member."]
    errors, worst = findings.errors, findings.members[findings.errors.argmax()]
    lines = [
        f"At the horizon, the total variation of {len(errors)} members from all over the box is "
        f"about {100 * errors.mean():.2g} % on average. That is an estimate, and no bound.",
        f"The largest is about {100 * errors.max():.2g} %, for {solution.scope.described(worst)}.",
    ]
    if findings.worst_bound is not None:
        lines.append(f"That member's own paths bound it by ε = {100 * findings.worst_bound:.3g} %.")
    lines += [f"{note.rstrip('.')}." for note in findings.skipped]
    if errors.mean() > POOR:
        lines.append("The fit is poor: shorten the horizon, narrow the family, or give more steps.")
    return [
        *lines,
        "A mean says nothing of one member. tv_bound bounds the one that you ask about.",
    ]
