"""Encoders choose the frame x = m(t) + S(t) z in which a density is learned."""

from abc import ABC, abstractmethod

import torch

from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.pilot_run import PilotRun


class Encoder(ABC):
    @abstractmethod
    def frame(self, pilot: PilotRun) -> Frame:
        """Fixed before training."""


class MovingEncoder(Encoder):
    """Follows the mean and covariance of the particles, so only the shape is left to learn.

    z = S(t)⁻¹ (x − m(t)), where m is their mean and S Sᵀ their covariance.

    >>> model = lfp.MixtureDensity(encoder=lfp.MovingEncoder())
    """

    def frame(self, pilot: PilotRun) -> Frame:
        return pilot.frame


class WhiteningEncoder(Encoder):
    """Subtracts the initial mean and divides by the initial standard deviations, at all times.

    >>> model = lfp.MixtureDensity(encoder=lfp.WhiteningEncoder())
    """

    def frame(self, pilot: PilotRun) -> Frame:
        initial = pilot.problem.initial.as_mixture()
        deviations = torch.from_numpy(initial.covariance).diagonal().sqrt()
        clock = Clock(pilot.problem.horizon)
        return Frame.constant(clock, torch.from_numpy(initial.mean), deviations.diag())


class IdentityEncoder(Encoder):
    """No encoder: z = x.

    >>> model = lfp.MLPDensity(encoder=lfp.IdentityEncoder())
    """

    def frame(self, pilot: PilotRun) -> Frame:
        identity = torch.eye(pilot.problem.dimension, dtype=torch.float64)
        return Frame.constant(Clock(pilot.problem.horizon), 0 * identity[0], identity)
