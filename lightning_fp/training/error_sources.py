"""Points for the integral form of the error's equation, D[e] = −p̂ρ.

Its solution is the initial error and the source −p̂ρ, each carried along the SDE's paths.
"""

from typing import TypeVar

import torch

from lightning_fp.bounds.error_envelope import path_errors
from lightning_fp.models.density_model import DensityModel
from lightning_fp.models.error_models import Loads, RelativeError
from lightning_fp.numerics.randomness import stratified, uniform
from lightning_fp.simulation.cloud import Cloud
from lightning_fp.simulation.paths import advance, independent_shocks
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Points, Targets
from lightning_fp.tensors import Indices, Matrix, Vector, Vectors
from lightning_fp.training.probes import draw_probes
from lightning_fp.training.proposals import CloudProposal
from lightning_fp.training.sampler import Supply

# A path this many standard deviations out is escaping.
_LOST = 200
# Budgets: candidates from which a source is resampled, and times that are kept.
_CANDIDATES_PER_PARTICLE, _SNAPSHOTS = 4, 128
_WEIGHTED = 1024  # A budget: paths for an envelope, which they give to about a tenth.
_RARE = 12.0  # Times the median. That is 8σ of a Gaussian.
_SHARING = 5  # Batches with the same times.


class CharacteristicProposal(CloudProposal):
    """Without noise: on paths that run back from the horizon. Escaped ones are NaN.

    Training on the SDE's own paths leaves p̂ wrong mostly where those seldom go. So half of these
    end in a widened p̂, and half where the SDE's particles do.
    """

    strays = True

    def __init__(self, density: DensityModel, particles: int = 8192) -> None:
        super().__init__(particles)
        self.density = density

    def cloud(self, pilot: PilotRun, generator: torch.Generator) -> Cloud:
        half, falling = self.particles // 2, pilot.times.flip(0)
        arrived = pilot.stepping.arrivals(pilot.frame, half, generator)
        broad = self.density.draw_broadly(falling.new_ones(1), len(arrived), generator)[0]
        ends = torch.cat([arrived, self.density.frame.decode(falling[:1], broad)[0]])
        latent = pilot.stepping.flown(pilot.frame, ends, falling)
        lost = (~(latent.abs().amax(2, keepdim=True) < _LOST)).cummax(0).values
        return Cloud(pilot.frame, latent.masked_fill(lost, torch.nan).flip(0))


class SignedParticles:
    """With noise: particles of equal and opposite mass whose sum is the error.

    They are born where and when the source is, in proportion to its size, and then follow the SDE.
    Weights along paths would do too, but a few rare paths would carry most of the error.
    """

    @torch.no_grad()
    def __init__(
        self,
        pilot: PilotRun,
        density: DensityModel,
        model: RelativeError,
        generator: torch.Generator,
        particles: int,
    ) -> None:
        self.pilot, self.density, self.model = pilot, density, model
        times = pilot.times
        stride = max((len(times) - 1) // _SNAPSHOTS, 1)
        self.times, tau = times[::stride], density.frame.clock.tau(times)
        self._middles = density.frame.clock.time((tau[1:] + tau[:-1]) / 2)
        states, masses, births = self._candidates(_CANDIDATES_PER_PARTICLE * particles, generator)
        sizes = masses.abs().cumsum(0)
        marks = (torch.arange(particles) + uniform((1,), generator)) * sizes[-1] / particles
        chosen = torch.searchsorted(sizes, marks).clamp_max(len(sizes) - 1)
        x, births = states[chosen], births[chosen]
        self.masses = (masses[chosen].sign() * sizes[-1] / particles).float()
        alive = torch.searchsorted(births, torch.arange(len(times)), right=True).clamp_min(1)
        shocks, self.snapshots = independent_shocks(generator), []
        for step, size in enumerate(alive.tolist()):
            if not step % stride:
                z = density.frame.encode(times[step, None], x[None, :size])[0].float()
                self.snapshots.append(z.nan_to_num(_LOST).clamp(-_LOST, _LOST))
            if step + 1 < len(times):
                sde, end = pilot.problem.sde, float(times[step + 1])
                x[:size] = advance(sde, x[:size], float(times[step]), end, shocks)
                if len(born := x[size : alive[step + 1]]):
                    born[:] = advance(sde, born, float(self._middles[step]), end, shocks)

    def _candidates(self, total: int, generator: torch.Generator) -> tuple[Matrix, Vector, Indices]:
        """States, their signed masses and the steps at which they are born, in that order."""
        density, frame, times = self.density, self.density.frame, self.pilot.times
        tau, size = frame.clock.tau(times), max(total // len(times), 1)
        z, log_drawn = density.draw_broadly(tau[:1], 16 * size, generator)
        first = frame.decode(times[:1], z)
        log_p0 = self.pilot.problem.initial.log_prob(first) + frame.log_volume(times[:1])
        error = (log_p0 - log_drawn).exp() - (density(tau[:1], z) - log_drawn).exp()
        states, masses = [first[0]], [error[0] / z.shape[1]]
        # Each step's source is born in its middle. Most of it cancels, so half a step would show.
        for step in torch.arange(1, len(times)).split(32):
            middle, width = (tau[step] + tau[step - 1]) / 2, tau[step] - tau[step - 1]
            probes = draw_probes(density, self.pilot, middle, size, generator)
            log_density, residual = density.residual(probes)
            sources = probes.weights(log_density) * residual * width[:, None]
            masses.append(-sources.flatten() / size)
            states.append(frame.decode(self._middles[step - 1], probes.points).flatten(0, 1))
        later = torch.arange(1, len(times)).repeat_interleave(size)
        births = torch.cat([later.new_zeros(z.shape[1]), later])
        return torch.cat(states), torch.cat(masses).nan_to_num(0.0, 0.0, 0.0), births

    @torch.no_grad()
    def __call__(
        self, groups: int, slices: int, size: int, starts: int, generator: torch.Generator
    ) -> tuple[Targets, Loads]:
        density, frame, problem = self.density, self.density.frame, self.pilot.problem
        zeros = self.times.new_zeros(groups)
        z, log_drawn = density.draw_broadly(zeros, starts, generator)
        importance = (density(zeros, z) - log_drawn).exp()
        log_p0 = problem.initial.log_prob(frame.decode(zeros, z)) + frame.log_volume(zeros)[:, None]
        device = self.model.scale.device
        start = Targets(zeros, z, log_p0, importance).to(device, torch.float32)

        nearest = (stratified(groups, slices, generator).flatten() * len(self.times)).long()
        tau, probes = frame.clock.tau(self.times[nearest]), max(size // 2, 1)
        alive = torch.tensor([len(snapshot) for snapshot in self.snapshots])[nearest, None]
        picks = (uniform((len(tau), max(size - probes, 1)), generator) * alive).long()
        rows = zip(nearest, picks, strict=True)
        particles = torch.stack([self.snapshots[i][row] for i, row in rows])
        z, log_drawn = density.draw_broadly(tau, probes, generator)
        parts = tau, z, log_drawn, particles, self.masses[picks] * alive
        loads = self.model.loads(density, *(part.to(device, torch.float32) for part in parts))
        return self.model.start(density, start), loads


class WeightedPaths:
    """For a marched density: |1 − W| along fresh paths. Its mean at a state bounds |1 − p̂/p| there.

    The error itself has the fine detail of every window, which one network cannot follow. This
    envelope of it is smooth, since nothing in it cancels.
    """

    @torch.no_grad()
    def __init__(
        self,
        pilot: PilotRun,
        density: DensityModel,
        model: RelativeError,
        generator: torch.Generator,
    ) -> None:
        paths = path_errors(density, pilot, _WEIGHTED, generator)
        tau, z = paths.tau, paths.points
        # Each time covers the interval after it too, so that a step of the error is learned early.
        sizes = paths.sizes.maximum(torch.cat([paths.sizes[1:], paths.sizes[-1:]]))
        # One path says little of where its like would end, so all paths share a rare excess.
        kept = sizes.minimum(_RARE * sizes.median(1, True).values)
        logs = (kept + (sizes - kept).mean(1, True)).log1p()
        whole = Targets(tau, z, logs, torch.ones_like(logs)).to(model.scale.device, torch.float32)
        parts = (whole[rows] for rows in torch.arange(len(tau)).split(8))
        targets = [model.targets(density, one, one.value, one.weight) for one in parts]
        self._all = Targets.join(targets)

    def _targets(self, rows: Indices, size: int, generator: torch.Generator) -> Targets:
        picks = rows[:, None], torch.randint(_WEIGHTED, (len(rows), size), generator=generator)
        return self._all.map(lambda field: field[rows] if field.ndim == 1 else field[picks])

    @torch.no_grad()
    def __call__(
        self, groups: int, slices: int, size: int, starts: int, generator: torch.Generator
    ) -> tuple[Targets, Targets]:
        rows = (stratified(groups, slices, generator).flatten() * len(self._all)).long()
        start = self._targets(rows.new_zeros(groups), starts, generator)
        return start, self._targets(rows, size, generator)


Kind = TypeVar("Kind", bound=Points)


def with_shared_times(supply: Supply) -> Supply:
    """Several batches get the same times, since p̂ costs more for each time than for each point."""

    def dealt(points: Kind, drawn: int, wanted: int) -> Kind:
        def deal(field: Vectors) -> Vectors:
            field = field.unflatten(0, (drawn, -1))
            if field.ndim == 2:
                hands = field.expand(_SHARING, -1, -1)
            else:
                hands = field.unflatten(2, (-1, _SHARING)).movedim(3, 0)
            return hands.flatten(0, 1)[:wanted].flatten(0, 1)

        return points.map(deal)

    def draw(
        groups: int, slices: int, size: int, starts: int, generator: torch.Generator
    ) -> tuple[Targets, Points]:
        if groups < _SHARING:
            return supply(groups, slices, size, starts, generator)
        fewer = -(-groups // _SHARING)
        start, interior = supply(fewer, slices, _SHARING * size, _SHARING * starts, generator)
        return dealt(start, fewer, groups), dealt(interior, fewer, groups)

    return draw
