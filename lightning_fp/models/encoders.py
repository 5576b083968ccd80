"""Encoders choose the frame x = m(t) + S(t) z in which a density is learned."""

from abc import ABC, abstractmethod

import torch

from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.survey import Survey


class Encoder(ABC):
    @abstractmethod
    def frame(self, survey: Survey) -> Frame:
        """Fixed before training."""


class MovingEncoder(Encoder):
    """Follows the mean and covariance of the particles, so only the shape is left to learn."""

    def frame(self, survey: Survey) -> Frame:
        return survey.frame


class WhiteningEncoder(Encoder):
    """Subtracts the initial mean and divides by the initial standard deviations, at all times."""

    def frame(self, survey: Survey) -> Frame:
        initial = survey.problem.initial.as_mixture()
        deviations = torch.from_numpy(initial.covariance).diagonal().sqrt()
        clock = Clock(survey.problem.horizon)
        return Frame.constant(clock, torch.from_numpy(initial.mean), deviations.diag())


class IdentityEncoder(Encoder):
    """No encoder: z = x."""

    def frame(self, survey: Survey) -> Frame:
        identity = torch.eye(survey.problem.dimension, dtype=torch.float64)
        return Frame.constant(Clock(survey.problem.horizon), 0 * identity[0], identity)
