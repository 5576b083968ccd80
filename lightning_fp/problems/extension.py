"""What one kind of problem knows, and the solver cannot find out for itself."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor

from lightning_fp.inputs.arguments import as_coordinates
from lightning_fp.plain import PlainDict
from lightning_fp.problems.chart import Chart
from lightning_fp.problems.densities import Density, GaussianMixture
from lightning_fp.problems.flows import Field, LogDensity
from lightning_fp.problems.outputs import AlignedChart, Outputs
from lightning_fp.problems.projection import Projection
from lightning_fp.tensors import Times

if TYPE_CHECKING:
    from lightning_fp.solution.solution import Solution


class Extension:
    """Return a subclass from `SDE.make_extension`. Whatever it leaves out stays the solver's own.

    All but `default_settings` and `files` apply only to a problem that is solved as it stands: one
    with a smooth start at t = 0 and no `positive` coordinates.

    >>> class FewComponents(lfp.Extension):
    ...     def default_settings(self):
    ...         return {"density.model": lfp.AnchoredMixture(4)}
    >>> class Mild(lfp.PolynomialSDE):
    ...     def make_extension(self):
    ...         return FewComponents()
    """

    # From Cartesian coordinates to the state, for the queries under `solution.cartesian`.
    cartesian_chart: Chart | None = None
    # Set where queries are about a linear function of the state, and not about the state.
    outputs: Outputs | None = None
    # Plain values that name the real object that is modelled. A solution keeps them.
    labels: PlainDict | None = None
    # Whether a plain network is to be refused as the density.
    needs_mixture = False

    def default_settings(self) -> PlainDict:
        """By their keys, such as "density.model", whose value may bring an encoder."""
        return {}

    def exact_density(self, initial: Density) -> Field | None:
        """p(x, t) from that start, if it has a closed form. Only the audit and measures use it."""
        return None

    def linearised_mixtures(self) -> Callable[[Tensor], list[GaussianMixture]] | None:
        """The start under the linearised dynamics at any times, in place of the solver's ODE."""
        return None

    def baselines(self, times: Times) -> dict[str, Callable[[], LogDensity]] | None:
        """What a run is compared with at those times, in place of GA and UT, the best first."""
        return None

    def marginals(self, dimension: int, asked: list[list[int]] | None) -> list[Projection]:
        """Those that get a B(t) of their own, given the coordinates that the user asked for."""
        chosen = ([[0], [1]] if dimension == 2 else []) if asked is None else asked
        checked = (as_coordinates(coordinates, dimension) for coordinates in chosen)
        return [Projection(coordinates) for coordinates in checked if len(coordinates) < dimension]

    def files(self) -> dict[str, Callable[["Solution"], str]]:
        """More files for the run folder: each one's name, and what gives its text."""
        return {}

    @property
    def marginal_chart(self) -> Chart | None:
        """That of a marginal which is not on the state's own coordinates."""
        return AlignedChart(self.outputs.chart) if self.outputs else self.cartesian_chart
