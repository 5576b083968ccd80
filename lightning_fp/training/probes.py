"""Points drawn about the mixture itself.

A residual on the SDE's paths does not see mass that p̂ puts where no path goes. These do.
"""

from dataclasses import dataclass

import torch

from lightning_fp.models.density_model import DensityModel
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Slices
from lightning_fp.tensors import Matrix, Times

# Below the first, a probe does not count. The second is reached only if p̂ has moved since the draw.
_LEAST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT = -20.0, 2.0


@dataclass
class Probes(Slices):
    """Latent slices, with the log density that their points were drawn from."""

    log_drawn: Matrix

    def weights(self, log_density: Matrix) -> Matrix:
        """They turn a mean over the probes into an integral against p̂."""
        logs = log_density - self.log_drawn
        return logs.clamp(_LEAST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT).exp() * (logs > _LEAST_LOG_WEIGHT)


@torch.no_grad()
def draw_probes(
    model: DensityModel, pilot: PilotRun, tau: Times, size: int, generator: torch.Generator
) -> Probes:
    frame, time = model.frame, model.frame.clock.time(tau)
    z, log_drawn = model.draw_broadly(tau, size, generator)
    slices = pilot.training_slices(frame, time, frame.decode(time, z), anywhere=True)
    # Far out, the SDE may be undefined or overflow float32. Such a probe gets no weight.
    usable = slices.usable()
    slices = slices.only_at(usable)
    slices.points = slices.points.where(usable[..., None], 0.0)
    return Probes(**vars(slices), log_drawn=log_drawn.where(usable, torch.inf))
