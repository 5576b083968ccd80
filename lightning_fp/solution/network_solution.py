"""The solution of a plain network, which has values and bounds but no closed form."""

from collections.abc import Callable
from typing import cast

from lightning_fp.errors import InputError
from lightning_fp.models.density_model import DensityModel
from lightning_fp.models.mlp_density import NEEDS_A_MIXTURE, NetworkDensity
from lightning_fp.problems.densities import Density, GaussianMixture
from lightning_fp.problems.logarithms import in_own_coordinates
from lightning_fp.solution.findings import Findings
from lightning_fp.solution.metadata import Metadata
from lightning_fp.solution.solution import Solution


def _no_mixture(_: float) -> GaussianMixture:
    raise InputError(NEEDS_A_MIXTURE)


class NetworkSolution(Solution):
    has_mixture = False

    def __init__(self, density: DensityModel, metadata: Metadata, findings: Findings) -> None:
        # Cell bounds are in float64, and must hold for the values that `pdf` gives.
        super().__init__(density.double(), metadata, findings)

    def _mixtures_of(self, density: DensityModel) -> Callable[[float], GaussianMixture]:
        return _no_mixture

    def _snapshot(self, t: float) -> NetworkDensity:
        return NetworkDensity(self.density, self._solvers_time(t))

    def _density(self, t: float) -> Density:
        return in_own_coordinates(cast(GaussianMixture, self._snapshot(t)), self.reduction.positive)
