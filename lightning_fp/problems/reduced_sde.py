"""A user's SDE in the solver's terms: time from 0, and logarithms of positive coordinates."""

import math
from dataclasses import dataclass, replace

from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.problems.noise import ScaledNoise, is_wide, scaled_noise
from lightning_fp.problems.sde import SDE, Written
from lightning_fp.tensors import Matrices, Particles, ParticleValues, States, Values, Vectors

_TINY = 1e-30  # It stands for zero under a logarithm, and is still a float32.


@dataclass(eq=False)
class Delayed(SDE):
    """Its t = 0 is the given equation's `time_offset`."""

    sde: SDE
    time_offset: float

    def drift(self, x: States, t: Values) -> States:
        return self.sde.drift(x, t + self.time_offset)

    def diffusion(self, x: States, t: Values) -> Matrices:
        return self.sde.diffusion(x, t + self.time_offset)

    def _scaled_noise(self, x: States, t: Values) -> ScaledNoise | None:
        return scaled_noise(self.sde, x, t + self.time_offset)

    def as_written(self) -> Written:
        inner, offset = self.sde.as_written(), self.time_offset
        return replace(
            inner,
            sde=Delayed(inner.sde, offset),
            from_state=lambda z, t: inner.from_state(z, t + offset),
            to_state=lambda x, t, near: inner.to_state(x, t + offset, near),
        )


@dataclass(eq=False)
class InLogarithms(SDE):
    """By Itô's lemma.

    Noise such as √x has no bound in log x, so no step resolves it. Where its variance would grow
    faster than `fastest`, time is slowed until it does not.
    """

    sde: SDE
    chart: Logarithms
    fastest: float = math.inf

    def _noise(self, z: States, t: Values) -> tuple[States, States, Matrices | ScaledNoise]:
        """x, the factors that take its rates to those of z, and g in z."""
        x = self.chart.inverse(z)
        factors = x.where(self.chart.mask(z), 1.0).reciprocal()
        if scaled := scaled_noise(self.sde, x, t):
            return x, factors, replace(scaled, scales=scaled.scales * factors)
        noise = self.sde.diffusion(x, t).to(x)
        if noise.ndim == 2 and x.ndim > 1 and is_wide(x.shape[-1]):
            return x, factors, ScaledNoise(factors, noise)
        return x, factors, noise * factors[..., None]

    def _variances(self, noise: Matrices | ScaledNoise) -> Vectors:
        every = noise.variances() if isinstance(noise, ScaledNoise) else noise.square().sum(-1)
        return every * self.chart.mask(every)

    def _pace(self, noise: Matrices | ScaledNoise) -> Vectors:
        return (1 + (self._variances(noise).sum(-1, keepdim=True) / self.fastest) ** 4) ** -0.25

    def slowing(self, z: Particles, t: ParticleValues) -> ParticleValues:
        """The share of time that is lost at each state."""
        return 1 - self._pace(self._noise(z, t)[2])[..., 0]

    def drift(self, x: States, t: Values) -> States:
        own, factors, noise = self._noise(x, t)
        drift = self.sde.drift(own, t) * factors - self._variances(noise) / 2
        return drift * self._pace(noise) if self.fastest < math.inf else drift

    def diffusion(self, x: States, t: Values) -> Matrices:
        own = self._noise(x, t)[2]
        noise = own.matrix() if isinstance(own, ScaledNoise) else own
        return noise * self._pace(own).sqrt()[..., None] if self.fastest < math.inf else noise

    def _scaled_noise(self, x: States, t: Values) -> ScaledNoise | None:
        if not isinstance(noise := self._noise(x, t)[2], ScaledNoise):
            return None
        if self.fastest < math.inf:
            return replace(noise, scales=noise.scales * self._pace(noise).sqrt())
        return noise

    def as_written(self) -> Written:
        chart, inner = self.chart, self.sde.as_written()
        return Written(
            _Truncated(inner.sde, chart),
            lambda z, t: inner.from_state(chart.inverse(z), t),
            lambda x, t, near: chart.forward(
                chart.clamped(inner.to_state(x, t, chart.inverse(near)), _TINY)
            ),
        )


@dataclass(eq=False)
class _Truncated(SDE):
    """The witness's steps are in x itself, and may overshoot 0."""

    sde: SDE
    chart: Logarithms

    def drift(self, x: States, t: Values) -> States:
        return self.sde.drift(self.chart.clamped(x, _TINY), t)

    def diffusion(self, x: States, t: Values) -> Matrices:
        return self.sde.diffusion(self.chart.clamped(x, _TINY), t)

    def _scaled_noise(self, x: States, t: Values) -> ScaledNoise | None:
        return scaled_noise(self.sde, self.chart.clamped(x, _TINY), t)
