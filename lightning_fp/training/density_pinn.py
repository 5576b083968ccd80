"""The first stage: the density."""

from typing import cast

import torch
from torch import Tensor

from lightning_fp.errors import InputError
from lightning_fp.models.density_model import DensityModel, restore
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.models.saving import require_restorable
from lightning_fp.numerics.randomness import stratified
from lightning_fp.plain import PlainDict
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Points, Slices, Targets
from lightning_fp.storage.description import describe
from lightning_fp.tensors import Matrix
from lightning_fp.training.losses import DensityLoss, RobustLoss
from lightning_fp.training.optimisation import Optimisation
from lightning_fp.training.parts import as_part
from lightning_fp.training.pinn import PINN
from lightning_fp.training.probes import Probes, draw_probes
from lightning_fp.training.sampler import Batch


class DensityPINN(PINN):
    """Learns p̂ from the initial density and the Fokker–Planck residual.

    This is Algorithm 2 of Kong, Lahijanian and McMahon.

    >>> data = lfp.CollocationDataModule(lfp.load_problem("ou_1d"))
    >>> density = lfp.DensityPINN(lfp.MixtureDensity(components=4))
    >>> Trainer(max_steps=5, barebones=True).fit(density, data)

    Args:
        model: p̂. A `MixtureDensity` by default.
        loss: A `RobustLoss` by default.
        optimisation: SOAP at a learning rate of 0.002 by default.
        steps: How long to train, unless the trainer has `max_steps`.
    """

    stage = "density"
    model: DensityModel

    def __init__(
        self,
        model: DensityModel | None = None,
        loss: DensityLoss | None = None,
        optimisation: Optimisation | None = None,
        steps: int = 5000,
    ) -> None:
        super().__init__(steps, as_part(optimisation, Optimisation, Optimisation("soap", 2e-3)))
        self.model = as_part(model, DensityModel, MixtureDensity())
        self.loss: DensityLoss = as_part(loss, DensityLoss, RobustLoss())
        parts = {"model": self.model, "loss": self.loss, "optimisation": self.optimisation}
        self.save_hyperparameters(describe({**parts, "steps": steps}), logger=False)

    @property
    def density(self) -> DensityModel:  # type: ignore[override]
        return self.model

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if self.predicts_alone(stage):
            return
        if not self.model.is_built:
            self.model.initialise(self.data.pilot)
            # Machines may round differently, and DDP shares only parameters and buffers.
            self.model.frame = self.trainer.strategy.broadcast(self.model.frame)
            require_restorable(self.model, DensityModel)
        self.check_problem(self.data.pilot)

    def check_problem(self, pilot: PilotRun) -> None:
        _require_suited(self.model, pilot)
        super().check_problem(pilot)
        self.loss.log_peak = self.log_peak(pilot)

    def on_train_batch_start(self, *_: object, **__: object) -> None:
        if reason := self.model.untrainable:
            raise InputError(f"this density takes no gradient steps, since {reason}: start anew")

    def prepare(self, start: Targets, slices: Slices) -> tuple[Targets, Slices]:
        return start, slices

    def loss_terms(self, batch: Batch) -> dict[str, Tensor]:
        slices = (
            batch.interior if batch.probes is None else Slices.join([batch.interior, batch.probes])
        )
        outputs = self.model.start_and_residual(batch.initial.points[:, 0], slices)
        return self.loss.terms(batch, *outputs)

    def urgency(self, points: Points) -> Matrix:
        """|p̂ − p₀| and |D[p̂]|. Relative errors would fill the pool from the far tails."""
        if isinstance(points, Targets):
            return (self.model(points.time, points.points).exp() - points.value.exp()).abs()
        log_density, residual = self.model.residual(cast(Slices, points))
        return log_density.exp() * residual.abs()

    def probe(self, batches: int, size: int, generator: torch.Generator) -> Probes | None:
        if not (self.loss.probe_slices and self.model.has_samples):
            return None
        tau = stratified(batches, self.loss.probe_slices, generator).flatten()
        probes = draw_probes(self.model, self.data.pilot, tau, size, generator)
        return probes.to(self.device, torch.float32)

    def export(self) -> PlainDict:
        return {"density": self.model.export()}

    def restore(self, saved: PlainDict) -> None:
        self.model = restore(saved["density"])
        if getattr(self._trainer, "datamodule", None):
            self.check_problem(self.data.pilot)


def _require_suited(model: DensityModel, pilot: PilotRun) -> None:
    name, extension = type(model).__name__, pilot.problem.extension
    if extension.outputs and not model.is_mixture:
        raise InputError(
            f"this problem needs a MixtureDensity, since it hides coordinates: not {name}"
        )
    if extension.needs_mixture and not model.has_samples:
        subject = "this problem" if pilot.encoding.is_identity else "the flow as an encoder"
        raise InputError(
            f"{subject} needs a density with samples, such as a MixtureDensity, and {name} has none"
        )
