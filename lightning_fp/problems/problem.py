"""An SDE, where it starts and for how long it runs."""

import math
import warnings

from lightning_fp.events.convex import Box
from lightning_fp.problems import path_checks
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.densities import Density
from lightning_fp.problems.fingerprint import Fingerprint
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.sde_checks import check_sde, in_float64, unused_noise
from lightning_fp.support.arguments import as_array, count, positive
from lightning_fp.support.errors import InputError, ModelWarning
from lightning_fp.support.randomness import stratified, stream

MAX_DIMENSION, MAX_BREAKPOINTS = 16, 255
_PROBES = 512


class Problem:
    """Find the density of the state for 0 ≤ t ≤ horizon.

    Args:
        sde: The dynamics.
        initial: The density at t = 0.
        horizon: The last time, in the SDE's time unit.
        domain: The box on which B(t) is to hold. It is no wall: mass passes through it. By
            default, one around all simulated paths.
        names: A name for each coordinate of the state.
        units: A unit for each coordinate of the state.
        time_unit: The unit of t.
        breakpoints: Times at which the drift or the noise may jump. A run finds most by itself,
            but may miss a pulse that is shorter than 1/50,000 of the horizon.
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
        breakpoints: list[float] | None = None,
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
        self.breakpoints = None if breakpoints is None else self._checked_times(breakpoints)
        check_sde(self.sde, initial)
        generator = stream(0, "probe")
        x = initial.draw(_PROBES, generator)
        written = self.sde.as_written()
        if written.own_paths is None:
            first = written.from_state(x, at(x, 0.0))[None]
            path_checks.check_along_paths(written.sde, x.new_zeros(1), first, self.horizon)
        times = self.horizon * stratified(1, _PROBES, generator)[0]
        # A pulse between two breakpoints may be too short for any other time to fall in it.
        edges = x.new_tensor([0.0, *(self.breakpoints or ()), self.horizon])
        times[: len(edges) - 1] = (edges[:-1] + edges[1:]) / 2
        self._given_sde, self._as_built = sde, Fingerprint.of(self.sde, x, times)
        if caution := unused_noise(self.sde):
            warnings.warn(caution, ModelWarning, 2)

    def cautions(self) -> list[str]:
        """Sentences on where the SDE that is solved may not be the one that was meant."""
        name, found = type(self.sde).__name__, [unused_noise(self.sde)]
        if change := self._as_built.change_in(self.sde):
            found.append(
                f"{name} was changed after its Problem was built: {change}. The run uses it as it "
                "is now."
            )
        given = in_float64(self._given_sde)
        change = Fingerprint.of(self.sde, self._as_built.states, self._as_built.times).change_in(
            given
        )
        if (change or _numbers_of(given) != _numbers_of(self.sde)) and len(found) == 1:
            found.append(
                f"{name} was changed after its Problem was built. The Problem holds a copy, so the "
                "run uses it as it was then: build a new Problem to use the change."
            )
        return [caution for caution in found if caution]

    def summary(self) -> list[str]:
        """Lines for the report that say what is modelled."""
        return self.sde.summary()

    def _checked_times(self, breakpoints: list[float]) -> list[float]:
        times = as_array(breakpoints, "breakpoints")
        if times.ndim != 1 or len(times) > MAX_BREAKPOINTS:
            raise InputError(f"breakpoints must be a list of at most {MAX_BREAKPOINTS} times")
        if len(outside := times[(times < 0) | (times > self.horizon)]):
            raise InputError(
                f"the breakpoint {outside[0]:g} is outside the horizon [0, {self.horizon:g}]"
            )
        return sorted(set(times.tolist()))

    def _check_domain(self, domain: Box) -> None:
        if not isinstance(domain, Box) or domain.dimension != self.dimension:
            raise InputError(f"domain must be a Box of dimension {self.dimension}, not {domain!r}")
        if domain.coordinates is not None or not 0 < domain.volume < math.inf:
            raise InputError(f"domain must be bounded and have a volume, unlike {domain!r}")


def _numbers_of(sde: SDE) -> dict[str, str]:
    """Its public attributes that are plain numbers. A pulse's may change no value that is tried."""
    plain = (item for item in vars(sde).items() if isinstance(item[1], float))
    return {name: repr(value) for name, value in plain if not name.startswith("_")}


def _labels(given: list[str] | None, name: str, default: list[str]) -> list[str]:
    if given is None:
        return default
    if isinstance(given, str) or len(given) != len(default):
        raise InputError(f"{name} must be a list of {len(default)} texts, not {given!r}")
    return [str(label) for label in given]
