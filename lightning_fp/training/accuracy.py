"""Callbacks that decide when each stage has trained enough.

The first rank decides, and shares that. Decisions rest on paths and points of their own, so the
bounds that are computed afterwards keep their confidence.
"""

import math
import time
from dataclasses import asdict, dataclass
from typing import cast

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from lightning_fp.bounds.sup_norm import bound_from_maxima
from lightning_fp.bounds.total_variation import Forecast, forecast, left_for_training, paths_for
from lightning_fp.errors import InputError, TrainingError
from lightning_fp.inputs.arguments import count, fraction, positive
from lightning_fp.models.anchored import AnchoredMixture
from lightning_fp.models.density_model import restore
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.moved import from_file, to_file
from lightning_fp.numerics.randomness import stream
from lightning_fp.plain import PlainDict
from lightning_fp.runtime.deadline import OutOfTime, time_limit
from lightning_fp.runtime.progress import long_work, showing_progress
from lightning_fp.solution.findings import Convergence
from lightning_fp.tensors import Vector
from lightning_fp.training.best_weights import KeepBestWeights
from lightning_fp.training.density_pinn import DensityPINN
from lightning_fp.training.error_pinn import ErrorPINN
from lightning_fp.training.marching import March, suits_marching
from lightning_fp.training.refinement import baseline_error, grown, is_linear, linearised_model

# For one, two and more dimensions. Beyond these, components cost more than they gain.
_MOST_COMPONENTS, _GROWTH = (32, 72, 128), 1.5
# In steps. A shorter round would cost less than finding its ε.
_SHORTEST_ROUND, _LONGEST_FIRST_ROUND = 100, 800
# ε falls about as the steps to this power. A round is between these multiples of all before it.
_POWER, _LEAST_FACTOR, _MOST_FACTOR = 0.8, 0.5, 3.0
# Under this ε the linearised Gaussian is a better start than groups of particles are.
_GOOD_START, _FULL_RATE_ABOVE = 0.05, 0.03
# An error that is not worth comparing with another.
_NEGLIGIBLE = 2e-4
# The shares of `max_time` by which each stage is to end.
_DENSITY_SHARE, _ERROR_SHARE = 0.65, 0.85
# So many rounds in a row that gain less than a tenth end the training.
_STALLED = 3
# From this ε after a whole round, the usual steps would end near 10 %, which is of little use.
_HOPELESS = 0.3
# Budgets of a march: its parameters at first, which take about 0.1 s for a window, and at most.
_MARCHED_PARAMETERS, _MOST_PARAMETERS = 1150, 4000
# Above this ε a march is followed by rounds, until one ends so many times above it.
_GOOD_MARCH, _OUT_OF_REACH = 0.1, 2.0


@dataclass(frozen=True)
class _Decision:
    """The exported model to go on with, and the round's steps, or else why training ends."""

    model: PlainDict
    steps: int = 0
    ending: str | None = None


class AccuracyCallback(Callback):
    """Trains a `DensityPINN` in rounds until ε(t) meets a target, and adds components between them.

    It tries the linearised Gaussian first, and always ends with the best model that it has seen.
    Give `TVBoundCallback` the same accuracy.

    >>> trainer = Trainer(callbacks=[lfp.AccuracyCallback(0.001, max_time=300)], max_epochs=-1)

    Args:
        accuracy: The target for ε(t), as a fraction.
        max_time: The seconds for the whole run, of which this stage takes up to two thirds.
        max_steps: The most steps for all rounds together.
        marching: Whether to fit window by window before any round. None does so under strong noise.
    """

    def __init__(
        self,
        accuracy: float = 0.002,
        max_time: float | None = None,
        max_steps: int | None = None,
        marching: bool | None = False,
    ) -> None:
        self.accuracy = fraction(accuracy, "accuracy")
        self.max_time = max_time and positive(max_time, "max_time")
        self.max_steps = None if max_steps is None else count(max_steps, "steps")
        self.marching = marching
        paths_for(self.accuracy)
        # As in `Convergence`.
        self.rounds: list[list[float]] = []
        self.best: PlainDict | None = None
        self.span: tuple[int, int] | None = None
        self.ending: str | None = None
        # For the best model's ε(t).
        self.paths = 0
        # The error of a linearised Gaussian that no model here can be.
        self.baseline = 1.0
        self._seconds_per_step = 0.0

    def state_dict(self) -> PlainDict:
        names = "rounds", "best", "span", "ending", "paths", "baseline"
        # Once training has ended, the best model is the module's own.
        saved = {name: getattr(self, name) for name in names}
        return to_file(saved | {"best": None} if self.ending else saved)

    def load_state_dict(self, state_dict: PlainDict) -> None:
        vars(self).update(from_file(state_dict))

    def setup(self, trainer: Trainer, pl_module: DensityPINN, stage: str) -> None:
        model = pl_module.model
        if stage == "fit" and isinstance(model, AnchoredMixture) and not model.is_built:
            # The first round replaces it, so anchors would be placed in vain.
            model.frame = model.encoder.frame(pl_module.data.pilot)
            model.build()

    def on_fit_start(self, trainer: Trainer, pl_module: DensityPINN) -> None:
        if pl_module.stage != "density" or not isinstance(pl_module.model, MixtureDensity):
            raise InputError("AccuracyCallback needs a DensityPINN with a MixtureDensity")
        self._wanted = left_for_training(self.accuracy, pl_module.data.pilot)
        if self.span is None:
            self._advance(trainer, pl_module)
        self._show(pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: DensityPINN) -> None:
        self._began = time.monotonic(), trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, pl_module: DensityPINN, *_: object) -> None:
        assert self.span is not None
        done = trainer.global_step - self._began[1]
        self._seconds_per_step = (time.monotonic() - self._began[0]) / max(done, 1)
        if self.ending is None and trainer.global_step >= self.span[1]:
            self._advance(trainer, pl_module)
        elif self.max_time and not trainer.global_step % 10:
            # A round that will not fit is cut, which also lowers its learning rate in time.
            affordable = max(self._affordable(pl_module), 1) if done >= 10 else math.inf
            end = int(min(self.span[1], trainer.global_step + affordable))
            self.span = trainer.strategy.broadcast((self.span[0], end))
        self._show(pl_module)

    def _show(self, module: DensityPINN) -> None:
        module.span = self.span
        target = self.accuracy + module.data.pilot.reduction.inherited
        module.findings.convergence = Convergence(target, self.rounds, self.ending, self.paths)

    def _advance(self, trainer: Trainer, module: DensityPINN) -> None:
        step, decision = trainer.global_step, None
        if trainer.is_global_zero:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(
                    stream(module.data.seed, "round", step).initial_seed()
                )
                decision = asdict(self._first(module) if self.span is None else self._next(module))
        known = decision, self.rounds, self.paths
        shared, self.rounds, self.paths = trainer.strategy.broadcast(known)
        assert shared is not None
        self.span, self.ending = (step, step + shared["steps"]), shared["ending"]
        _replace_model(trainer, module, restore(shared["model"]))
        # The full rate would shake a model that is already close, further than a round can mend.
        share = min(self.rounds[-1][3] / _FULL_RATE_ABOVE, 1.0) ** 0.65 if self.rounds else 1.0
        for group in trainer.optimizers[0].param_groups:
            group["peak_lr"] *= share

    def _judged(self, module: DensityPINN, model: MixtureDensity) -> Forecast:
        data, step = module.data, module.global_step
        model = restore(model.export())
        found = forecast(model, data.pilot, self._wanted, stream(data.seed, "monitor", step))
        # One that meets the target comes before any that does not.
        ranks = [(row[2] > self._wanted, row[3]) for row in self.rounds]
        if (found.value > self._wanted, found.limit) < min(ranks, default=(True, math.inf)):
            self.best, self.paths = model.export(), found.paths
        self.rounds.append([step, model.components, found.value, found.limit])
        return found

    def _is_met(self) -> bool:
        return any(
            value <= self._wanted and limit <= self.baseline for *_, value, limit in self.rounds
        )

    def _first(self, module: DensityPINN) -> _Decision:
        pilot, model = module.data.pilot, cast(MixtureDensity, module.model)
        suited = isinstance(model, AnchoredMixture) and suits_marching(pilot)
        marches = suited if self.marching is None else self.marching
        # Under strong noise only a linear SDE keeps a Gaussian, and following one takes long.
        linear = linearised_model(pilot, model) if not marches or is_linear(pilot) else None
        found = linear and self._judged(module, linear)
        value, limit = (found.value, found.limit) if found else (1.0, 1.0)
        if linear is not None and _NEGLIGIBLE < limit < self._wanted:
            self.baseline = baseline_error(pilot, stream(module.data.seed, "rival"))
        if linear is not None and self._is_met():
            return _Decision(linear.export(), ending="met")
        if marches and (ending := self._march(module)):
            assert self.best is not None
            return _Decision(self.best, ending=ending)
        # How many times the error must fall, in powers of two.
        distance = max(math.log2(value / self._wanted), 1.0)
        steps = min(max(int(14 * distance**2), _SHORTEST_ROUND), _LONGEST_FIRST_ROUND)
        steps = min(steps, self.max_steps or steps)
        if isinstance(model, AnchoredMixture):
            wanted = 2 ** (2 + distance / 2) / (3 if model.dimension == 1 else 1)
            size = min(max(4 * round(wanted / 4), 4), model.components)
            if linear is not None and value < _GOOD_START:
                generator = stream(module.data.seed, "growth", 0)
                model = grown(linear, pilot, max(size, 2 * linear.components), generator)
            else:
                model = AnchoredMixture(size, model.encoder, model.network)
                model.initialise(pilot)
        return _Decision(model.export(), steps)

    def _march(self, module: DensityPINN) -> str | None:
        """Why training ends, unless rounds are worth trying. More time buys more components."""
        pilot, parameters, least = module.data.pilot, _MARCHED_PARAMETERS, 1.0
        end = pilot.began + _DENSITY_SHARE * (self.max_time or math.inf)
        shown = showing_progress(module.trainer.progress_bar_callback is not None)
        with shown, long_work("Fitting the density, window by window") as show:
            while True:
                began = time.monotonic()
                try:
                    with time_limit(end - began):
                        march = March(pilot, self._wanted, parameters, module.data.seed)
                        model = march.run(cast(MixtureDensity, module.model), show)
                except (TrainingError, OutOfTime):
                    break
                least, before = min(self._judged(module, model).limit, least), least
                if self._is_met():
                    return "met"
                parameters = int(_GROWTH * parameters)
                cost = _GROWTH**3 * (time.monotonic() - began)
                gains = march.is_limited and least < 0.9 * before and parameters < _MOST_PARAMETERS
                if not (self.max_time and gains and time.monotonic() + cost < end):
                    break
        return "components" if least < _GOOD_MARCH else None

    def _affordable(self, module: DensityPINN) -> float:
        steps = (self.max_steps or math.inf) - module.global_step
        if not self.max_time:
            return steps
        left = module.data.pilot.began + _DENSITY_SHARE * self.max_time - time.monotonic()
        return min(steps, left / max(self._seconds_per_step, 1e-9))

    def _next(self, module: DensityPINN) -> _Decision:
        model, step = cast(MixtureDensity, module.model), module.global_step
        value, values = self._judged(module, model).value, [row[3] for row in self.rounds]
        assert self.best is not None
        # Once only the baseline is left to beat, training must show that it gets anywhere.
        futile = any(row[2] <= self._wanted for row in self.rounds) and values[-1] > min(values)
        if self._is_met() or futile:
            return _Decision(self.best, ending="met")
        if restore(self.best).is_marched and values[-1] > _OUT_OF_REACH * min(values):
            return _Decision(self.best, ending="components")
        if len(values) > _STALLED + 1 and min(values[-_STALLED:]) > 0.9 * min(values[:-_STALLED]):
            return _Decision(self.best, ending="stalled")
        # A time that was given is always used.
        if min(values) > _HOPELESS and not self.max_time and step < (self.max_steps or 0):
            return _Decision(self.best, ending="hopeless")
        if min(values) < module.data.pilot.stepping.oscillation / 2 > self._wanted:
            # What is left is mostly fast oscillation, which no training follows.
            return _Decision(self.best, ending="stalled")
        factor = (1.15 * value / self._wanted) ** (1 / _POWER) - 1
        steps = max(step * min(max(factor, _LEAST_FACTOR), _MOST_FACTOR), _SHORTEST_ROUND)
        if (left := self._affordable(module)) < max(step / 4, 20):
            spent = self.max_steps is not None and self.max_steps - step <= left
            return _Decision(self.best, ending="steps" if spent else "time")
        # What would be left could not make a round of its own.
        steps = left if left < 1.6 * steps else steps
        most = _MOST_COMPONENTS[min(model.dimension, 3) - 1]
        total = max(min(math.ceil(_GROWTH * model.components), most), model.components)
        if total > model.components:
            model = grown(model, module.data.pilot, total, stream(module.data.seed, "growth", step))
        return _Decision(model.export(), int(steps))


def _replace_model(trainer: Trainer, module: DensityPINN, model: MixtureDensity) -> None:
    """New weights need a new optimiser, and under DDP a new wrapper."""
    module.model, strategy = model.to(module.device), trainer.strategy
    if isinstance(strategy, DDPStrategy):
        strategy.model = module
        strategy.configure_ddp()
    strategy.setup_optimizers(trainer)
    for keeper in getattr(trainer, "callbacks", []):
        if isinstance(keeper, KeepBestWeights):
            keeper.start_again(module)


class SettledBoundCallback(Callback):
    """Ends an `ErrorPINN`'s training once B(t) has stopped rising, after lowering its rate.

    >>> trainer = Trainer(callbacks=[lfp.SettledBoundCallback(max_time=60)], max_epochs=-1)

    Args:
        max_time: The seconds for the whole run.
    """

    _EVERY, _RISE, _COOLING = 50, 1.15, 1.5
    # Under noise the network learns from signed particles, which takes longer.
    _FIRST, _FIRST_UNDER_NOISE = 200, 400
    # A density that has trained for longer has a finer error.
    _SHARE_OF_DENSITY = 0.25

    def __init__(self, max_time: float | None = None) -> None:
        self.max_time = max_time and positive(max_time, "max_time")
        self.bounds: list[Tensor] = []
        self.end: int | None = None

    def state_dict(self) -> PlainDict:
        return {"bounds": self.bounds, "end": self.end}

    def load_state_dict(self, state_dict: PlainDict) -> None:
        vars(self).update(state_dict)

    def on_fit_start(self, trainer: Trainer, pl_module: ErrorPINN) -> None:
        if pl_module.stage != "error":
            raise InputError("SettledBoundCallback needs an ErrorPINN")
        pl_module.span = (0, self.end) if self.end else None

    @torch.no_grad()
    def _rough_bound(self, module: ErrorPINN) -> Vector:
        density, tau = module.density, torch.linspace(0, 1, 9, dtype=torch.float64)
        z = density.spread_points(tau, 1024, stream(module.data.seed, "settling"))[0]
        tau, z = tau.to(module.device), z.to(module.device, torch.float32)
        maxima = module.model(density, tau, z).abs().amax(1), density(tau, z).exp().amax(1)
        return bound_from_maxima(*maxima).cpu()

    def on_train_batch_end(self, trainer: Trainer, pl_module: ErrorPINN, *_: object) -> None:
        step = trainer.global_step
        if self.end is not None or step % self._EVERY or len(self.bounds) >= step // self._EVERY:
            return
        self.bounds.append(bound := self._rough_bound(pl_module))
        earlier = torch.stack(self.bounds[: max(2 * len(self.bounds) // 3, 1)]).amax(0)
        faint = pl_module.data.pilot.stepping.noise_is_faint
        first = max(
            self._FIRST if faint else self._FIRST_UNDER_NOISE,
            self._SHARE_OF_DENSITY * pl_module.findings.steps("density"),
        )
        if pl_module.data.pilot.is_at_rest and not pl_module.findings.steps("density"):
            # An untrained start that stands still has no error for the network to learn.
            first = self._EVERY
        elif pl_module.density.is_marched:
            # An envelope is smooth, and its targets are at hand.
            first = 2 * self._EVERY
        settled = step >= first and bool((bound < self._RISE * earlier).all())
        elapsed = time.monotonic() - pl_module.data.pilot.began
        late = elapsed > _ERROR_SHARE * (self.max_time or math.inf)
        if trainer.strategy.broadcast(settled or (late and step >= self._FIRST)):
            self.end = min(int(self._COOLING * step), pl_module.steps)
            pl_module.span = 0, self.end
