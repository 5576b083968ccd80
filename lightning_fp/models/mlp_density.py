"""The plain PINN: a network of state and time."""

import math
from dataclasses import astuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_fp.errors import InputError
from lightning_fp.events.convex import Box
from lightning_fp.models.density_model import DensityModel
from lightning_fp.models.encoders import Encoder
from lightning_fp.models.networks import MLP, Network
from lightning_fp.numerics.randomness import normal, uniform
from lightning_fp.plain import PlainDict
from lightning_fp.problems.densities import Density, GaussianMixture, gaussian_of, widened
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.tensors import (
    Matrices,
    Matrix,
    Particles,
    SliceStates,
    SliceValues,
    States,
    Times,
    Values,
    Vector,
    Vectors,
)

NEEDS_A_MIXTURE = (
    "this query needs a Gaussian mixture, and the density is a plain network. That has pdf, "
    "log_pdf, error_bound, linear_program, and probability without relative_error"
)
# The error has heavier tails than p̂, so points for it are drawn wider by these factors.
_WIDEST_SPREAD, _WIDENING = 2.0, 1.5
# An output of zero is the height of the unit Gaussian one deviation out in every coordinate.
_DROP = 1.42


class MLPDensity(DensityModel):
    """p̂ = softplus(network(τ, z)). It is not normalised, and means nothing outside the domain.

    >>> density = lfp.DensityPINN(lfp.MLPDensity(), lfp.HellingerLoss())

    Args:
        encoder: The frame. A `MovingEncoder` by default.
        network: Maps time and state to one number.
        start_uniform: Starts an `MLP` as the uniform density on the domain. From a higher level,
            uniform points push it so far down that it never rises again.
        start_travelling: Starts an `MLP`'s first layer so that it travels with the pilot run's
            mean, along the nearest straight line.
    """

    # Where the pilot run's particles are, and the domain's sides (2, n).
    pilot_frame: Frame
    domain: Tensor

    def __init__(
        self,
        encoder: Encoder | None = None,
        network: Network | None = None,
        start_uniform: bool = False,
        start_travelling: bool = False,
    ) -> None:
        super().__init__(encoder)
        self.network, self.start_uniform = network or MLP(activation="softplus"), start_uniform
        self.start_travelling = start_travelling

    def initialise(self, pilot: PilotRun) -> None:
        super().initialise(pilot)
        if self.start_uniform and isinstance(self.network, MLP):
            log_volume = float(self.frame.log_volume(pilot.times[:1]))
            level = log_volume - math.log(pilot.domain.volume)
            *_, bias = self.network.parameters()
            nn.init.constant_(bias, level + _DROP * self.dimension)
        if self.start_travelling and isinstance(self.network, MLP):
            self.network.travel(self.line_of_mean(pilot))

    def build(self) -> None:
        self.network.build(1 + self.dimension, [1])

    def locate(self, pilot: PilotRun) -> None:
        self.pilot_frame = pilot.frame
        self.domain = torch.from_numpy(np.stack([pilot.domain.lower, pilot.domain.upper]))

    def export(self) -> PlainDict:
        if not hasattr(self, "domain"):
            return super().export()
        frame = self.pilot_frame
        extent = [list(astuple(frame.clock)), frame.pieces, self.domain]
        return {**super().export(), "whereabouts": extent}

    def log_of(self, output: Vectors) -> Vectors:
        """The latent log density, which rises with the network's output."""
        raw = output - _DROP * self.dimension
        # Far below zero, log softplus is the identity, and softplus itself underflows.
        return functional.softplus(raw.clamp_min(-20)).log() + (raw + 20).clamp_max(0)

    def forward(self, tau: Times, z: SliceStates) -> SliceValues:
        return self.log_of(self.network.field(tau, z)[..., 0])

    @torch.no_grad()
    def spread_points(
        self, tau: Times, size: int, generator: torch.Generator
    ) -> tuple[Matrices, Matrices]:
        """Half about the particles, and half anywhere, since a network can err far from both."""
        time, shape = self.frame.clock.time(tau), (len(tau), size, self.dimension)
        reach = _WIDEST_SPREAD * torch.linspace(0, 1, size)[:, None]
        x = self.pilot_frame.decode(time, reach * normal(shape, generator))
        x[:, 1::2] = self.domain[0].lerp(self.domain[1], uniform(shape, generator)[:, 1::2])
        roots = torch.linalg.solve(self.frame.at(time)[1], self.pilot_frame.at(time)[1])
        return self.frame.encode(time, x), roots[:, None].expand(-1, size, -1, -1)

    def outline(self, time: float) -> GaussianMixture:
        """The Gaussian of the pilot run's particles."""
        centre, scale = self.pilot_frame.at(self.domain.new_tensor([time]))
        return gaussian_of(centre[0], scale[0])


class NetworkDensity(Density):
    """An `MLPDensity` at one time. It is zero outside the domain."""

    def __init__(self, model: MLPDensity, time: float) -> None:
        self.model, self.time = model, model.domain.new_tensor([time])
        self.domain, self.outline = Box(*model.domain), model.outline(time)

    @property
    def dimension(self) -> int:
        return self.model.dimension

    @torch.no_grad()
    def log_prob(self, x: States) -> Values:
        logs = self.model.log_density(self.time, x.reshape(1, -1, self.dimension))
        return logs.reshape(x.shape[:-1]).where(self.domain.contains(x), -math.inf)

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        raise InputError(NEEDS_A_MIXTURE)

    def as_mixture(self) -> GaussianMixture:
        raise InputError(NEEDS_A_MIXTURE)

    def weighted(self, box: Box, size: int, generator: torch.Generator) -> tuple[Matrix, Vector]:
        """Points whose weights sum to the mass in any part of a box within the domain, on average.

        Uniform ones would miss the peak, so half come from about the particles.
        """
        lower, upper = torch.from_numpy(box.lower), torch.from_numpy(box.upper)
        near = widened(self.outline, _WIDENING)
        anywhere = lower.lerp(upper, uniform((size // 2, len(lower)), generator))
        x = torch.cat([anywhere, near.draw(size // 2, generator)])
        drawn = (near.log_prob(x).exp() + 1 / box.volume) * (size // 2)
        return x, (self.log_prob(x).exp() / drawn).where(box.contains(x), 0.0)
