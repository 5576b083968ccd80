"""The true density at single points, under strong noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from lightning_fp.checks.pointwise_reference import ReversedPaths
from lightning_fp.models.density_model import AtOneTime, DensityModel
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.sde import SDE
from lightning_fp.simulation.paths import Shocks
from lightning_fp.simulation.slices import Slices
from lightning_fp.tensors import (
    Matrices,
    Particles,
    ParticleValues,
    SliceStates,
    SliceValues,
    Times,
)

# A budget: how many times finer a step is shared out among the paths, for more effort.
_MOST_SHARING = 8


def _reversed_kick(
    sde: SDE,
    score_at: Callable[[Particles], Particles],
    y: Particles,
    time: float,
    duration: float,
    shocks: Shocks,
) -> Particles:
    """One step of all the terms that come from noise, by Heun's method.

    Euler's would narrow the paths' spread by several percent, and halve their visits to the tails.
    """
    noise, flux, _ = sde.make_flow().noise_terms(y, at(y, time))
    if not noise.shape[-1]:
        return y

    def pull(y: Particles, noise: Matrices, flux: Particles | float) -> Particles:
        along = (noise * score_at(y)[..., None]).sum(-2, keepdim=True)
        return duration * ((noise * along).sum(-1) + flux)

    jolt = (noise * shocks(y, noise.shape[-1])[:, None]).sum(-1) * math.sqrt(duration)
    first = pull(y, noise, flux)
    trial = y + first + jolt
    return trial + (pull(trial, *sde.make_flow().noise_terms(trial, at(y, time))[:2]) - first) / 2


@dataclass(frozen=True)
class GuidedReference(ReversedPaths):
    """p/p̂ = E[(p₀/p̂)(Y) exp(−∫ρ)] along dY = (ggᵀ∇log p̂ − v) ds + g dW.

    The identity holds for any positive p̂, which only steers the paths. Its sampling noise is in
    proportion to the error of p̂, so it resolves that error under strong noise too.
    """

    model: DensityModel
    name = "guided pointwise"

    def pdf(
        self, time: Times, x: SliceStates, generator: torch.Generator, effort: int = 1
    ) -> tuple[SliceValues, SliceValues]:
        """More paths take ρ at more times. At the same few, a short window would bias them all."""
        finer = math.gcd(effort, _MOST_SHARING) if self.model.path_steps else 1
        shared = replace(self, pairs=finer * self.pairs)
        return ReversedPaths.pdf(shared, time, x, generator, effort // finer)

    def for_disputes(self) -> "GuidedReference | None":
        steps = self.model.path_steps
        return replace(self, steps=steps) if steps > self.steps else None

    def _log_factor(self, time: Times, x: SliceStates) -> SliceValues:
        return self.model.log_density(time, x)

    def _step(
        self, y: Particles, start: float, end: float, shocks: Shocks
    ) -> tuple[Particles, ParticleValues]:
        sde, middle = self.problem.sde, (start + end) / 2
        flow, frame, now = sde.make_flow(), self.model.frame, y.new_full((1,), middle)
        tau, (centre, scale) = frame.clock.tau(now), frame.at(now)
        guide = self.model.at_one_time(tau)
        inverse = scale[0].inverse()

        def score_at(y: Particles) -> Particles:
            z = (y - centre) @ inverse.T
            return guide.score(z[None].float())[0].to(y) @ inverse

        before = flow.carry(y, start, middle)
        after = _reversed_kick(sde, score_at, before, middle, start - end, shocks)
        # ρ is taken at either end of the kick at random, so that neither side's spread biases it.
        y = before.where(shocks(before, 1) > 0, after)
        residual = self._residual(y, start, end, guide)
        return flow.carry(after, middle, end), (end - start) * residual

    def _residual(
        self, y: Particles, start: float, end: float, middle: AtOneTime
    ) -> ParticleValues:
        """ρ over a step, for paths that are at y in its middle. `middle` is p̂ at that time.

        A marched density's changes within a step, so one time would bias it. There the
        pairs of paths share the step among them, and each keeps its place in the frame.
        """
        frame, groups = self.model.frame, self.pairs if self.model.path_steps else 1
        times = start + (end - start) * (torch.arange(groups).to(y) + 0.5) / groups
        x = y.view(-1, groups, 2, y.shape[1]).transpose(0, 1).flatten(1, 2)
        if groups > 1:
            x = frame.decode(times, frame.encode(times.mean().expand(groups), x))
        terms = self.problem.sde.make_flow().coefficients(x, at(x, times))
        latent = frame.encode_slices(Slices(times, x, *terms))
        residual_of = self.model.residual if groups > 1 else middle.residual
        residual = residual_of(latent.to(torch.float32))[1]
        residual = residual / frame.clock.rate(frame.clock.tau(times))[:, None]
        return residual.view(groups, -1, 2).transpose(0, 1).flatten()
