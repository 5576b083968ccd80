"""The contract of a model of the density: two methods that it must have, and abilities."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lightning_fp.errors import InputError
from lightning_fp.models.encoders import Encoder, MovingEncoder
from lightning_fp.models.operator import relative_residual
from lightning_fp.models.saving import exported, restored
from lightning_fp.models.smoothness import DIFFERENCE_STEP
from lightning_fp.models.snapshot import Snapshot
from lightning_fp.numerics.randomness import normal, uniform
from lightning_fp.plain import PlainDict
from lightning_fp.problems.coefficients import gradient, tracked
from lightning_fp.problems.fingerprint import Fingerprint
from lightning_fp.simulation.frame import TOO_COARSE, Frame
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Slices
from lightning_fp.storage.description import KeepsArguments
from lightning_fp.tensors import (
    Matrices,
    Matrix,
    Particles,
    ParticleValues,
    SliceStates,
    SliceValues,
    Times,
)

if TYPE_CHECKING:
    from lightning_fp.models.mixture import MixtureDensity

# The error has heavier tails than p̂, so points for it are drawn wider by these factors.
_WIDEST_SPREAD, WIDENING = 2.0, 1.5


class AtOneTime(NamedTuple):
    """∇log p̂ on latent points (1, P, n), and `residual` on latent slices, at one time."""

    score: Callable[[Tensor], Tensor]
    residual: Callable[[Slices], tuple[Tensor, Tensor]]


class DensityModel(KeepsArguments, nn.Module, ABC):
    """p̂, learned as a density of the latent point z at the normalised time τ in [0, 1].

    A subclass needs `build` and `forward` alone, and `forward` need not be normalised. It then gets
    training, ε(t), B(t), events, the report and saving. The other methods have defaults, which a
    closed form may replace. `lfp.check_contract` tests a subclass.

    >>> class Widening(lfp.DensityModel):
    ...     def build(self):
    ...         self.growth = torch.nn.Parameter(torch.zeros(self.dimension))
    ...     def forward(self, tau, z):
    ...         scale = (tau[:, None, None] * self.growth).exp().to(z)
    ...         return torch.distributions.Normal(0, scale).log_prob(z).sum(-1)
    >>> density = lfp.DensityPINN(Widening())

    Args:
        encoder: Chooses the frame x = m(t) + S(t) z. A `MovingEncoder` by default.
    """

    frame: Frame
    # Where the pilot run's particles are, and the domain's sides (2, n). `locate` sets them.
    pilot_frame: Frame
    domain: Tensor

    # Whether its solution is a density of mass 1 with samples. Only then is there an ε(t).
    has_samples = True
    # Whether a network learns its error, so that its solution is to have a B(t).
    has_error_bound = True
    # If not, the reason that a run gives. It completes "B(t) is left out, because".
    no_error_bound_because: str | None = None
    # Whether it is a Gaussian mixture, which a linear map or a split leaves one.
    is_mixture = False
    # Whether a path costs many times more than under a small network, so that checks take fewer.
    is_costly = False
    # Whether a network can learn its error. If not, it learns a smooth envelope of the error.
    has_smooth_error = True
    # The steps that a path needs over the horizon to resolve the residual, beyond the SDE's own.
    path_steps = 0
    # Or else times that resolve it. Paths then take ρ only about as often, whatever their steps.
    residual_times: Tensor | None = None
    # Times at which the residual jumps, so that it is integrated between them.
    window_edges: Tensor | None = None
    # Mass that the residual does not account for, which ε(t) adds.
    dropped_mass = 0.0
    # Why gradient steps would spoil it, if they would.
    untrainable: str | None = None
    # With this, the residual takes second differences over that step in z, which see a kink.
    difference_step: float | None = None
    components = 1
    is_marched = False

    def __init__(self, encoder: Encoder | None = None) -> None:
        super().__init__()
        self.encoder = encoder or MovingEncoder()

    @abstractmethod
    def build(self) -> None:
        """Creates the weights. `frame` and `dimension` are set by then."""

    @abstractmethod
    def forward(self, tau: Times, z: SliceStates) -> SliceValues:
        """The latent log density (M, P), at τ (M,) and z (M, P, n), in float32 or float64."""

    @property
    def is_built(self) -> bool:
        return hasattr(self, "frame")

    @property
    def dimension(self) -> int:
        return self.frame.pieces.shape[2]

    def initialise(self, pilot: PilotRun) -> None:
        """Gives it a problem, and so its frame and its weights."""
        self.frame = self.encoder.frame(pilot)
        self.locate(pilot)
        self.build()

    def locate(self, pilot: PilotRun) -> None:
        """Takes from the pilot run where the mass is."""
        self.pilot_frame = pilot.frame
        self.domain = torch.from_numpy(np.stack([pilot.domain.lower, pilot.domain.upper]))

    def log_density(self, time: Times, x: SliceStates) -> SliceValues:
        """log p̂ (M, P) in the problem's own units, at t (M,) and x (M, P, n)."""
        latent = self(self.frame.clock.tau(time), self.frame.encode(time, x))
        return latent - self.frame.log_volume(time)[:, None]

    def residual(self, slices: Slices) -> tuple[SliceValues, SliceValues]:
        """log p̂ and ρ = D[p̂]/p̂ on latent slices, each (M, P)."""
        return relative_residual(self, slices, self.difference_step)

    def residual_in_states(self, slices: Slices) -> SliceValues:
        """ρ for a unit of τ, on slices in the problem's own units."""
        latent = self.frame.encode_slices(slices).to(torch.float32)
        return self._without_overflow(self.residual(latent)[1], slices)

    def _without_overflow(self, residual: SliceValues, slices: Slices) -> SliceValues:
        """Differences stand in where autograd overflows, as `logaddexp` of far modes does."""
        if not (self.difference_step or residual.isfinite().all()):
            other = relative_residual(self, self.frame.encode_slices(slices), DIFFERENCE_STEP)[1]
            residual = residual.where(residual.isfinite(), other.to(residual))
        # A path counts in full after a NaN, but after +∞ it would never count again.
        return residual.where(residual.isfinite(), math.nan)

    def spacing(self, points: Matrix) -> Matrix:
        """Of the numbers to which it rounds the points (t, x), (N, 1 + n), if that matters."""
        return torch.zeros_like(points)

    def start_and_residual(
        self, start: Particles, slices: Slices
    ) -> tuple[ParticleValues, SliceValues, SliceValues]:
        """All that a training step needs: log p̂ at τ = 0 on `start` (N, n), then `residual`."""
        return self(start.new_zeros(1), start[None])[0], *self.residual(slices)

    def score(self, tau: Times, z: SliceStates) -> SliceStates:
        """∇log p̂ in z."""
        with torch.inference_mode(False), torch.enable_grad():
            return gradient(self(tau.to(z).clone(), probe := tracked(z)), probe)

    def at_one_time(self, tau: Times) -> AtOneTime:
        """For τ (1,). Override it where the two can share their work."""
        return AtOneTime(partial(self.score, tau), self.residual)

    @property
    def feature_count(self) -> int:
        """Of `error_features`."""
        return 1

    def error_features(self, tau: Times, z: SliceStates) -> tuple[Matrices, SliceValues]:
        """What the error's network is told of each point, (M, P, `feature_count`), and log p̂.

        By default that is only how far out the point is.
        """
        log_density = self(tau, z)
        return (log_density / (2 * z.shape[-1])).sigmoid()[..., None], log_density

    def _pilot_in_latent(self, time: Times) -> tuple[Matrix, Matrices]:
        """The mean (M, n) of the pilot run's particles in z, and a root of their covariance."""
        centre, scale = self.pilot_frame.at(time)
        root = torch.linalg.solve(self.frame.at(time)[1], scale)
        return self.frame.encode(time, centre[:, None])[:, 0], root

    @torch.no_grad()
    def spread_points(
        self, tau: Times, size: int, generator: torch.Generator
    ) -> tuple[Matrices, Matrices]:
        """Latent points (M, P, n) from which to search for an error, and a root of Σ for each.

        Half lie about the particles and half anywhere, since a network can err far from both.
        """
        time = self.frame.clock.time(tau)
        shape = len(tau), size, self.dimension
        reach = _WIDEST_SPREAD * torch.linspace(0, 1, size)[:, None]
        x = self.pilot_frame.decode(time, reach * normal(shape, generator))
        x[:, 1::2] = self.domain[0].lerp(self.domain[1], uniform(shape, generator)[:, 1::2])
        roots = self._pilot_in_latent(time)[1]
        return self.frame.encode(time, x), roots[:, None].expand(-1, size, -1, -1)

    @torch.no_grad()
    def draw_broadly(
        self, tau: Times, size: int, generator: torch.Generator
    ) -> tuple[Matrices, Matrix]:
        """Latent samples (M, P, n) of a density that is wider than p̂, and their log density."""
        centre, root = self._pilot_in_latent(self.frame.clock.time(tau.double()))
        root = root * (1 + WIDENING / self.dimension)
        shocks = normal((len(tau), size, self.dimension), generator)
        log_peaks = -torch.linalg.slogdet(root * math.sqrt(2 * math.pi)).logabsdet
        log_drawn = log_peaks[:, None] - shocks.square().sum(-1) / 2
        return centre[:, None] + shocks @ root.mT, log_drawn.float()

    def served(self, pilot: PilotRun, seed: int) -> "DensityModel":
        """The density that a solution gives out, which has a `snapshot` and a `guide`.

        By default it is this one, cut off away from the paths and normalised.
        """
        return import_module("lightning_fp.models.normalised").Normalised.of(self, pilot, seed)

    @property
    def as_trained(self) -> "DensityModel":
        """The model before `served` cut it off. The residual and the learned error are its own."""
        return self

    def excess_mass(self, time: float) -> float:
        """What ε(t) must gain at one time, where the mass may be more than it allowed for."""
        return 0.0

    def log_factor(self, time: Times, x: SliceStates) -> SliceValues:
        """The log of this density over `as_trained`."""
        return x.new_zeros(x.shape[:-1])

    def snapshot(self, time: float) -> Snapshot:
        """Of a served density: p̂ at one time, in the problem's own units."""
        raise InputError(f"{type(self).__name__} is not normalised: take it from a solution")

    def snapshots(self) -> Callable[[float], Snapshot]:
        """`snapshot`, for weights that no longer change."""
        return self.snapshot

    @property
    def guide(self) -> "MixtureDensity":
        """Of a served density: a mixture close to it, which steers rare paths."""
        raise InputError(f"{type(self).__name__} is not normalised: take it from a solution")

    def remarks(self) -> list[str]:
        """Sentences for the verdict on how it was made."""
        return []

    def assumptions(self) -> list[str]:
        """Sentences on what its bounds estimate, beyond those of every density."""
        return []

    def path_of_mean(self, pilot: PilotRun, time: Times) -> Matrix:
        """The pilot run's mean at those times, in z."""
        return self.frame.encode(time, pilot.frame.at(time)[0][:, None])[:, 0]

    def line_of_mean(self, pilot: PilotRun) -> Matrix:
        """The rows a and b of the line z = a + b τ that is nearest to the pilot run's mean."""
        tau = self.frame.clock.tau(pilot.times)
        path = self.path_of_mean(pilot, pilot.times)
        return torch.linalg.lstsq(torch.stack([torch.ones_like(tau), tau], 1), path).solution

    def change_in(self, pilot: PilotRun, fingerprint: PlainDict | None) -> str | None:
        """How the pilot run's problem differs from the one that this was trained for, if it does.

        A frame follows from its problem, so it shows most changes even without a fingerprint.
        """
        own, due = self.frame, self.encoder.frame(pilot)
        if own.pieces.shape[2:] != due.pieces.shape[2:] or own.clock.horizon != due.clock.horizon:
            return "it has another dimension or horizon"
        if fingerprint is not None:
            parts = {name: part.cpu() for name, part in fingerprint.items() if part is not None}
            then = Fingerprint(**parts)
            if change := then.change_in(pilot.problem.sde.as_written().sde):
                return change
            if not then.has_start(pilot.problem.initial):
                return "its initial density is another"
        # Formats 1 and 2 have no fingerprint, and their frames follow forcing less closely.
        forced = pilot.stepping.forcing.pieces or pilot.clock.breakpoints
        tolerance = 2 * TOO_COARSE if forced and fingerprint is None else 1e-3
        times = own.clock.grid(8)
        corners = torch.eye(own.pieces.shape[2]).expand(len(times), -1, -1)
        gaps = (own.encode(times, due.decode(times, corners)) - corners).abs().amax((1, 2))
        if not gaps.max() < tolerance:
            return f"its paths go elsewhere, as at t = {times[gaps.argmax()]:.6g}"
        return None

    def export(self) -> PlainDict:
        """Plain values and tensors from which `restore` makes this model again."""
        return exported(self)

    def take_parts(self, saved: PlainDict, log_pdf: Callable | None) -> None:
        """Takes what a subclass added to its `export`, before the weights are loaded."""


def restore(saved: PlainDict, log_pdf: Callable | None = None) -> Any:
    """The model that `DensityModel.export` described. A certified one needs its `log_pdf`."""
    return restored(saved, DensityModel, log_pdf)
