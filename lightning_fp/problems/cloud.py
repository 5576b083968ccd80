"""Particles pushed through the SDE. They show where the mass is, never how dense it is."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from time import monotonic

import torch
from torch import Tensor

from lightning_fp.errors import ModelWarning
from lightning_fp.problems import path_checks
from lightning_fp.problems.box import Box
from lightning_fp.problems.fingerprint import Fingerprint
from lightning_fp.problems.forcing import refuse_forcing
from lightning_fp.problems.frame import Frame
from lightning_fp.problems.paths import flow, independent_shocks, matched_shocks, simulate
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.resolution import Resolution
from lightning_fp.problems.sde import RipplingSDE
from lightning_fp.problems.slices import Slices, slices_anywhere, slices_at
from lightning_fp.problems.surrogate import interpolated_paths
from lightning_fp.problems.whitening import whitening_factor
from lightning_fp.randomness import stratified, stream, uniform

_SURVEY_PARTICLES = 8192
_LEAST_STEPS, _MOST_SNAPSHOTS = 64, 256
_TRUE_PATHS, _MOST_TRUE_PATHS = 512, 4096
# A found domain extends this many standard deviations past the outermost particle.
_DOMAIN_MARGIN = 1.5
# The share of the mass outside a given domain that is worth a warning.
_MUCH_OUTSIDE = 0.02
_CHECKED_TIMES, _PRINTS_PER_TIME, _WRITTEN_PARTICLES = 64, 8, 512


class Survey:
    """What one pass of particles tells about a problem: its steps, moving frame and domain.

    The frame has the particles' mean and covariance. Of all square roots of that covariance it
    takes the one that moves them least, so it turns and shears with the flow. This is statistical
    linearisation in discrete time. It does not depend on a run's seed.
    """

    @torch.no_grad()
    def __init__(self, problem: Problem) -> None:
        self.problem, self.began = problem, monotonic()
        self.resolution = Resolution.of(problem)
        self.clock = self.resolution.clock
        generator = stream(0, "survey")
        costly = isinstance(problem.sde, RipplingSDE)
        particles = _SURVEY_PARTICLES // 4 if costly else _SURVEY_PARTICLES
        first = _matched(problem.initial.draw(particles, generator), problem)
        self.times = times = self.resolution.grid(_LEAST_STEPS)
        centres, scales, lows, highs = [], [], [], []
        latent, outside, clouds = None, [], []
        stride = max((len(times) - 1) // max(_CHECKED_TIMES, self.clock.cells), 1)
        for step, x in enumerate(simulate(problem.sde, first, times, matched_shocks(generator))):
            if step % stride == stride // 2 and step < len(times) - 1:
                clouds.append(x)
            if problem.domain is not None:
                outside.append(1 - float(problem.domain.contains(x).double().mean()))
            centre, scale = x.mean(0), whitening_factor(x)
            white = torch.linalg.solve_triangular(scale.T, x - centre, upper=True, left=False)
            if latent is not None:
                left, _, right = torch.linalg.svd(white.T @ latent)
                scale, white = scale @ left @ right, white @ left @ right
            latent = white
            centres.append(centre)
            scales.append(scale)
            margin = _DOMAIN_MARGIN * scale.norm(dim=1)
            lows.append(x.amin(0) - margin)
            highs.append(x.amax(0) + margin)
        rippling = costly and not self.resolution.exact
        frames, forcing = (torch.stack(centres), torch.stack(scales)), self.resolution.forcing
        self.frame = Frame.through(self.clock, *frames, rippling, forcing.pieces)
        self.reach = Box(torch.stack(lows).amin(0), torch.stack(highs).amax(0))
        self.domain = problem.domain or self.reach
        self._inspect(torch.stack(clouds), stride)
        self.cautions = problem.cautions() + self._about_domain(outside)
        for caution in self.cautions:
            warnings.warn(caution, ModelWarning, 2)

    def _inspect(self, clouds: Tensor, stride: int) -> None:
        """Checks the SDE where these many particles go, and takes its fingerprint there."""
        sde, generator, steps = self.problem.sde, stream(0, "inspection"), len(self.times) - 1
        nodes, written = torch.arange(stride // 2, steps, stride), sde.as_written()
        t = self.times[nodes, None].expand(clouds.shape[:-1])
        # At irregular times, since a flaw can vanish at round ones.
        times = self.clock.time((nodes + uniform((len(nodes),), generator)) / steps)
        if written.step is None:
            path_checks.check_along_paths(sde, times, clouds, self.problem.horizon)
        elif written.users_part is not None:
            x = written.from_state(clouds[:, :_WRITTEN_PARTICLES], t[:, :_WRITTEN_PARTICLES])
            path_checks.check_along_paths(written.users_part, times, x, self.problem.horizon)
            refuse_forcing(written.users_part, self.clock, t[:, 0], x, written.step)
        x = written.from_state(clouds[:, :_PRINTS_PER_TIME], t[:, :_PRINTS_PER_TIME]).flatten(0, 1)
        times = self.clock.time(stratified(1, len(x), generator)[0])
        self.fingerprint = Fingerprint.of(written.sde, x, times)

    def _about_domain(self, outside: list[float]) -> list[str]:
        if max(outside, default=0.0) < _MUCH_OUTSIDE:
            return []
        time = float(self.times[outside.index(max(outside))])
        return [
            f"{100 * max(outside):.0f} % of the mass is outside `domain` at t = {time:.6g}. The "
            "domain is no wall: it neither reflects nor absorbs, and only says where B(t) holds."
        ]

    def paths(self, size: int, times: Tensor, generator: torch.Generator) -> Iterator[Tensor]:
        """Fresh, independent paths at each of `times`, which start at 0."""
        first = self.problem.initial.draw(size, generator)
        return simulate(self.problem.sde, first, times, independent_shocks(generator))

    def training_slices(self, frame: Frame, time: Tensor, x: Tensor, *, anywhere: bool) -> Slices:
        """The operator at the states x (M, P, n), in the frame, and without faint noise."""
        slices = (slices_anywhere if anywhere else slices_at)(self.problem.sde, time, x)
        if self.resolution.noise_is_faint:
            slices.noise = slices.noise[..., :0]
        return frame.encode_slices(slices)

    def snapshots(self, times: Tensor, states: Iterator[Tensor]) -> Tensor:
        """Latent states at evenly spaced ones of `times`, which are a run of the survey's own."""
        stride = max((len(self.times) - 1) // _MOST_SNAPSHOTS, 1)
        pairs = islice(zip(times, states, strict=True), 0, None, stride)
        return torch.cat([self.frame.encode(t[None], x[None]).float() for t, x in pairs])

    def flown(self, x: Tensor, times: Tensor) -> Tensor:
        """Latent snapshots of the noiseless paths from x, at the survey's times in either order.

        Costly paths are interpolated between a few true ones. Where that fails, some are left out.
        """

        def walk(x: Tensor) -> Iterator[Tensor]:
            yield x
            for start, end in pairwise(times.tolist()):
                yield (x := flow(self.problem.sde, x, start, end))

        if not self.resolution.exact or len(x) <= _TRUE_PATHS:
            return self.snapshots(times, walk(x))
        known = self.snapshots(times, walk(x[:: len(x) // _TRUE_PATHS]))
        paths = interpolated_paths(known, self.frame.encode(times[:1], x[None])[0])
        if paths is None:
            return self.snapshots(times, walk(x[:: max(len(x) // _MOST_TRUE_PATHS, 1)]))
        return paths


@dataclass(frozen=True)
class Cloud:
    """Snapshots of paths, kept in the survey's frame so that they serve at any time."""

    frame: Frame
    latent: Tensor  # (snapshots, particles, n), evenly spaced in τ

    @classmethod
    def forward(cls, survey: Survey, particles: int, generator: torch.Generator) -> "Cloud":
        times = survey.times
        if survey.resolution.exact:
            first = survey.problem.initial.draw(particles, generator)
            return cls(survey.frame, survey.flown(first, times))
        return cls(survey.frame, survey.snapshots(times, survey.paths(particles, times, generator)))

    def pick(self, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
        return torch.randint(self.latent.shape[1], shape, generator=generator)

    def states(self, time: Tensor, particles: Tensor) -> Tensor:
        """Where the particles (M, P) are at the times (M,), (M, P, n)."""
        nearest = (self.frame.clock.tau(time) * (len(self.latent) - 1)).round().long()
        return self.frame.decode(time, self.latent[nearest[:, None], particles])

    def draw(self, time: Tensor, size: int, generator: torch.Generator) -> Tensor:
        """(M, size, n) states at the times (M,), of different particles for each."""
        return self.states(time, self.pick((len(time), size), generator))


def _matched(x: Tensor, problem: Problem) -> Tensor:
    """The samples, moved slightly to have the initial density's own mean and covariance."""
    mixture = problem.initial.as_mixture()
    white = torch.linalg.solve_triangular(whitening_factor(x), (x - x.mean(0)).T, upper=False)
    factor = torch.linalg.cholesky(torch.from_numpy(mixture.covariance))
    return torch.from_numpy(mixture.mean) + (factor @ white).T
