"""What the density's and the error's LightningModule share."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import ClassVar

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import Timer
from numpy.typing import ArrayLike
from torch import Tensor, nn

from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import as_array, as_points, count
from lightning_fp.models.density_model import DensityModel
from lightning_fp.models.error_models import ErrorModel
from lightning_fp.plain import PlainDict
from lightning_fp.problems.chart import Chart, Identity
from lightning_fp.problems.reduction import Reduction
from lightning_fp.problems.solver_chart import SolverChart
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Points, Slices, Targets
from lightning_fp.solution.bounding import Fitted
from lightning_fp.solution.findings import Findings
from lightning_fp.storage.formats import FORMAT_VERSION, check_format
from lightning_fp.tensors import Matrices, Scalar, SliceStates, Times, Vector
from lightning_fp.training.best_weights import KeepBestWeights
from lightning_fp.training.continuation import ContinuationCallback
from lightning_fp.training.data import CollocationDataModule
from lightning_fp.training.hardware import WithoutTF32, check_hardware
from lightning_fp.training.optimisation import Optimisation
from lightning_fp.training.probes import Probes
from lightning_fp.training.proposals import Proposal
from lightning_fp.training.sampler import Batch, BatchShape, Supply
from lightning_fp.training.seeding import SeedEachStep

CHECKPOINT_KEY = "lightning_fp"


class PINN(LightningModule):
    """A network that is trained on batches of a `CollocationDataModule`."""

    stage: ClassVar[str]
    model: nn.Module
    density: DensityModel

    def __init__(self, steps: int, optimisation: Optimisation) -> None:
        super().__init__()
        self.steps, self.optimisation = count(steps, "steps"), optimisation
        self.findings = Findings()
        self._fitted: Fitted | None = None
        # The steps at which the current round starts and ends, if a callback has set them.
        self.span: tuple[int, int] | None = None
        # Of the dynamics that the density was trained for, once they are known.
        self.fingerprint: PlainDict | None = None
        # The fields of their `Reduction`, if they were restated.
        self.reduction: PlainDict | None = None
        # Whether the density is one of the flow's coordinates.
        self.in_flow = False
        # The factor on all but the time derivative, which a `ContinuationCallback` sets.
        self.beta = 1.0

    @abstractmethod
    def prepare(self, start: Targets, slices: Slices) -> tuple[Targets, Points]:
        """Turns latent points, with log p₀ at the first, into what `loss_terms` needs."""

    @abstractmethod
    def loss_terms(self, batch: Batch) -> dict[str, Tensor]: ...

    @abstractmethod
    def urgency(self, points: Points) -> Tensor | None:
        """How much each prepared point deserves a place in the adaptive pool, (M, P), if known."""

    @abstractmethod
    def export(self) -> PlainDict:
        """What a checkpoint needs, beside the weights, to make the networks again."""

    @abstractmethod
    def restore(self, saved: PlainDict) -> None: ...

    def probe(self, batches: int, size: int, generator: torch.Generator) -> Probes | None:
        """Slices of `size` points for each batch, from the model itself, if it wants any."""
        return None

    def sampling(self, shape: BatchShape, refresh_every: int) -> tuple[BatchShape, int]:
        """The data module's settings, as this stage needs them."""
        return shape, refresh_every

    def supply(self, proposal: Proposal, generator: torch.Generator) -> Supply:
        """The proposal's points, with the SDE evaluated there, prepared for this stage."""
        pilot, frame = self.data.pilot, self.density.frame
        problem, source = pilot.problem, proposal.following(self.density).source(pilot, generator)

        def draw(
            groups: int, times: int, size: int, starts: int, generator: torch.Generator
        ) -> tuple[Targets, Points]:
            first, time, later = source(groups, times, size, starts, generator)
            found, first = first.isfinite().all(-1), first.nan_to_num(0.0, 0.0, 0.0)
            zeros = time.new_zeros(len(first))
            log_p0 = problem.initial.log_prob(first).where(found, -torch.inf)
            log_p0 = log_p0 + frame.log_volume(zeros)[:, None]
            start = Targets(zeros, frame.encode(zeros, first), log_p0, found)
            slices = pilot.training_slices(frame, time, later, anywhere=proposal.strays)
            # The frame needs float64. From there on float32 is enough.
            kind = self.device, torch.float32
            return self.prepare(start.to(*kind), slices.to(*kind))

        return draw

    @property
    def data(self) -> CollocationDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, CollocationDataModule):
            raise InputError(f"{type(self).__name__} needs a CollocationDataModule")
        return data

    @property
    def error_model(self) -> ErrorModel | None:
        """ê, if this stage learns one."""
        return None

    def fitted(self) -> Fitted:
        """What the bounds are computed for. Ask only once the density's weights are final."""
        if self._fitted is None:
            pilot, seed = self.data.pilot, self.data.seed
            served = self.density.eval().served(pilot, seed)
            self._fitted = Fitted(pilot, served, seed, self.error_model)
        return replace(self._fitted, error=self.error_model)

    def setup(self, stage: str) -> None:
        check_hardware(self.trainer)
        self._fitted = None
        if stage == "fit":
            self.findings = Findings()

    def check_problem(self, pilot: PilotRun) -> None:
        if change := self.density.change_in(pilot, self.fingerprint):
            raise InputError(
                f"the density was trained for another problem than this one: {change}. "
                "Undo the change, or start a new run"
            )
        self.density.locate(pilot)
        self.in_flow = pilot.coordinates is not None
        self.fingerprint = self.fingerprint or asdict(pilot.fingerprint)
        self.reduction = None if pilot.standard_form.given.is_plain else asdict(pilot.reduction)

    def log_peak(self, pilot: PilotRun) -> float:
        """Of p₀, in the encoder's coordinates."""
        initial = pilot.problem.initial
        peak = initial.log_prob(torch.from_numpy(initial.as_mixture().means)).max()
        return float(peak + self.density.frame.log_volume(peak.new_zeros(1)))

    def predicts_alone(self, stage: str) -> bool:
        """Whether it predicts on a user's own batches, which needs no problem."""
        trained = hasattr(self, "density") and self.density.is_built
        return stage == "predict" and trained and not getattr(self.trainer, "datamodule", None)

    def loss_of(self, batch: Batch) -> tuple[Scalar, dict[str, Tensor]]:
        terms = self.loss_terms(batch)
        return torch.stack(list(terms.values())).sum(), terms

    def training_step(self, batch: Batch, batch_idx: int) -> Scalar:
        if self.beta < 1 and isinstance(batch.interior, Slices):
            probes = batch.probes and batch.probes.slowed(self.beta)
            batch = replace(batch, interior=batch.interior.slowed(self.beta), probes=probes)
        loss, terms = self.loss_of(batch)
        # Logging costs a tenth of a step, so it is done only on the steps that the logger keeps.
        if not (self.global_step + 1) % max(getattr(self.trainer, "log_every_n_steps", 1), 1):
            self.log_dict({f"train/{name}": term for name, term in terms.items()}, batch_size=1)
            self.log("train/loss", loss, prog_bar=True, batch_size=1)
        return loss

    def _log_fixed(self, prefix: str, batch: Batch) -> Scalar:
        loss, terms = self.loss_of(batch)
        named = {f"{prefix}/{name}": term for name, term in {**terms, "loss": loss}.items()}
        self.log_dict(named, batch_size=1, sync_dist=True)
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> Scalar:
        return self._log_fixed("val", batch)

    def test_step(self, batch: Batch, batch_idx: int) -> Scalar:
        return self._log_fixed("test", batch)

    def solvers_points(self, batch: Sequence[ArrayLike]) -> tuple[Vector, Matrices, Vector]:
        """For a pair of states (N, n) and times (N,): t (N,), x (N, 1, n), and log |∂x/∂z|."""
        if not (isinstance(batch, list | tuple) and len(batch) == 2):
            raise InputError("a batch to predict on must be a pair (x, t), of shapes (N, n), (N,)")
        horizon = self.density.frame.clock.horizon
        reduction = Reduction.restored(self.reduction, horizon)
        x = torch.from_numpy(as_array(as_points(batch[0], self.density.dimension), "x"))
        t = torch.from_numpy(as_array(batch[1], "t")).reshape(-1)
        slack = 2e-7 * max(abs(reduction.start), abs(reduction.end))
        if x.ndim != 2 or len(t) not in (1, len(x)):
            raise InputError(
                f"x and t must be (N, n) and (N,), not {(*x.shape,)} and {(*t.shape,)}"
            )
        if not ((t >= reduction.start - slack) & (t <= reduction.end + slack)).all():
            raise InputError(f"t must lie in the horizon [{reduction.start:g}, {reduction.end:g}]")
        chart, t = SolverChart(reduction, self._encoding()), t.expand(len(x))
        z = chart.forward(x, t)
        found = z.isfinite().all(1)
        z = z.where(found[:, None], 0.0)
        # A state that the chart does not reach has no density.
        volume = chart.log_jacobian(z, t).where(found, math.inf)
        return chart.solvers_time(t), z[:, None], volume

    def _encoding(self) -> Chart:
        if getattr(self.trainer, "datamodule", None):
            return self.data.pilot.encoding
        if self.in_flow:
            raise InputError(
                "this density's encoder is the flow, which a checkpoint does not hold: predict "
                "with the run's data module, or ask its solution"
            )
        return Identity()

    def predict_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> dict[str, Tensor]:
        """`x`, `t` and `pdf`, in the problem's own units, for a batch (x, t)."""
        time, z, log_volume = self.solvers_points(batch)
        frame = self.density.frame
        tau, latent = frame.clock.tau(time), frame.encode(time, z)
        factor = (-log_volume - frame.log_volume(time)).exp()
        fields = self.predicted(tau.to(self.device), latent.to(self.device))
        values = {name: field[:, 0].cpu() * factor for name, field in fields.items()}
        return {"x": batch[0], "t": batch[1], **values}

    def predicted(self, tau: Times, z: SliceStates) -> dict[str, Tensor]:
        """Latent densities (M, P), by their names."""
        return {"pdf": self.density(tau, z).exp()}

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        return batch  # `prepare` has put it there.

    @property
    def planned_steps(self) -> int:
        """The trainer's `max_steps` if it has one, or else `steps`."""
        wanted = self.trainer.max_steps if self.trainer.max_steps > 0 else self.steps
        if self.span is not None:
            wanted = min(self.span[1], wanted if self.trainer.max_steps > 0 else self.span[1])
        epochs = self.trainer.max_epochs or -1
        per_epoch = math.ceil(self.data.steps_per_epoch / self.trainer.accumulate_grad_batches)
        return min(wanted, epochs * per_epoch) if epochs > 0 else wanted

    @property
    def _steps_in_round(self) -> int:
        return self.global_step - (self.span[0] if self.span else 0)

    def progress(self) -> float:
        """From 0 to 1, by steps or by the trainer's `max_time`, whichever is further along."""
        left = self.planned_steps - self.global_step
        done = self._steps_in_round / max(self._steps_in_round + left, 1)
        for timer in self._timers:
            if (seconds := timer.time_remaining()) is not None:
                done = max(done, 1 - seconds / (seconds + timer.time_elapsed()))
        return done

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimiser = self.optimisation.optimiser(self.model)
        for group in optimiser.param_groups:
            group["peak_lr"] = group["lr"]
        callbacks = getattr(self.trainer, "callbacks", [])
        # Ranks must agree on the learning rate, and their clocks do not.
        alone = self.trainer.world_size == 1
        self._timers = [item for item in callbacks if isinstance(item, Timer) and alone]
        self._trained = list(self.model.parameters())
        return optimiser

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        nn.utils.clip_grad_norm_(self._trained, self.optimisation.clip, foreach=True)
        factor = self.optimisation.factor(self._steps_in_round, self.progress())
        for group in optimizer.param_groups:
            group["lr"] = factor * group["peak_lr"]

    def on_train_start(self) -> None:
        strategy, step = self.trainer.strategy, self.global_step
        if not strategy.reduce_boolean_decision(strategy.broadcast(step) == step):
            raise InputError("the ranks start from different checkpoints: they must share a folder")
        # A checkpoint from the last step has nothing left to train.
        self.on_train_batch_end()

    def on_train_batch_end(self, *_: object) -> None:
        # Asking to stop, unlike reaching max_steps, makes Lightning validate the last weights.
        if self.global_step >= self.planned_steps:
            self.trainer.should_stop = True

    def configure_callbacks(self) -> list[Callback]:
        rise = self.optimisation.continuation
        continuation = [ContinuationCallback(rise)] if rise else []
        return [WithoutTF32(), SeedEachStep(), KeepBestWeights(), *continuation]

    def on_save_checkpoint(self, checkpoint: PlainDict) -> None:
        checkpoint[CHECKPOINT_KEY] = {
            "format": FORMAT_VERSION,
            "stage": self.stage,
            "fingerprint": self.fingerprint,
            "terms": self.reduction,
            "in_flow": self.in_flow,
            **self.export(),
        }

    def on_load_checkpoint(self, checkpoint: PlainDict) -> None:
        saved = check_format(checkpoint.get(CHECKPOINT_KEY), "the checkpoint")
        if saved["stage"] != self.stage:
            raise InputError(f"the checkpoint holds the {saved['stage']}, not the {self.stage}")
        self.fingerprint, self.reduction = saved.get("fingerprint"), saved.get("terms")
        self.in_flow = saved.get("in_flow", False)
        self.restore(saved)
