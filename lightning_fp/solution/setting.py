"""What a solution keeps of its problem."""

from dataclasses import asdict, dataclass, field
from typing import Any

from lightning_fp.orbits.orbit import chart_of
from lightning_fp.problems.problem import Problem
from lightning_fp.satellites.orbit_problem import NAMES, UNITS, OrbitProblem
from lightning_fp.satellites.real_satellite import RealSatellite
from lightning_fp.satellites.tables import View
from lightning_fp.simulation.survey import Survey
from lightning_fp.support.description import describe, is_shipped

_DEVIATIONS = 6


@dataclass(frozen=True)
class Setting:
    """What a solution keeps of its problem: plain values, which need no class of the user's."""

    domain: list[list[float]]
    names: list[str]
    units: list[str]
    time_unit: str
    chart: dict[str, Any] | None
    # Lines that say what was modelled.
    model: list[str]
    # The event that the run was asked about, as in its config.
    event: dict[str, Any] | None
    # An orbit's `epoch`, `time_system`, `frame`, `name` and so on, if they are known.
    ephemeris: dict[str, Any] | None = None
    # Sentences on where the problem may not be the one that was meant.
    cautions: list[str] = field(default_factory=list)
    # The fields of a `Fingerprint`.
    fingerprint: dict[str, Any] | None = field(default=None, repr=False, compare=False)
    # The problem's description, if it needs no class but the package's own.
    problem: dict[str, Any] | None = field(default=None, repr=False)
    # The arguments of a `View`, if the density's state is not the one that queries are about.
    view: dict[str, Any] | None = field(default=None, repr=False, compare=False)
    # The fields of `Terms`, if the problem was restated. `domain` is then the solver's.
    terms: dict[str, Any] | None = None

    @classmethod
    def of(cls, survey: Survey, event: dict[str, Any] | None = None) -> "Setting":
        problem, chart = survey.restatement.given, chart_of(survey.problem.sde)
        domain, view = [survey.domain.lower.tolist(), survey.domain.upper.tolist()], None
        labels = problem.names, problem.units, problem.time_unit
        if isinstance(sde := problem.sde, RealSatellite):
            chart, view = sde.offsets, {"edges": sde.view.edges, "powers": sde.view.powers}
            domain, labels = _domain_of_offsets(survey, sde.view), ([*NAMES], [*UNITS], "s")
        shipped = type(chart).__module__.startswith("lightning_fp.")
        return cls(
            domain,
            *labels,
            describe(chart, keep_tensors=True) if shipped else None,
            problem.summary(),
            describe(event),
            describe(problem.ephemeris) if isinstance(problem, OrbitProblem) else None,
            survey.cautions,
            asdict(survey.fingerprint),
            shipped_description(problem),
            view,
            None if problem.is_plain else asdict(survey.terms),
        )


def _domain_of_offsets(survey: Survey, view: View) -> list[list[float]]:
    times = view.edges
    (centre, matrix), (middle, scale) = view.at(times), survey.frame.at(times)
    mean, reach = (
        centre + (matrix @ middle[..., None])[..., 0],
        _DEVIATIONS * (matrix @ scale).norm(dim=2),
    )
    return [(mean - reach).amin(0)[:6].tolist(), (mean + reach).amax(0)[:6].tolist()]


def shipped_description(problem: Problem) -> dict[str, Any] | None:
    """The problem as plain values, if it is made of the package's own classes alone."""
    try:
        description = describe(problem)
    except (RecursionError, TypeError, ValueError, AttributeError):
        return None
    return description if is_shipped(description) else None
