"""An SDE, where it starts and for how long it runs."""

import math

from lightning_fp.arguments import count, positive
from lightning_fp.errors import InputError
from lightning_fp.problems.box import Box
from lightning_fp.problems.densities import Density
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.sde_checks import check_sde, in_float64

MAX_DIMENSION = 16


class Problem:
    """Find the density of the state for 0 ≤ t ≤ horizon.

    Args:
        sde: The dynamics.
        initial: The density at t = 0.
        horizon: The last time, in the SDE's time unit.
        domain: The box on which B(t) is to hold. By default, one around all simulated paths.
        names: A name for each coordinate of the state.
        units: A unit for each coordinate of the state.
        time_unit: The unit of t.
    """

    def __init__(
        self,
        sde: SDE,
        initial: Density,
        horizon: float,
        domain: Box | None = None,
        names: list[str] | None = None,
        units: list[str] | None = None,
        time_unit: str = "",
    ) -> None:
        if not isinstance(sde, SDE):
            raise InputError(f"sde must be an instance of a subclass of SDE, not {sde!r}")
        if not isinstance(initial, Density):
            raise InputError(f"initial must be a Gaussian or a GaussianMixture, not {initial!r}")
        self.sde = in_float64(sde)
        self.initial = initial
        self.horizon = positive(horizon, "horizon")
        self.dimension = n = count(initial.dimension, "the dimension", maximum=MAX_DIMENSION)
        self.domain = domain
        self.names = _labels(names, "names", ["x"] if n == 1 else [f"x{i}" for i in range(n)])
        self.units = _labels(units, "units", [""] * n)
        self.time_unit = str(time_unit)
        if domain is not None:
            self._check_domain(domain)
        check_sde(self.sde, initial)

    def summary(self) -> list[str]:
        """Lines for the report that say what is modelled."""
        return self.sde.summary()

    def _check_domain(self, domain: Box) -> None:
        if not isinstance(domain, Box) or domain.dimension != self.dimension:
            raise InputError(f"domain must be a Box of dimension {self.dimension}, not {domain!r}")
        if domain.coordinates is not None or not 0 < domain.volume < math.inf:
            raise InputError(f"domain must be bounded and have a volume, unlike {domain!r}")


def _labels(given: list[str] | None, name: str, default: list[str]) -> list[str]:
    if given is None:
        return default
    if isinstance(given, str) or len(given) != len(default):
        raise InputError(f"{name} must be a list of {len(default)} texts, not {given!r}")
    return [str(label) for label in given]
