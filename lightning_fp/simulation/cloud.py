"""Particles pushed through the SDE. They show where the mass is, never how dense it is."""

from dataclasses import dataclass

import torch

from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.tensors import Indices, Matrices, Times


@dataclass(frozen=True)
class Cloud:
    """Snapshots of paths, kept in the pilot run's frame so that they serve at any time."""

    frame: Frame
    latent: Matrices  # (snapshots, particles, n), evenly spaced in τ

    @classmethod
    def forward(cls, pilot: PilotRun, particles: int, generator: torch.Generator) -> "Cloud":
        return cls(pilot.frame, pilot.stepping.cloud(pilot.frame, particles, generator))

    def pick(self, shape: tuple[int, int], generator: torch.Generator) -> Indices:
        return torch.randint(self.latent.shape[1], shape, generator=generator)

    def states(self, time: Times, particles: Indices) -> Matrices:
        """Where the particles (M, P) are at the times (M,), (M, P, n)."""
        nearest = (self.frame.clock.tau(time) * (len(self.latent) - 1)).round().long()
        return self.frame.decode(time, self.latent[nearest[:, None], particles])

    def draw(self, time: Times, size: int, generator: torch.Generator) -> Matrices:
        """(M, size, n) states at the times (M,), of different particles for each."""
        return self.states(time, self.pick((len(time), size), generator))
