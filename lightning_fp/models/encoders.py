"""Encoders choose the frame x = m(t) + S(t) z in which a density is learned."""

from abc import ABC, abstractmethod

import torch

from lightning_fp.inputs.arguments import fraction, positive
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.flow_choice import Choice, choose_flow
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.standard_form import StandardForm
from lightning_fp.storage.description import KeepsArguments


class Encoder(KeepsArguments, ABC):
    """Chooses the coordinates in which a model learns the density.

    >>> class AsTheParticlesMove(lfp.Encoder):
    ...     def frame(self, pilot):
    ...         return pilot.frame
    """

    @abstractmethod
    def frame(self, pilot: PilotRun) -> Frame:
        """Fixed before training."""

    def choose(self, form: StandardForm) -> Choice:
        """The problem in the coordinates in which the frame is to stand. By default its own."""
        return Choice(form.solved)


class MovingEncoder(Encoder):
    """Follows the mean and covariance of the particles, so only the shape is left to learn.

    z = S(t)⁻¹ (x − m(t)), where m is their mean and S Sᵀ their covariance.

    >>> model = lfp.MixtureDensity(encoder=lfp.MovingEncoder())
    """

    def frame(self, pilot: PilotRun) -> Frame:
        return pilot.frame


class FlowEncoder(MovingEncoder):
    """The drift's flow x = T(z, t), for a problem whose density bends or folds.

    z is the state at the start, and p̂(x, t) = q(z, t) / |det ∂T/∂z| for the mixture q. T is a
    polynomial where one is accurate enough, and is otherwise integrated for each point.

    >>> model = lfp.AnchoredMixture(encoder=lfp.FlowEncoder(tolerance=1e-5))

    Args:
        tolerance: The total variation that a polynomial may cost. With 0, T is always integrated.
        least_bend: With this, the moving frame is kept where the flow cannot serve, or where the
            best Gaussian loses fewer nats. Without it, the first of those is an error.
    """

    def __init__(self, tolerance: float = 1e-4, least_bend: float | None = None) -> None:
        self.tolerance = tolerance and fraction(tolerance, "tolerance")
        self.least_bend = None if least_bend is None else positive(least_bend, "least_bend")

    def choose(self, form: StandardForm) -> Choice:
        return choose_flow(form, self.tolerance, self.least_bend)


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
