"""Where collocation points are drawn."""

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from lightning_fp.inputs.arguments import count
from lightning_fp.models.density_model import DensityModel
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.numerics.randomness import stratified, uniform
from lightning_fp.simulation.cloud import Cloud
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.storage.description import KeepsArguments
from lightning_fp.tensors import Matrices, Vector


class Source(Protocol):
    def __call__(
        self, groups: int, slices: int, size: int, starts: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Initial states (groups, starts, n), times (groups · slices,) and the states then."""


class Proposal(KeepsArguments, ABC):
    """Where a `CollocationDataModule` draws its fresh points.

    >>> class Early(lfp.Proposal):
    ...     def source(self, pilot, generator):
    ...         uniform = lfp.UniformProposal().source(pilot, generator)
    ...         def draw(groups, slices, size, starts, generator):
    ...             first, time, later = uniform(groups, slices, size, starts, generator)
    ...             return first, time**2 / pilot.problem.horizon, later
    ...         return draw
    >>> data = lfp.CollocationDataModule(lfp.load_problem("ou_1d"), Early())
    """

    # Whether the states of a group lie on `size` paths, which leave its first initial states and
    # are seen at `slices` rising times.
    follows_paths: ClassVar[bool] = False
    # Whether its states may be NaN, or lie where the SDE is not defined.
    strays: ClassVar[bool] = False

    @abstractmethod
    def source(self, pilot: PilotRun, generator: torch.Generator) -> Source:
        """Something to draw from for a few hundred steps."""

    def following(self, density: DensityModel) -> "Proposal":
        """For one that draws from p̂."""
        return self

    def fixed(self) -> "Proposal":
        """For the validation points, which must not depend on the weights."""
        return self


class UniformProposal(Proposal):
    """Uniform over the domain and the horizon.

    >>> data = lfp.CollocationDataModule(lfp.load_problem("ou_1d"), lfp.UniformProposal())
    """

    def source(self, pilot: PilotRun, generator: torch.Generator) -> Source:
        lower, upper = torch.from_numpy(pilot.domain.lower), torch.from_numpy(pilot.domain.upper)

        def draw(
            groups: int, slices: int, size: int, starts: int, generator: torch.Generator
        ) -> tuple[Matrices, Vector, Matrices]:
            shapes = [(groups, starts, len(lower)), (groups * slices, size, len(lower))]
            first, later = (lower.lerp(upper, uniform(shape, generator)) for shape in shapes)
            return first, pilot.problem.horizon * uniform((groups * slices,), generator), later

        return draw


class MixedProposal(Proposal):
    """Half of the points are uniform, and half on particles. A plain network needs both.

    >>> data = lfp.CollocationDataModule(lfp.load_problem("ou_1d"), lfp.MixedProposal())

    Args:
        from_density: Draws from the mixture that is being trained, in place of the particles. The
            initial points still come from p₀.
    """

    def __init__(self, from_density: bool = False) -> None:
        self.from_density = from_density
        self._density: MixtureDensity | None = None

    def following(self, density: DensityModel) -> Proposal:
        own = copy.copy(self)
        if self.from_density and density.is_mixture:
            own._density = density.guide
        return own

    def fixed(self) -> Proposal:
        own = copy.copy(self)
        own.from_density = False
        return own

    def source(self, pilot: PilotRun, generator: torch.Generator) -> Source:
        anywhere = UniformProposal().source(pilot, generator)
        cloud = CloudProposal().cloud(pilot, generator)

        def draw(
            groups: int, slices: int, size: int, starts: int, generator: torch.Generator
        ) -> tuple[Matrices, Vector, Matrices]:
            first, time, later = anywhere(groups, slices, size, starts, generator)
            for times, x in ((time.new_zeros(groups), first), (time, later)):
                chosen = uniform(tuple(x.shape[:2]), generator) < 0.5
                source = self._density if self._density and x is later else cloud
                x[chosen] = source.draw(times, x.shape[1], generator)[chosen]
            return first, time, later

        return draw


class CloudProposal(Proposal):
    """Where the mass is: on the paths of `particles` particles pushed through the SDE.

    >>> data = lfp.CollocationDataModule(lfp.load_problem("ou_1d"), lfp.CloudProposal(2048))
    """

    follows_paths = True

    def __init__(self, particles: int = 8192) -> None:
        self.particles = count(particles, "particles", 64, 2**17)

    def cloud(self, pilot: PilotRun, generator: torch.Generator) -> Cloud:
        return Cloud.forward(pilot, self.particles, generator)

    def source(self, pilot: PilotRun, generator: torch.Generator) -> Source:
        cloud = self.cloud(pilot, generator)

        def draw(
            groups: int, slices: int, size: int, starts: int, generator: torch.Generator
        ) -> tuple[Matrices, Vector, Matrices]:
            time = pilot.clock.time(stratified(groups, slices, generator).flatten())
            particles = cloud.pick((groups, max(starts, size)), generator)
            later = cloud.states(time, particles[:, :size].repeat_interleave(slices, 0))
            return cloud.states(time.new_zeros(groups), particles), time, later

        return draw
