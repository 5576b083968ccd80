"""Models of the error e = p − p̂, which solves D[e] + D[p̂] = 0 from e = p₀ − p̂."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lightning_fp.inputs.arguments import positive
from lightning_fp.models.density_model import DensityModel
from lightning_fp.models.networks import MLP, Network
from lightning_fp.models.operator import differenced, transport
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Points, Slices, Targets, integral_along_paths
from lightning_fp.storage.description import KeepsArguments
from lightning_fp.tensors import Matrices, Matrix, Scalar, SliceStates, SliceValues, Times

# p/p̂ has no bound where p̂ is far too small, but there a point carries no weight either.
_LARGEST_LOG_RATIO = 2.5
# Sources of opposite sign cancel, so the error is a small part of their total mass.
_SURVIVING_SHARE = 0.2
# Beyond this many scales the output grows exponentially. With less, stray spikes run away.
_LINEAR_RANGE = 8.0


@dataclass
class Loads(Points):
    """The weak form of h = e/p̂: the mean of stiffness · h² − 2 load · h is least there."""

    stiffness: Matrix
    load: Matrix


class ErrorModel(KeepsArguments, nn.Module, ABC):
    """ê, and the form of the error's equation that it learns from. All in latent units.

    >>> issubclass(lfp.DirectError, lfp.ErrorModel)
    True
    """

    initial_weight: ClassVar[float] = 1.0
    # Whether it learns from points along paths, in place of the data module's own.
    follows_paths: ClassVar[bool] = False
    scale: Tensor

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("scale", torch.ones(()))

    @abstractmethod
    def build(self, density: DensityModel) -> None:
        """Creates the weights."""

    def adapt_to(self, density: DensityModel, pilot: PilotRun, peak: float) -> None:
        """Called once before training, with the peak of p₀."""

    @abstractmethod
    def forward(self, density: DensityModel, tau: Times, z: SliceStates) -> SliceValues:
        """ê (M, P) at τ (M,) and z (M, P, n)."""

    @abstractmethod
    def prepare(
        self, density: DensityModel, start: Targets, slices: Slices
    ) -> tuple[Targets, Points]:
        """All that does not depend on the weights, from log p₀ at `start` and the operator."""

    @abstractmethod
    def losses(self, points: Any) -> Tensor:
        """The loss at each prepared point, in units of `scale` squared, (M, P)."""

    @abstractmethod
    def size(self, points: Any) -> Tensor:
        """The usual size of the network's target, to which `scale` is set."""


class RelativeError(ErrorModel):
    """ê = p̂ h, learned from the integral form of the error's equation.

    Either loss is a least-squares projection of h itself, so oscillations of ρ that the network
    cannot follow do not bias it, as they bias the differential form. The network also sees which
    components carry p̂ at each point, since the error has their shapes and sizes.

    >>> settings = {"error": {"model": lfp.RelativeError(lfp.MLP(width=32))}}  # For `solve`.
    """

    initial_weight = 0.1
    follows_paths = True

    def __init__(self, network: Network | None = None) -> None:
        super().__init__(network or MLP(activation="sin", time_scale=3.0, input_scale=5.0))

    def build(self, density: DensityModel) -> None:
        self._components = density.feature_count
        self.network.build(1 + density.dimension + self._components, [1, self._components])

    def _features(
        self, density: DensityModel, tau: Times, z: SliceStates
    ) -> tuple[Matrices, SliceValues]:
        features, log_density = density.error_features(tau, z)
        return torch.cat([z, features], -1), log_density

    def _ratio(self, tau: Times, features: Matrices) -> Matrix:
        """h / scale. The sinh lets it reach the tails' values, hundreds of times larger."""
        common, own = self.network.field(tau, features).tensor_split([1], -1)
        raw = common[..., 0] + (own * features[..., -self._components :].square()).sum(-1)
        return _LINEAR_RANGE * (raw / _LINEAR_RANGE).clamp(-12, 12).sinh()

    def forward(self, density: DensityModel, tau: Times, z: SliceStates) -> SliceValues:
        features, log_density = self._features(density, tau, z)
        return log_density.exp() * (self.scale * self._ratio(tau, features)).clamp_min(-1)

    def targets(
        self, density: DensityModel, at: Points, log_ratio: Matrix, importance: Matrix
    ) -> Targets:
        """For h = exp(log_ratio) − 1."""
        features, log_p = self._features(density, at.time, at.points)
        found = importance > 0
        logs = (log_p / 2 + importance.log()).where(found, -torch.inf)
        weight = logs.softmax(1).nan_to_num() * log_p.shape[1]
        value = log_ratio.nan_to_num(-torch.inf).clamp_max(_LARGEST_LOG_RATIO).expm1()
        return Targets(at.time, features.where(found[..., None], 0.0), value, weight)

    def start(self, density: DensityModel, start: Targets) -> Targets:
        """h = p₀/p̂ − 1."""
        log_ratio = start.value - density(start.time, start.points)
        return self.targets(density, start, log_ratio, start.weight)

    def prepare(
        self, density: DensityModel, start: Targets, slices: Slices
    ) -> tuple[Targets, Targets]:
        """For slices along noiseless paths, on which 1 + h = (p₀/p̂)(start) · exp(−∫ρ)."""
        first, residual = self.start(density, start), density.residual(slices)[1]
        paths = residual.unflatten(0, (len(start), -1))
        gathered = integral_along_paths(paths, slices.time.view(len(start), -1))
        # A path that escaped on its way back came from nowhere, and p/p̂ is 0 along it.
        log_ratio = first.value.log1p()[:, None, : paths.shape[-1]] - gathered
        found = residual.isfinite().float()
        return first, self.targets(density, slices, log_ratio.flatten(0, 1), found)

    def loads(
        self,
        density: DensityModel,
        tau: Times,
        probes: Matrices,
        log_drawn: Matrix,
        particles: SliceStates,
        masses: SliceValues,
    ) -> Loads:
        """∫ w (p̂ h² − 2 e h) with w = √p̂, from probes and from particles whose mean mass is e."""
        features, log_p = self._features(density, tau, torch.cat([probes, particles], 1))
        ours, theirs = probes.shape[1], particles.shape[1]
        importance = (log_p[:, :ours] - log_drawn).exp()
        weight = (log_p / 2).exp()
        weight = weight * (ours + theirs) / (weight[:, :ours] * importance).mean()
        stiffness, load = pad(importance / ours, (0, theirs)), pad(masses / theirs, (ours, 0))
        return Loads(tau, features, weight * stiffness, weight * load)

    def losses(self, points: Targets | Loads) -> Matrix:
        ratio = self._ratio(points.time, points.points)
        if isinstance(points, Loads):
            return ratio * (points.stiffness * ratio - 2 / self.scale * points.load)
        return points.weight * (ratio - points.value / self.scale).square()

    def size(self, points: Targets | Loads) -> Scalar:
        if isinstance(points, Loads):
            return _SURVIVING_SHARE * points.load.abs().mean()
        return (points.weight * points.value.abs()).mean()


@dataclass
class ForcedSlices(Slices):
    """The equation D[u] + source = 0."""

    source: Matrix

    def slowed(self, factor: float) -> Self:
        return replace(super().slowed(factor), source=factor * self.source)


class DirectError(ErrorModel):
    """ê is the network itself, learned from the differential form D[ê] + D[p̂] = 0.

    >>> settings = {"error": {"model": lfp.DirectError(lfp.ResidualMLP(blocks=2))}}  # For `solve`.

    Args:
        network: Maps time and state to one number.
        peak_share: Scales its output to this share of p₀'s peak. By default to the size of D[p̂].
        difference_step: Takes D[ê] by central differences over this step in the encoder's units,
            which is several times quicker than autograd.
        travelling: Gives the network each state's offset from the straight line nearest to the
            pilot run's mean. It can express the same functions, and learns them far sooner.
    """

    line: Tensor

    def __init__(
        self,
        network: Network | None = None,
        peak_share: float | None = None,
        difference_step: float | None = None,
        travelling: bool = False,
    ) -> None:
        super().__init__(network or MLP())
        self.peak_share = None if peak_share is None else positive(peak_share, "peak_share")
        self.difference_step = difference_step and positive(difference_step, "difference_step")
        self.travelling = travelling

    def build(self, density: DensityModel) -> None:
        self.network.build(1 + density.dimension, [1])
        if self.travelling:
            self.register_buffer("line", torch.zeros(2, density.dimension))

    def adapt_to(self, density: DensityModel, pilot: PilotRun, peak: float) -> None:
        if self.peak_share:
            self.scale.fill_(self.peak_share * peak)
        if self.travelling:
            self.line.copy_(density.line_of_mean(pilot))

    def _field(self, tau: Times, z: SliceStates) -> SliceValues:
        if self.travelling:
            z = z - (self.line[0] + self.line[1] * tau[:, None, None]).to(z)
        return self.network.field(tau, z)[..., 0]

    def forward(self, density: DensityModel, tau: Times, z: SliceStates) -> SliceValues:
        return self.scale * self._field(tau, z)

    def prepare(
        self, density: DensityModel, start: Targets, slices: Slices
    ) -> tuple[Targets, ForcedSlices]:
        error = start.value.exp() - density(start.time, start.points).exp()
        log_density, residual = density.residual(slices)
        forced = ForcedSlices(**vars(slices), source=log_density.exp() * residual)
        return Targets(start.time, start.points, error, start.weight), forced

    def losses(self, points: Targets | ForcedSlices) -> Matrix:
        if isinstance(points, Targets):
            return (self._field(points.time, points.points) - points.value / self.scale).square()
        if self.difference_step:
            value, moved = differenced(self._field, points, self.difference_step)
        else:
            value, moved, _ = transport(self._field, points)
        return (moved + points.decay * value + points.source / self.scale).square()

    def size(self, points: ForcedSlices) -> Scalar:
        return points.source.square().mean().sqrt()
