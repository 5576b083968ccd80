"""From the user's state and time to the coordinates in which a model lives."""

from dataclasses import dataclass
from functools import cached_property

from lightning_fp.problems.chart import Chart
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.problems.reduction import Reduction
from lightning_fp.tensors import States, Values


@dataclass(frozen=True, eq=False)
class SolverChart(Chart):
    """The reduction's logarithms, and then the `encoding`, such as the drift's flow.

    It takes the user's time, and gives its parts the solver's.
    """

    reduction: Reduction
    encoding: Chart

    @cached_property
    def _whole(self) -> Chart:
        return Logarithms(self.reduction.positive).then(self.encoding)

    def solvers_time(self, t: Values) -> Values:
        """Before a flat start has a density, that of its first instant."""
        return (t - self.reduction.offset).clamp(0, self.reduction.end - self.reduction.offset)

    def forward(self, x: States, t: Values) -> States:
        return self._whole.forward(x, self.solvers_time(t))

    def inverse(self, z: States, t: Values) -> States:
        return self._whole.inverse(z, self.solvers_time(t))

    def log_jacobian(self, z: States, t: Values) -> Values:
        return self._whole.log_jacobian(z, self.solvers_time(t))
