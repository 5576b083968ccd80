"""What a solution keeps of its problem."""

from dataclasses import asdict, dataclass, field

from torch import Tensor

from lightning_fp.moved import former_name
from lightning_fp.plain import PlainDict
from lightning_fp.problems.chart import Chart, Identity
from lightning_fp.problems.outputs import LinearChart
from lightning_fp.problems.problem import Problem
from lightning_fp.simulation.flow_charts import PolynomialChart
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.storage.description import describe, is_shipped

_DEVIATIONS = 6  # A Gaussian has 2e-9 of its mass beyond.


@dataclass(frozen=True)
class Metadata:
    """What a solution keeps of its problem: plain values, which need no class of the user's."""

    domain: list[list[float]]
    names: list[str]
    units: list[str]
    time_unit: str
    chart: PlainDict | None
    # Lines that say what was modelled.
    model: list[str]
    # The event that the run was asked about, as in its config.
    event: PlainDict | None
    # The `Extension`'s, such as a satellite's `epoch`, `frame` and `name`.
    labels: PlainDict | None = None
    # Sentences on where the problem may not be the one that was meant.
    cautions: list[str] = field(default_factory=list)
    # The fields of a `Fingerprint`.
    fingerprint: PlainDict | None = field(default=None, repr=False, compare=False)
    # The problem's description, if it needs no class but the package's own.
    problem: PlainDict | None = field(default=None, repr=False)
    # The `edges` and `powers` of a `LinearChart`, if queries are about its outputs.
    outputs: dict[str, Tensor] | None = field(default=None, repr=False, compare=False)
    # The fields of `Reduction`, if the problem was restated. `domain` is then the solver's.
    reduction: PlainDict | None = None
    # A sentence on which encoder was chosen and why, and the export of `FlowCoordinates`.
    encoder: str | None = None
    flow: PlainDict | None = field(default=None, repr=False, compare=False)

    ephemeris, terms = former_name("labels"), former_name("reduction")

    def encoding(self) -> Chart | None:
        """From the queries' coordinates to the model's. None for a flow that needs the SDE."""
        if self.outputs:
            return LinearChart(**self.outputs, size=len(self.names))
        if self.flow is None:
            return Identity()
        return PolynomialChart(**self.flow["polynomial"]) if self.flow["polynomial"] else None

    @classmethod
    def of(cls, pilot: PilotRun, event: PlainDict | None = None) -> "Metadata":
        problem, extension = pilot.standard_form.given, pilot.problem.extension
        box = pilot.coordinates.domain if pilot.coordinates else pilot.domain
        domain, linear = [box.lower.tolist(), box.upper.tolist()], None
        names, units, chart = problem.names, problem.units, extension.cartesian_chart
        if outputs := extension.outputs:
            domain, names, units = _domain_of(outputs.chart, pilot), outputs.names, outputs.units
            linear = {"edges": outputs.chart.edges, "powers": outputs.chart.powers}
        shipped = type(chart).__module__.startswith("lightning_fp.")
        return cls(
            domain,
            [*names],
            [*units],
            problem.time_unit,
            describe(chart, keep_tensors=True) if shipped else None,
            problem.summary(),
            describe(event),
            describe(extension.labels),
            pilot.cautions,
            asdict(pilot.fingerprint),
            shipped_description(problem),
            linear,
            None if problem.is_plain else asdict(pilot.standard_form.reduction),
            pilot.choice.reason,
            pilot.coordinates.export() if pilot.coordinates else None,
        )


def _domain_of(outputs: LinearChart, pilot: PilotRun) -> list[list[float]]:
    (centre, matrix), (middle, scale) = outputs.at(outputs.edges), pilot.frame.at(outputs.edges)
    mean = (centre + (matrix @ middle[..., None])[..., 0])[:, : outputs.size]
    reach = _DEVIATIONS * (matrix @ scale).norm(dim=2)[:, : outputs.size]
    return [(mean - reach).amin(0).tolist(), (mean + reach).amax(0).tolist()]


def shipped_description(problem: Problem) -> PlainDict | None:
    """The problem as plain values, if it is made of the package's own classes alone."""
    try:
        description = describe(problem)
    except (RecursionError, TypeError, ValueError, AttributeError):
        return None
    return description if is_shipped(description) else None
