"""An SDE, where it starts and for how long it runs."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from lightning_fp.errors import InputError, ModelWarning, brief
from lightning_fp.events.convex import Box
from lightning_fp.inputs.arguments import as_array, as_coordinates, count, positive
from lightning_fp.numerics.randomness import stratified, stream
from lightning_fp.problems import path_checks
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.densities import Density
from lightning_fp.problems.fingerprint import Fingerprint
from lightning_fp.problems.ito_form import ItoForm, ito_form
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.sde_checks import advising, check_sde, probe_points, unused_noise
from lightning_fp.problems.starts import as_start
from lightning_fp.problems.user_code import in_float64, require_faithful_copy
from lightning_fp.tensors import Matrix

# The limits that the manual states. Past them, memory and time run away.
MAX_DIMENSION = 100
MAX_BREAKPOINTS = 255
# Draws of the start, the share that may lie outside, and float32's resolution of a time.
_PROBES, _FEW_OUTSIDE, _SHORTEST = 512, 0.01, 1e-7


class Problem:
    """Find the density of the state over the horizon.

    >>> sde = lfp.PolynomialSDE([0, -1], noise=0.5)
    >>> lfp.Problem(sde, lfp.Gaussian([1], [0.04]), horizon=2, names=["speed"]).horizon
    2.0

    Args:
        sde: The dynamics.
        initial: The state at the start: a Gaussian or a mixture, a `Point`, a `Box` in which it is
            uniform, samples (N, n), or a `torch.distributions` object.
        horizon: The last time, in the SDE's time unit, if the first is 0. Or else (t0, t1).
        domain: The box on which B(t) is to hold. It is no wall: mass passes through it. By
            default, one around all simulated paths.
        names: A name for each coordinate of the state.
        units: A unit for each coordinate of the state.
        time_unit: The unit of t.
        breakpoints: Times at which the drift or the noise may jump. A run finds most by itself,
            but may miss a pulse that is shorter than 1/50,000 of the horizon.
        positive: The coordinates that stay above 0, such as a price.
    """

    def __init__(
        self,
        sde: SDE,
        initial: Density | Box | Distribution | Tensor | np.ndarray,
        horizon: float | tuple[float, float],
        domain: Box | None = None,
        names: list[str] | None = None,
        units: list[str] | None = None,
        time_unit: str = "",
        breakpoints: list[float] | None = None,
        positive: list[int] | None = None,
    ) -> None:
        if not isinstance(sde, SDE):
            remedy = ". Pass a torchsde model through from_torchsde" * hasattr(sde, "noise_type")
            raise InputError(
                f"sde must be an instance of a subclass of SDE, not {brief(sde)}{remedy}"
            )
        self._given_sde, self._copy = sde, in_float64(sde)
        self.initial = as_start(initial)
        self.start, self.horizon = _span(horizon)
        self._described = {"horizon": [self.start, self.horizon]} if self.start else {}
        self.dimension = n = count(self.initial.dimension, "the dimension", maximum=MAX_DIMENSION)
        named = positive is not None and np.size(positive)
        self.positive = as_coordinates(positive, n) if named else None
        self.domain = domain
        self.names = _labels(names, "names", ["x"] if n == 1 else [f"x{i}" for i in range(n)])
        self.units = _labels(units, "units", [""] * n)
        self.time_unit = str(time_unit)
        if domain is not None:
            self._check_domain(domain)
        self.breakpoints = None if breakpoints is None else self._checked_times(breakpoints)
        with advising(self.positive):
            self._check_dynamics()
        self.extension = self._copy.make_extension()
        if caution := unused_noise(self._copy):
            warnings.warn(caution, ModelWarning, 2)

    @property
    def is_plain(self) -> bool:
        """Whether it can be solved as it stands. If not, it is restated first."""
        return self.initial.is_smooth and not (self.start or self.positive)

    def _probes(self, size: int, generator: torch.Generator) -> Matrix:
        x = self.initial.draw(size, generator)
        if self.positive:
            if (share := float((x[:, self.positive] <= 0).any(1).double().mean())) > _FEW_OUTSIDE:
                raise InputError(
                    f"{100 * share:.3g} % of the start is not above 0 in a `positive` coordinate: "
                    "move or narrow it, or give a torch.distributions.LogNormal"
                )
            x[:, self.positive] = x[:, self.positive].abs().clamp_min(1e-300)
        return x

    def _check_dynamics(self) -> None:
        generator, duration = stream(0, "probe"), self.horizon - self.start
        x = self._probes(_PROBES, generator)
        self.sde = ito_form(self._copy, *probe_points(x, self.start))
        check_sde(self.sde, *probe_points(x, self.start))
        if not type(self._copy).__module__.startswith("lightning_fp."):
            require_faithful_copy(self._copy, self._given_sde, *probe_points(x, self.start))
        written = self.sde.as_written()
        if written.own_paths is None and self.is_plain:
            first = written.from_state(x, at(x, 0.0))[None]
            checked = self.sde if isinstance(self.sde, ItoForm) else written.sde
            path_checks.check_along_paths(checked, x.new_zeros(1), first, duration)
        times = self.start + duration * stratified(1, _PROBES, generator)[0]
        # A pulse between two breakpoints may be too short for any other time to fall in it.
        edges = x.new_tensor([self.start, *(self.breakpoints or ()), self.horizon])
        times[: len(edges) - 1] = (edges[:-1] + edges[1:]) / 2
        self._as_built = Fingerprint.of(self.sde, x, times)

    def cautions(self) -> list[str]:
        """Sentences on where the SDE that is solved may not be the one that was meant."""
        name, found = type(self._copy).__name__, [unused_noise(self._copy)]
        if change := self._as_built.change_in(self.sde):
            found.append(
                f"{name} was changed after its Problem was built: {change}. The run uses it as it "
                "is now."
            )
        given = in_float64(self._given_sde)
        states, times = self._as_built.states, self._as_built.times
        change = Fingerprint.of(self.sde, states, times).change_in(ito_form(given, states, times))
        if (change or _numbers_of(given) != _numbers_of(self._copy)) and len(found) == 1:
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
        if len(outside := times[(times < self.start) | (times > self.horizon)]):
            raise InputError(
                f"the breakpoint {outside[0]:g} is outside the horizon "
                f"[{self.start:g}, {self.horizon:g}]"
            )
        return sorted(set(times.tolist()))

    def _check_domain(self, domain: Box) -> None:
        if not isinstance(domain, Box) or domain.dimension != self.dimension:
            raise InputError(
                f"domain must be a Box of dimension {self.dimension}, not {brief(domain)}"
            )
        if domain.coordinates is not None or not 0 < domain.volume < math.inf:
            raise InputError(f"domain must be bounded and have a volume, unlike {brief(domain)}")
        if self.positive and (domain.lower[self.positive] <= 0).any():
            raise InputError(
                "domain must start above 0 in a `positive` coordinate. It is no wall, so it can "
                "be left out"
            )


def _span(horizon: object) -> tuple[float, float]:
    if not isinstance(horizon, list | tuple) and getattr(horizon, "ndim", 0) == 0:
        return 0.0, positive(horizon, "horizon")
    times = as_array(horizon, "horizon")
    if times.shape != (2,) or not times[0] < times[1]:
        raise InputError(
            f"horizon must be the last time, or (t0, t1) with t0 < t1, not {brief(horizon)}"
        )
    if times[1] - times[0] < _SHORTEST * np.abs(times).max():
        raise InputError("the horizon is too short beside its start: count t from a later origin")
    return float(times[0]), float(times[1])


def _numbers_of(sde: SDE) -> dict[str, str]:
    """Its public attributes that are plain numbers. A pulse's may change no value that is tried."""
    plain = (item for item in vars(sde).items() if isinstance(item[1], float))
    return {name: repr(value) for name, value in plain if not name.startswith("_")}


def _labels(given: list[str] | None, name: str, default: list[str]) -> list[str]:
    if given is None:
        return default
    if isinstance(given, str) or len(given) != len(default):
        raise InputError(f"{name} must be a list of {len(default)} texts, not {brief(given)}")
    return [str(label) for label in given]
