"""Any positive function f as a density: p̂ = min(f, c q) / Z, under an envelope q of the paths.

Paths cannot see mass where they never go, so f may be right on all of them and still have any
total mass. Under the cap c q the ratio p̂/q is bounded. That gives Z a true confidence bound, and
exact samples by rejection. ε(t) counts what the cap takes from the true density.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from lightning_fp.errors import InputError
from lightning_fp.models.density_model import DensityModel, restore
from lightning_fp.models.envelope import CORE_SHARE, Envelope
from lightning_fp.models.given_density import GivenDensity
from lightning_fp.models.mass import RISK
from lightning_fp.models.path_steps import path_steps_for
from lightning_fp.models.smoothness import difference_step_for, rounded_mass
from lightning_fp.models.snapshot import Snapshot
from lightning_fp.numerics.confidence import upper_mean_bound
from lightning_fp.numerics.randomness import normal, stream, uniform
from lightning_fp.plain import PlainDict
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.runtime.progress import track
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.tensors import (
    Particles,
    ParticleValues,
    SliceStates,
    SliceValues,
    States,
    Times,
    Values,
)

# Budgets: spans of τ at whose ends f is measured, and particles that the envelope is fitted to.
_SPANS, _PARTICLES = 32, 4096
# Draws for Z. Its bound is at least 13 c / N above it, which is 0.1 % for a cap of 5.
_DRAWS = 2**16
# The cap is this many times the ratio f/q that this share of the particles stays under.
_HEADROOM, _COVERED = 2.5, 0.999
_POINTS_AT_ONCE = 2**14  # A limit on memory.
_STANDARD_ERRORS = 3.0  # Within these of 1, a mass is taken as 1, and f is served as it is.
# In the particles' σ: the Gaussians whose draws look for mass away from the paths.
_SEARCH_WIDTHS = torch.tensor([3.0, 10.0, 30.0, 100.0], dtype=torch.float64)
_LEAST_ACCEPTANCE = 1e-3  # Below this, rejection would take too long to be of use.


class _Mass(NamedTuple):
    """The mass of min(f, c q), in units of the cap c."""

    estimate: float
    standard_error: float
    upper: float


class Normalised(DensityModel):
    """What a solution serves for a model that is not known to have the mass 1."""

    # At each fit of the envelope: log c, log Z, and the mass that was found above the cap, over Z.
    log_caps: Tensor
    log_masses: Tensor
    cut_off: Tensor
    doubt: Tensor
    function: DensityModel
    envelope: Envelope

    def __init__(self) -> None:
        super().__init__()

    def build(self) -> None:
        for name in ("log_caps", "log_masses", "cut_off"):
            self.register_buffer(name, torch.zeros(_SPANS + 1, dtype=torch.float64))
        self.register_buffer("doubt", torch.zeros((), dtype=torch.float64))

    def _hold(self, function: DensityModel, envelope: Envelope) -> None:
        # They are no submodules, since each is exported with a frame of its own.
        vars(self).update(function=function, envelope=envelope)
        self.encoder = function.encoder
        self.has_error_bound = function.has_error_bound
        self._excesses: dict[float, float] = {}

    @classmethod
    @torch.no_grad()
    def of(cls, function: DensityModel, pilot: PilotRun, seed: int) -> Self:
        generator = stream(seed, "envelope")
        clouds = pilot.stepping.cloud(pilot.frame, _PARTICLES, generator).double()
        clouds = clouds[torch.linspace(0, len(clouds) - 1, _SPANS + 1).round().long()]
        times = pilot.clock.grid(_SPANS)
        states = pilot.frame.decode(times, clouds)
        has_noise = bool(pilot.stepping.noise_columns)
        function.difference_step = difference_step_for(function, times, states, has_noise)
        rounded = rounded_mass(function, times, states)
        function.path_steps = max(function.path_steps, path_steps_for(function, pilot, clouds))
        model = cls()
        model.frame = function.frame
        model.locate(pilot)
        model.build()
        model._hold(function, Envelope.around(pilot.frame, clouds, generator))
        for row, time in enumerate(track(times.tolist(), "Normalising")):
            model._measure(row, time, states[row], generator)
        # The mass may also swell between two times at which it was measured.
        middles = pilot.clock.grid(2 * _SPANS)[1::2].tolist()
        model.doubt += max(model.snapshot(time).shown_excess(generator) for time in middles)
        model.doubt += rounded
        return model

    def _measure(self, row: int, time: float, x: Particles, generator: torch.Generator) -> None:
        self.log_caps[row] = _log_cap(self.snapshot(time), x)
        now = self.snapshot(time)
        mass = now.capped_mass(_DRAWS, generator)
        unit = float((-self.log_caps[row]).exp())
        is_one = abs(mass.estimate - unit) < _STANDARD_ERRORS * mass.standard_error
        level = unit if is_one else mass.estimate
        if not level > _LEAST_ACCEPTANCE / _DRAWS:
            raise _no_mass(time)
        self.log_masses[row] = 0.0 if is_one else self.log_caps[row] + math.log(level)
        self.doubt.clamp_(min=mass.upper / level - 1)
        self.cut_off[row] = now.mass_above_cap(generator) / level

    def _levels(self, time: Times) -> tuple[Tensor, Tensor]:
        """log c and log Z, each (M,)."""
        tau = self.envelope.frame.clock.tau(time).clamp(0, 1)
        span = (tau * _SPANS).long().clamp_max(_SPANS - 1)
        log_mass = self.log_masses[span].lerp(self.log_masses[span + 1], tau * _SPANS - span)
        nearest = self.envelope.nearest(tau)
        # The cap follows the mass, so that it also serves a function whose scale changes.
        return self.log_caps[nearest] - self.log_masses[nearest] + log_mass, log_mass

    def log_factor(self, time: Times, x: SliceStates) -> SliceValues:
        log_cap, log_mass = self._levels(time)
        log_function = self.function.log_density(time, x)
        room = log_cap[:, None] + self.envelope.log_density(time, x) - log_function
        # Autograd finds no residual at the edge of a hole, so a path must lose its weight there.
        cut = room.nan_to_num(0.0, 0.0).clamp_max(0).where(log_function > -math.inf, -math.inf)
        return cut - log_mass[:, None]

    def log_density(self, time: Times, x: SliceStates) -> SliceValues:
        log_cap, log_mass = self._levels(time)
        own = self.function.log_density(time, x).nan_to_num(-math.inf, math.inf, -math.inf)
        capped = own.minimum(log_cap[:, None] + self.envelope.log_density(time, x))
        return capped - log_mass[:, None]

    def forward(self, tau: Times, z: SliceStates) -> SliceValues:
        time = self.frame.clock.time(tau.double())
        logs = self.log_density(time, self.frame.decode(time, z))
        return (logs + self.frame.log_volume(time)[:, None]).to(z)

    @property
    def dropped_mass(self) -> float:  # type: ignore[override]
        return float(self.doubt)

    @property
    def as_trained(self) -> DensityModel:
        return self.function

    @property
    def guide(self) -> Envelope:
        return self.envelope

    def served(self, pilot: PilotRun, seed: int) -> Self:
        return self

    def snapshot(self, time: float) -> "NormalisedSnapshot":
        return NormalisedSnapshot(self, time)

    def excess_mass(self, time: float) -> float:
        if time not in self._excesses:
            self._excesses[time] = max(self.snapshot(time).most_excess() - self.dropped_mass, 0.0)
        return self._excesses[time]

    def remarks(self) -> list[str]:
        near = self.log_masses.exp()
        found = near * (1 + self.cut_off)
        lines = [
            f"The function's own mass is {_span(near)} where the paths go, and {_span(found)} "
            f"with all that was found up to {_SEARCH_WIDTHS[-1]:.0f} deviations away. There may be "
            "more. The solution cuts off what lies away from the paths and normalises the rest, "
            "and the bounds are about that density."
        ]
        if float(near.max()) - 1 > self.dropped_mass:
            lines.append("They do not hold for the function itself, which is not normalised.")
        elif (lacking := 1 - float(near.min())) > self.dropped_mass:
            lines.append(
                "They do not hold for the function itself. If its whole mass is 1, it has put up "
                f"to {100 * lacking:.3g} % of that where the paths do not go."
            )
        return lines

    def assumptions(self) -> list[str]:
        lines = [
            f"The density's mass is bounded from draws at {_SPANS + 1} times, which costs "
            f"{100 * self.dropped_mass:.2g} points. Each query bounds it again at its own time.",
            "The function's slopes were compared with its values on some thousand short lines, "
            "and are taken to be right elsewhere.",
        ]
        if self.function.difference_step:
            lines.append("The function has kinks, so its curvature is estimated by differences.")
        return lines

    def export(self) -> PlainDict:
        parts = {"function": self.function.export(), "envelope": self.envelope.export()}
        return super().export() | parts

    def take_parts(self, saved: PlainDict, log_pdf: Callable | None) -> None:
        function = restore(saved["function"], log_pdf).requires_grad_(False).eval()
        envelope = restore(saved["envelope"])
        assert isinstance(envelope, Envelope)
        self._hold(function, envelope)


def _span(values: Tensor) -> str:
    low, high = (f"{float(end):.4g}" for end in values.aminmax())
    return low if low == high else f"from {low} to {high}"


def _no_mass(time: float) -> InputError:
    return InputError(
        f"the density has next to no mass where the paths are, {time:.6g} after their start: it is "
        "0 or NaN there. Check the order and the units of its coordinates, and of t"
    )


def _log_cap(now: "NormalisedSnapshot", x: Particles) -> float:
    ratios = now.log_function(x) - now.outline.log_prob(x)
    log_cap = float(ratios.kthvalue(int(_COVERED * len(x))).values) + math.log(_HEADROOM)
    if not math.isfinite(log_cap):
        raise _no_mass(now.time)
    return log_cap


class NormalisedSnapshot(Snapshot):
    def __init__(self, model: Normalised, time: float) -> None:
        self.model = model
        self.time = time
        self._times = torch.tensor([time], dtype=torch.float64)
        self._log_cap, self._log_mass = map(float, model._levels(self._times))

    @property
    def dimension(self) -> int:
        return self.model.dimension

    @cached_property
    def outline(self) -> GaussianMixture:
        return self.model.envelope.mixture(self.time)

    @torch.no_grad()
    def log_function(self, x: Particles) -> ParticleValues:
        if isinstance(self.model.function, GivenDensity):
            self.model.function.require_unchanged()
        chunks = x.split(_POINTS_AT_ONCE)
        logs = [self.model.function.log_density(self._times, one[None])[0] for one in chunks]
        return torch.cat(logs).double().nan_to_num(-math.inf, math.inf, -math.inf)

    def log_prob(self, x: States) -> Values:
        flat = x.reshape(-1, self.dimension)
        capped = self.log_function(flat).minimum(self._log_cap + self.outline.log_prob(flat))
        return (capped - self._log_mass).reshape(x.shape[:-1])

    def _acceptance(self, x: Particles, log_envelope: ParticleValues) -> ParticleValues:
        """min(f, c q) / (c q)."""
        return (self.log_function(x) - log_envelope - self._log_cap).clamp_max(0).exp()

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        rate = math.exp(self._log_mass - self._log_cap)
        kept, tried, found = [torch.zeros(0, self.dimension).double()], 0, 0
        while found < size:
            more = min(math.ceil(1.1 * (size - found) / rate) + 64, 4 * _DRAWS)
            x = self.outline.draw(more, generator)
            chances = self._acceptance(x, self.outline.log_prob(x))
            kept.append(x[uniform((more,), generator) < chances])
            tried += more
            found += len(kept[-1])
            if tried > _DRAWS and found < _LEAST_ACCEPTANCE * tried:
                raise InputError(
                    "the density cannot be sampled, since it is far thinner than the paths' cloud"
                )
        return torch.cat(kept)[:size]

    def capped_mass(self, draws: int, generator: torch.Generator) -> _Mass:
        """The envelope's core has the mass 1 and is close to p̂, so it is a control variate."""
        weight = self._control_weight(generator)
        x = self.outline.draw(draws, generator)
        log_envelope = self.outline.log_prob(x)
        core = (self.model.envelope.core(self.time).log_prob(x) - log_envelope).exp()
        terms = self._acceptance(x, log_envelope) - weight * (core - 1)
        least, most = weight * (1 - 1 / CORE_SHARE), 1 + weight
        upper = upper_mean_bound(((terms - least) / (most - least)).clamp(0, 1), RISK)
        error = float(terms.std()) / math.sqrt(draws)
        return _Mass(float(terms.mean()), error, least + (most - least) * upper)

    def _control_weight(self, generator: torch.Generator) -> float:
        """About the mass, from draws of its own so that the bound's draws stay independent."""
        x = self.outline.draw(_PARTICLES, generator)
        return float(self._acceptance(x, self.outline.log_prob(x)).mean())

    def shown_excess(self, generator: torch.Generator) -> float:
        """By how much a few draws show its mass to be above 1, beyond their own doubt."""
        mass = self.capped_mass(_DRAWS // 8, generator)
        least = mass.estimate - _STANDARD_ERRORS * mass.standard_error
        return max(least * math.exp(self._log_cap - self._log_mass) - 1, 0.0)

    def most_excess(self) -> float:
        """A confidence bound on how far its mass is above 1."""
        upper = self.capped_mass(2 * _DRAWS, stream(0, "mass")).upper
        return upper * math.exp(self._log_cap - self._log_mass) - 1

    def mass_above_cap(self, generator: torch.Generator) -> float:
        """An estimate in units of the cap, from wide draws. It misses a mode that none lands in."""
        frame = self.model.pilot_frame
        widths = _SEARCH_WIDTHS.repeat(_DRAWS // 4 // len(_SEARCH_WIDTHS))
        z = widths[:, None] * normal((len(widths), self.dimension), generator)
        each = torch.distributions.Normal(0.0, _SEARCH_WIDTHS[:, None, None]).log_prob(z).sum(-1)
        log_drawn = each.logsumexp(0) - math.log(len(each)) - frame.log_volume(self._times)
        x = frame.decode(self._times, z[None])[0]
        own = (self.log_function(x) - self._log_cap - log_drawn).exp()
        return float((own - (self.outline.log_prob(x) - log_drawn).exp()).clamp_min(0).mean())
