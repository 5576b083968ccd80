"""What every model of the space-time density offers."""

from abc import ABC, abstractmethod
from dataclasses import astuple
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from lightning_fp.models.encoders import Encoder, MovingEncoder
from lightning_fp.models.networks import Network
from lightning_fp.models.operator import relative_residual
from lightning_fp.plain import PlainDict
from lightning_fp.problems.fingerprint import Fingerprint
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.frame import TOO_COARSE, Frame
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Slices
from lightning_fp.storage.description import describe, rebuild
from lightning_fp.tensors import Matrix, Particles, ParticleValues, SliceStates, SliceValues, Times


class DensityModel(nn.Module, ABC):
    """p̂, learned as a density of the latent point z at the normalised time τ.

    A model has no weights until `initialise` gives it a problem.
    """

    frame: Frame
    components = 1
    # Whether it was fitted window by window, and the mass by which it jumps in time, in all.
    is_marched = False
    dropped_mass = 0.0

    def __init__(self, encoder: Encoder | None) -> None:
        super().__init__()
        self.encoder = encoder or MovingEncoder()

    @property
    def is_built(self) -> bool:
        return hasattr(self, "frame")

    @property
    def dimension(self) -> int:
        return self.frame.pieces.shape[2]

    @abstractmethod
    def build(self) -> None:
        """Creates the weights, once the frame is set."""

    @abstractmethod
    def forward(self, tau: Times, z: SliceStates) -> SliceValues:
        """The latent log density (M, P), at τ (M,) and z (M, P, n)."""

    @abstractmethod
    def spread_points(
        self, tau: Tensor, size: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Latent points (M, P, n) from which to search for an error, and a root of Σ for each."""

    def path_of_mean(self, pilot: PilotRun, time: Times) -> Matrix:
        """The pilot run's mean at those times, in z."""
        return self.frame.encode(time, pilot.frame.at(time)[0][:, None])[:, 0]

    def line_of_mean(self, pilot: PilotRun) -> Matrix:
        """The rows a and b of the line z = a + b τ that is nearest to the pilot run's mean."""
        tau, path = self.frame.clock.tau(pilot.times), self.path_of_mean(pilot, pilot.times)
        return torch.linalg.lstsq(torch.stack([torch.ones_like(tau), tau], 1), path).solution

    def locate(self, pilot: PilotRun) -> None:
        """Takes from the pilot run where the mass is, if it cannot tell that itself."""

    def initialise(self, pilot: PilotRun) -> None:
        self.frame = self.encoder.frame(pilot)
        self.build()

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

    def residual(self, slices: Slices) -> tuple[SliceValues, SliceValues]:
        """log p̂ and ρ = D[p̂]/p̂ on latent slices, each (M, P)."""
        return relative_residual(self, slices)

    def start_and_residual(
        self, start: Particles, slices: Slices
    ) -> tuple[ParticleValues, SliceValues, SliceValues]:
        """All that a training step needs: log p̂ at τ = 0 on `start` (N, n), then `residual`."""
        return self(start.new_zeros(1), start[None])[0], *self.residual(slices)

    def log_density(self, time: Times, x: SliceStates) -> SliceValues:
        """log p̂ (M, P) in the problem's own units, at t (M,) and x (M, P, n)."""
        latent = self(self.frame.clock.tau(time), self.frame.encode(time, x))
        return latent - self.frame.log_volume(time)[:, None]

    def export(self) -> PlainDict:
        """Plain values and tensors from which `restore` makes this model again."""
        return {
            "description": describe(self),
            "clock": list(astuple(self.frame.clock)),
            "frame": self.frame.pieces,
            "weights": {name: value.cpu().clone() for name, value in self.state_dict().items()},
        }


def restore(saved: PlainDict) -> Any:
    """The model that `DensityModel.export` described."""
    # Its class has no public name by which a file could have it imported.
    import_module("lightning_fp.models.marched")
    model = rebuild(saved["description"], DensityModel, Encoder, Network)
    model.frame = Frame(Clock(*saved["clock"]), saved["frame"].cpu())
    with torch.random.fork_rng(devices=[]):
        model.build()
    model.load_state_dict(saved["weights"])
    if extent := saved.get("whereabouts"):
        clock, pieces, domain = extent
        model.pilot_frame, model.domain = Frame(Clock(*clock), pieces.cpu()), domain.cpu()
    return model
