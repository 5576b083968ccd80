"""Puts an event into the terms of the SDE's paths, for the queries that simulate."""

from dataclasses import dataclass, replace
from functools import partial

from lightning_fp.events.event import Event
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.models.snapshot import Snapshot
from lightning_fp.problems.chart import Chart, Identity
from lightning_fp.problems.reduction import Reduction
from lightning_fp.problems.sde import Gap
from lightning_fp.simulation.flow_choice import Choice
from lightning_fp.simulation.flow_coordinates import on_integrator
from lightning_fp.simulation.flow_fit import integrator_gap
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.solution.corrections import Estimators, Gaps
from lightning_fp.tails.target import Target


@dataclass(frozen=True)
class PathQuery:
    """An event at the time of `snapshot`. `chart` maps its coordinates to the snapshot's."""

    event: Event
    chart: Chart | None
    snapshot: Snapshot
    pilot: PilotRun
    guide: MixtureDensity
    reduction: Reduction
    # From the snapshot's coordinates to the guide's, as exact as the far tails need.
    encoding: Chart
    # Where the SDE that was solved only stands for the true one.
    expansion: Gap | None

    def target(self) -> Target:
        """In the guide's coordinates."""
        event, time = self.event, self.snapshot.time
        if self.guide.dimension > self.snapshot.dimension:
            event = event.on_coordinates(event.coordinates_in(self.snapshot.dimension))
        chart = (self.chart or Identity()).then(self.encoding)
        return Target(event, time, self.guide.mixture(time), None if chart.is_identity else chart)

    def true_paths(self) -> tuple[PilotRun, Target]:
        """For paths that go on from their last step, as those in the flow's coordinates do not."""
        if (coordinates := self.pilot.coordinates) is None:
            return self.pilot, self.target()
        given = self.pilot.standard_form.given
        pilot = PilotRun(given, lambda form: Choice(on_integrator(form.solved, coordinates)))
        return pilot, Target(self.event, self.snapshot.time, self.snapshot.outline, self.chart)

    def gaps(self, from_true_start: bool = False) -> Gaps:
        """Between the paths that are weighted and the true ones."""
        reduction = self.reduction
        if from_true_start:
            reduction = replace(reduction, moved=0.0, misfit=reduction.inherited)
        if (coordinates := self.pilot.coordinates) is None:
            return Gaps.of(reduction, self.expansion, self.event, self.snapshot.outline)
        own = integrator_gap(coordinates.flow, self.guide.mixture(0.0), self.snapshot.time)
        noise = coordinates.gap
        # Paths from the true start take the true noise, unless it is faint.
        if not (from_true_start and coordinates.noise):
            own = Gap(own.paths, own.usual + noise.usual, own.far + noise.far)
        return Gaps(own, reduction.misfit or 0.0, "the flow is no more accurate there")

    def estimators(self, seed: int) -> Estimators:
        true_gaps = partial(self.gaps, from_true_start=True)
        return Estimators(
            self.pilot, self.guide, self.target(), self.gaps(), seed, self.true_paths, true_gaps
        )
