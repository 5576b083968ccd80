"""The plain PINN: a network of state and time."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import torch
from torch import nn
from torch.nn import functional

from lightning_fp.errors import InputError
from lightning_fp.events.convex import Box, ConvexEvent, outline_of
from lightning_fp.events.event import Event
from lightning_fp.models.density_model import WIDENING, DensityModel
from lightning_fp.models.encoders import Encoder
from lightning_fp.models.mass import REPLICATES, Mass
from lightning_fp.models.networks import MLP, Network
from lightning_fp.models.relaxation import network_range
from lightning_fp.models.snapshot import NEEDS_SAMPLES, Snapshot
from lightning_fp.numerics.randomness import stream, uniform
from lightning_fp.problems.chart import Chart
from lightning_fp.problems.densities import GaussianMixture, gaussian_of, widened
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.tensors import (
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

    has_samples = False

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

    def log_of(self, output: Vectors) -> Vectors:
        """The latent log density, which rises with the network's output."""
        raw = output - _DROP * self.dimension
        # Far below zero, log softplus is the identity, and softplus itself underflows.
        return functional.softplus(raw.clamp_min(-20)).log() + (raw + 20).clamp_max(0)

    def forward(self, tau: Times, z: SliceStates) -> SliceValues:
        return self.log_of(self.network.field(tau, z)[..., 0])

    def served(self, pilot: PilotRun, seed: int) -> Self:
        """It is served as it is, as the paper serves it."""
        return self

    def snapshot(self, time: float) -> "NetworkDensity":
        return NetworkDensity(self, time)

    def snapshots(self) -> Callable[[float], "NetworkDensity"]:
        # Cell bounds are in float64, and must hold for the values that `pdf` gives.
        return self.double().snapshot

    def remarks(self) -> list[str]:
        return [
            "A plain network is not normalised, so it has no ε(t), and intervals rest on B(t) "
            "alone."
        ]

    def outline(self, time: float) -> GaussianMixture:
        """The Gaussian of the pilot run's particles."""
        centre, scale = self.pilot_frame.at(self.domain.new_tensor([time]))
        return gaussian_of(centre[0], scale[0])


class NetworkDensity(Snapshot):
    """An `MLPDensity` at one time. It is zero outside the domain."""

    has_samples = False

    def __init__(self, model: MLPDensity, time: float) -> None:
        self.model = model
        self.time = time
        self.domain = Box(*model.domain)

    @property
    def dimension(self) -> int:
        return self.model.dimension

    @property
    def has_cell_bounds(self) -> bool:  # type: ignore[override]
        return type(self.model.network) is MLP

    @cached_property
    def outline(self) -> GaussianMixture:
        return self.model.outline(self.time)

    @torch.no_grad()
    def log_prob(self, x: States) -> Values:
        time = self.model.domain.new_tensor([self.time])
        logs = self.model.log_density(time, x.reshape(1, -1, self.dimension))
        return logs.reshape(x.shape[:-1]).where(self.domain.contains(x), -math.inf)

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        raise InputError(NEEDS_SAMPLES)

    def mass(self, event: Event, chart: Chart | None, samples: int, seed: int) -> Mass:
        if chart is not None:
            raise InputError(NEEDS_SAMPLES)
        chosen, box = event.coordinates_in(self.dimension), self.domain
        if isinstance(event, ConvexEvent):
            box = outline_of(event, self.dimension).clipped_to(box)
        if not box.volume:
            return Mass(0.0, 0.0, 0.0)
        generator, values = stream(seed, "event"), []
        for _ in range(4 * REPLICATES):
            x, weights = self.weighted(box, max(samples // (4 * REPLICATES), 2), generator)
            values.append(weights[event.contains(x[:, chosen])].sum())
        return Mass.of_replicates(torch.stack(values))

    def mass_outside(self, box: Box) -> float:
        return 0.0 if box.encloses(self.domain) else math.inf

    def range_in(self, lower: Matrix, upper: Matrix) -> tuple[Vector, Vector]:
        return network_range(self.model, self.time, lower, upper)

    def weighted_points(self, size: int, generator: torch.Generator) -> tuple[Matrix, Vector]:
        return self.weighted(self.domain, size, generator)

    def weighted(self, box: Box, size: int, generator: torch.Generator) -> tuple[Matrix, Vector]:
        """Points whose weights sum to the mass in any part of a box within the domain, on average.

        Uniform ones would miss the peak, so half come from about the particles.
        """
        lower, upper = torch.from_numpy(box.lower), torch.from_numpy(box.upper)
        near = widened(self.outline, WIDENING)
        anywhere = lower.lerp(upper, uniform((size // 2, len(lower)), generator))
        x = torch.cat([anywhere, near.draw(size // 2, generator)])
        drawn = (near.log_prob(x).exp() + 1 / box.volume) * (size // 2)
        return x, (self.log_prob(x).exp() / drawn).where(box.contains(x), 0.0)
