"""Particles pushed through the SDE. They show where the mass is, never how dense it is."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

import torch
from torch import Tensor

from lightning_fp.problems.box import Box
from lightning_fp.problems.frame import Frame, whitening_factor
from lightning_fp.problems.paths import flow, independent_shocks, matched_shocks, simulate
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.resolution import Resolution
from lightning_fp.problems.sde import RipplingSDE
from lightning_fp.problems.slices import Slices, slices_anywhere, slices_at
from lightning_fp.problems.surrogate import interpolated_paths
from lightning_fp.randomness import stream

_SURVEY_PARTICLES = 8192
_LEAST_STEPS, _MOST_SNAPSHOTS = 64, 256
_TRUE_PATHS, _MOST_TRUE_PATHS = 512, 4096
# A found domain extends this many standard deviations past the outermost particle.
_DOMAIN_MARGIN = 1.5


class Survey:
    """What one pass of particles tells about a problem: its steps, moving frame and domain.

    The frame has the particles' mean and covariance. Of all square roots of that covariance it
    takes the one that moves them least, so it turns and shears with the flow. This is statistical
    linearisation in discrete time. It does not depend on a run's seed.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.resolution = Resolution.of(problem)
        self.clock = self.resolution.clock
        generator = stream(0, "survey")
        costly = isinstance(problem.sde, RipplingSDE)
        particles = _SURVEY_PARTICLES // 4 if costly else _SURVEY_PARTICLES
        first = _matched(problem.initial.draw(particles, generator), problem)
        self.times = times = self.resolution.grid(_LEAST_STEPS)
        centres, scales, lows, highs = [], [], [], []
        latent = None
        for x in simulate(problem.sde, first, times, matched_shocks(generator)):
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
        self.frame = Frame.through(self.clock, torch.stack(centres), torch.stack(scales), rippling)
        self.reach = Box(torch.stack(lows).amin(0), torch.stack(highs).amax(0))
        self.domain = problem.domain or self.reach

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
