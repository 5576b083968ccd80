"""A trained density with its bounds, and its file."""

import math
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from lightning_fp.bounds.linear_program import (
    LinearProgram,
    Partition,
    checked_budget,
    linear_program,
)
from lightning_fp.bounds.probability import Effort, Knowledge, Probability, probability
from lightning_fp.events.convex import Box, ConvexEvent
from lightning_fp.events.event import Event
from lightning_fp.models.density_model import restore
from lightning_fp.models.frozen import FrozenMixture
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.models.queries import CartesianView, Propagation
from lightning_fp.orbits.coordinates import Cartesian, OrbitChart
from lightning_fp.problems.charts import Chart
from lightning_fp.problems.densities import MAX_SAMPLES, GaussianMixture
from lightning_fp.problems.problem import Problem
from lightning_fp.satellites.real_satellite import Joint
from lightning_fp.satellites.tables import View
from lightning_fp.satellites.tube import Tube
from lightning_fp.solution.corrections import UNCORRECTED, with_correction, with_gap
from lightning_fp.solution.dynamics import RunsProblem
from lightning_fp.solution.findings import Findings
from lightning_fp.solution.setting import Setting
from lightning_fp.support.arguments import as_array, count, fraction, positive
from lightning_fp.support.description import rebuild
from lightning_fp.support.errors import BoundWarning, InputError
from lightning_fp.support.formats import FORMAT_VERSION, check_format, read_tensors, write_tensors
from lightning_fp.support.matrices import triangular
from lightning_fp.tails.correction import corrected
from lightning_fp.tails.target import Target

SOLUTION_FILE = "solution.pt"


class Solution(Propagation):
    """The density p̂(x, t), bounds on its error, and probabilities of events.

    Get one from `solve` or `load`. Queries take array-likes and return NumPy float64 or floats.
    """

    def __init__(self, density: MixtureDensity, setting: Setting, findings: Findings) -> None:
        self.density, self.setting, self.findings = density, setting, findings
        self.horizon, self.dimension = density.frame.clock.horizon, len(setting.names)
        self.view = None if setting.view is None else View(**setting.view)
        quick = FrozenMixture.applies_to(density)
        self._mixture_at = FrozenMixture(density) if quick else density.mixture
        self.dynamics = RunsProblem()
        self.domain = Box(*setting.domain)
        self.chart = None if setting.chart is None else rebuild(setting.chart, OrbitChart, Tube)

    def __repr__(self) -> str:
        held = "held" if self.error_bound_held else "not confirmed"
        state = "bounds void" if self.findings.void else f"B {held}"
        return f"<Solution of {', '.join(self.setting.names)} up to t = {self.horizon:g}; {state}>"

    def _mixture(self, time: float) -> GaussianMixture:
        whole = self._mixture_at(time)
        if self.view is None:
            return whole
        centre, matrix = (
            part[0, :6].numpy() for part in self.view.at(self.view.edges.new_tensor([time]))
        )
        means, roots = centre + whole.means @ matrix.T, triangular(matrix @ whole.factors)
        return GaussianMixture.from_roots(whole.weights, means, roots)

    @property
    def error_bound_held(self) -> bool:
        """Whether B(t) covered the true error wherever the audit looked, and is not void."""
        hidden = self.density.dimension > self.dimension
        return self.findings.error_bound_held and (bool(self.findings.held_marginals) or not hidden)

    @property
    def tv_bound_held(self) -> bool:
        """Whether there is an ε(t), and neither the audit nor the witness contradicted it."""
        return self.findings.tv_bound_held

    def _warn_if_void(self) -> bool:
        if void := self.findings.void:
            warnings.warn(void, BoundWarning, 3)
        return bool(void)

    def error_bound(self, t: float) -> float:
        """B(t): the bound on sup |p − p̂| over the domain, in density units.

        It warns if in doubt, and is infinite if void.
        """
        time, bound = self.checked_time(t), self.findings.error_bound
        if self._warn_if_void():
            return math.inf
        if not self.error_bound_held:
            warnings.warn("B(t) did not pass an audit: do not rely on it", BoundWarning, 2)
        if bound is None:
            return math.inf
        if self.view is None:
            return bound(time)
        return [*self.findings.marginal_bounds, bound][0](time) / self.view.volume(time)

    def tv_bound(self, t: float) -> float:
        """ε(t): the bound on the total variation, as a fraction. If void, it warns and is 1."""
        time, bound = self.checked_time(t), self.findings.tv_bound
        return 1.0 if self._warn_if_void() or bound is None else bound(time)

    def _knowledge(self, t: float) -> Knowledge:
        time, findings = self.checked_time(t), self.findings
        notes = [findings.void] if findings.void else []
        if not (self.error_bound_held or findings.void):
            notes.append("B(t) did not pass the audit, so the interval does not use it")
        if not (self.tv_bound_held or findings.void):
            notes.append("ε(t) is missing, so the interval does not use it")
        notes += [caution.removesuffix(".") for caution in self.setting.cautions]
        marginals = [
            (bound.coordinates, bound.cartesian, bound(time))
            for bound in findings.held_marginals
            if self.view is None
        ]
        error_bound = self.error_bound(time) if self.error_bound_held else None
        tv_bound = self.tv_bound(time) if self.tv_bound_held else None
        bounds = error_bound, tv_bound, marginals
        return Knowledge(time, self.mixture(time), self.domain, *bounds, notes, bool(findings.void))

    def probability(
        self,
        event: Event,
        t: float,
        *,
        cells: int | None = None,
        tolerance: float = 0.0,
        partition: Partition = "guided",
        samples: int = 400_000,
        seed: int = 0,
        cartesian: bool = False,
        relative_error: float | None = None,
        max_time: float = 60.0,
        problem: Problem | None = None,
    ) -> Probability:
        """The probability that the state is in the event at t: `.estimate`, `.lower`, `.upper`.

        Args:
            event: A box, ball, ellipsoid, polytope, complement or predicate.
            t: The time.
            cells: The linear program's budget: 2,048 up to two dimensions, and 128 above.
            tolerance: Refinement stops once the cells add less than this to the program's width.
            partition: Cells that are finer where it matters, or all alike.
            samples: For a predicate or a Cartesian event.
            seed: Of the numerical integration.
            cartesian: Whether the event is on an orbit's Cartesian state, in SI units. Without
                `coordinates`, an event of half the state's size is on position.
            relative_error: Such as 0.05. Corrects the estimate with paths of the SDE, until its
                interval is that narrow at 99.9 % confidence. Rare events need it.
            max_time: The seconds after which that work stops, and says so.
            problem: The run's own, which that work needs if a loaded run's SDE is your class.
        """
        self._warn_if_void()
        if not isinstance(event, Event):
            raise InputError(f"expected an event such as Box(lower, upper), not {event!r}")
        if not tolerance >= 0:
            raise InputError(f"tolerance must not be negative, not {tolerance!r}")
        cells = checked_budget(cells, self.dimension, partition)
        samples, seed = count(samples, "samples", 1, MAX_SAMPLES), count(seed, "seed", 0)
        wanted = (
            relative_error if relative_error is None else fraction(relative_error, "relative_error")
        )
        max_time, chart = positive(max_time, "max_time"), None
        if cartesian:
            chart, event = self.cartesian.chart, event.on_leading(self.dimension // 2)
        effort = Effort(cells, tolerance, partition, samples, seed)
        known, chart = self._knowledge(t), None if type(chart) is Cartesian else chart
        result = probability(known, event, effort, chart)
        if result.void:
            # The paths' weights would rest on the same slopes as the bounds did.
            return result if wanted is None else replace(result, reached=False)
        if wanted is None:
            return (
                result
                if result.informative
                else replace(result, notes=[*result.notes, UNCORRECTED])
            )
        if isinstance(event, ConvexEvent) and not event.volume:
            # Rounding would let a few samples into it.
            return replace(result, upper=0.0, uncorrected=result.estimate, reached=True)
        stepping = self.dynamics.survey(self.density, self.setting, problem).stepping
        target = self._target(event, known.time, chart)
        gap = self.findings.witness and self.findings.witness.gap
        # The paths are the expansion's, so its gap takes a part of the interval.
        room = max(wanted - (gap.factor(result.estimate) - 1 if gap else 0.0), wanted / 2)
        correction = corrected(stepping, self.density, target, room, max_time, seed)
        return with_correction(
            result, with_gap(correction, gap, wanted) if gap else correction, wanted
        )

    def _target(self, event: Event, time: float, chart: Chart | None) -> Target:
        if self.view is not None:
            event = event.on_coordinates(event.coordinates_in(self.dimension))
            chart = self.view if chart is None else Joint(chart, self.view)
        return Target(event, time, self._mixture_at(time), chart)

    def probabilities(self, event: Event, times: Any, **options: Any) -> list[Probability]:
        """`probability` at each of the times."""
        checked = [self.checked_time(time) for time in as_array(times, "times").ravel()]
        return [self.probability(event, time, **options) for time in checked]

    def linear_program(self, event: ConvexEvent, t: float, **options: Any) -> LinearProgram:
        """The paper's Algorithm 1 alone. It takes `cells`, `tolerance` and `partition`."""
        if not isinstance(event, ConvexEvent):
            raise InputError("the linear program needs a box, ball, ellipsoid or polytope")
        return linear_program(self.mixture(t), self.error_bound(t), self.domain, event, **options)

    @property
    def cartesian(self) -> "CartesianSolution":
        return CartesianSolution(self)

    def save(self, folder: str | Path) -> None:
        """Writes the file that `load` reads. It never replaces one."""
        path = Path(folder) / SOLUTION_FILE
        if path.exists():
            raise InputError(f"{folder} already holds a solution")
        parts = {"setting": asdict(self.setting), "findings": asdict(self.findings)}
        write_tensors(path, {"format": FORMAT_VERSION, "density": self.density.export(), **parts})


class CartesianSolution(CartesianView):
    propagation: Solution

    def probability(self, event: Event, t: float, **options: Any) -> Probability:
        """`Solution.probability` of an event on position, or on position and velocity."""
        return self.propagation.probability(event, t, cartesian=True, **options)

    def probabilities(self, event: Event, times: Any, **options: Any) -> list[Probability]:
        return self.propagation.probabilities(event, times, cartesian=True, **options)


def load(folder: str | Path) -> Solution:
    """Opens the solution of a run folder. It unpickles nothing, and needs no SDE class."""
    path = Path(folder) if Path(folder).is_file() else Path(folder) / SOLUTION_FILE
    if not path.is_file():
        reason = (
            "the run is unfinished"
            if (path.parent / "config.yaml").exists()
            else "it is no run folder"
        )
        raise InputError(f"there is no solution in {folder}: {reason}")
    saved = check_format(read_tensors(path), str(path))
    if "findings" not in saved:
        raise InputError(f"{path} is not a solution")
    density = restore(saved["density"]).requires_grad_(False)
    solution = Solution(density, Setting(**saved["setting"]), Findings.from_dict(saved["findings"]))
    solution.dynamics = RunsProblem(config=path.absolute().with_name("config.yaml"))
    return solution
