"""What the models of the density and of its error promise, with their networks and encoders."""

import copy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lightning_fp.contracts.comparisons import (
    BATCH,
    DOUBLE,
    SINGLE,
    made_again,
    require_gradients,
    require_independent_points,
    require_same,
    require_tensor,
    require_true_slopes,
    shaken,
)
from lightning_fp.contracts.contract import Broken, Contract, promise, require
from lightning_fp.contracts.densities import SAMPLES, require_samples_of_the_values
from lightning_fp.models.density_model import DensityModel, restore
from lightning_fp.models.encoders import Encoder
from lightning_fp.models.error_models import ErrorModel
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.models.networks import Network
from lightning_fp.models.operator import relative_residual
from lightning_fp.numerics.randomness import normal
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Slices, Targets

_STEP = 3e-3  # Of central differences in τ and z: about the cube root of float32's resolution.
_SAME = 1e-5  # The share by which a copy may differ, since float32 sums depend on their order.
_NOISES = 2  # Columns of g, so that a mixed-up axis shows.
# Inputs, and groups of outputs such as a mixture asks for.
_INPUTS, _OUTPUTS = 3, [2, 4, 6]


def _times() -> Tensor:
    """τ (M,), clear of the ends so that differences stay within the horizon."""
    return torch.linspace(0.03, 0.97, BATCH[0], dtype=torch.float64)


def random_slices(z: Tensor, generator: torch.Generator) -> Slices:
    """With coefficients of no particular SDE, so that every term of the operator shows."""
    velocity = normal(z.shape, generator)
    noise = normal((*z.shape, _NOISES), generator) / 2
    return Slices(_times(), z, velocity, noise, normal(BATCH, generator)).to(torch.float32)


def _require_true_residual(model: DensityModel, slices: Slices) -> None:
    due = relative_residual(model, slices, model.difference_step)
    for found, true in zip(model.residual(slices), due, strict=True):
        require_same(found, true, SINGLE, "autograd of `forward` gives")


class DensityModelContract(Contract):
    base = DensityModel

    @cached_property
    def pilot(self) -> PilotRun:
        return self.pilot_under(self.part.encoder)

    @cached_property
    def model(self) -> Any:
        model = copy.deepcopy(self.part)
        if model.is_built:
            change = model.change_in(self.pilot, None)
            require(not change, f"it was built for another problem: {change}")
            return model.cpu().float().requires_grad_()
        model.initialise(self.pilot)
        return shaken(model)

    @cached_property
    def slices(self) -> Slices:
        frame = self.model.frame
        time = frame.clock.time(_times())
        x = self.pilot.frame.decode(time, normal((*BATCH, self.model.dimension), self.generator))
        return random_slices(frame.encode(time, x), self.generator)

    @property
    def inputs(self) -> tuple[Tensor, Tensor]:
        return self.slices.time.clone(), self.slices.points.clone()

    @promise("`forward` must give a log density (M, P) in float32 and in float64")
    def shapes(self) -> None:
        tau, z = self.inputs
        single = self.model(tau, z)
        require_tensor(single, BATCH, torch.float32)
        require_same(self.model(tau.double(), z.double()), single, SINGLE, "float32 gives")

    @promise("A point's value must depend on that point and its time alone")
    def independence(self) -> None:
        tau, z = self.inputs
        require_independent_points(lambda z, tau: self.model(tau, z), z, tau, 10 * _SAME)

    @promise("`forward` must be differentiable in τ and in z")
    def slopes(self) -> None:
        tau, z = self.inputs
        require_true_slopes(lambda z: self.model(tau, z), z, _STEP, torch.float32)
        # Each point in a slice of its own, so that it has a time of its own.
        alone = self.slices.singly()
        times = alone.time[:, None, None]
        require_true_slopes(
            lambda tau: self.model(tau.flatten(), alone.points), times, _STEP, torch.float32
        )

    @promise("A gradient must reach every weight")
    def gradients(self) -> None:
        if not self.model.untrainable:
            outputs = self.model.start_and_residual(self.inputs[1][0], self.slices)
            require_gradients(torch.cat([one.flatten() for one in outputs]).square(), self.model)

    @promise("`residual` must give log p̂ and D[p̂]/p̂")
    def residual(self) -> None:
        try:
            _require_true_residual(self.model, self.slices)
        except Broken as in_float32:
            # Differences in time lose digits, and that is no mistake if float64 mends it.
            try:
                precise = copy.deepcopy(self.model).double()
                _require_true_residual(precise, self.slices.to(torch.float64))
            except RuntimeError:
                raise in_float32 from None

    @promise("`score` must give ∇log p̂")
    def score(self) -> None:
        due = DensityModel.score(self.model, *self.inputs)
        require_same(self.model.score(*self.inputs), due, SINGLE, "autograd of `forward` gives")

    @promise("`start_and_residual` and `at_one_time` must agree with the methods that they join")
    def shortcuts(self) -> None:
        model = self.model
        tau, z = self.inputs
        due = DensityModel.start_and_residual(model, z[0], self.slices)
        for found, true in zip(model.start_and_residual(z[0], self.slices), due, strict=True):
            require_same(found, true, SINGLE, "those give")
        now, first = model.at_one_time(tau[:1]), self.slices[:1]
        require_same(now.score(z[:1]), model.score(tau[:1], z[:1]), SINGLE, "`score` gives")
        require_same(now.residual(first)[1], model.residual(first)[1], SINGLE, "`residual` gives")

    @promise("`error_features` must give `feature_count` features for each point, and log p̂")
    def features(self) -> None:
        features, log_density = self.model.error_features(*self.inputs)
        require_tensor(features, (*BATCH, self.model.feature_count))
        require_same(log_density, self.model(*self.inputs), SINGLE, "`forward` gives")

    @promise("Its constructor's arguments and its weights must be enough to make it again")
    def saving(self) -> None:
        again = restore(self.model.export())
        require_same(again(*self.inputs), self.model(*self.inputs), _SAME, "the original gives")

    @promise("The density that it serves must have a mass of 1 and samples of its own values")
    def samples(self) -> None:
        if not (self.overrides("served") and self.model.has_samples):
            return
        with torch.no_grad():
            served = copy.deepcopy(self.model).served(self.pilot, 0)
            time = served.frame.clock.time(_times()[-1:])
            snapshot = served.snapshot(float(time))
            x = snapshot.draw(SAMPLES, self.generator)
            due = served.log_density(time, x[None, : BATCH[1]])[0]
            require_same(snapshot.log_prob(x[: BATCH[1]]), due, SINGLE, "`forward` gives")
            require_samples_of_the_values(snapshot, x)


class ErrorModelContract(Contract):
    base = ErrorModel

    @cached_property
    def density(self) -> MixtureDensity:
        density = MixtureDensity(2)
        density.initialise(self.pilot_under())
        return shaken(density).requires_grad_(False)

    @cached_property
    def model(self) -> Any:
        model = copy.deepcopy(self.part)
        model.build(self.density)
        return shaken(model)

    @cached_property
    def slices(self) -> Slices:
        z = normal((*BATCH, self.density.dimension), self.generator)
        return random_slices(z, self.generator)

    def _error(self, z: Tensor, tau: Tensor) -> Tensor:
        return self.model(self.density, tau, z)

    @promise("`forward` must give an error (M, P) that depends on each point and its time alone")
    def shapes(self) -> None:
        require_tensor(self._error(self.slices.points, self.slices.time), BATCH, torch.float32)
        require_independent_points(self._error, self.slices.points, self.slices.time, SINGLE)

    @promise("`forward` must be differentiable in z, for the search of its largest value")
    def slopes(self) -> None:
        tau, z = self.slices.time, self.slices.points
        require_true_slopes(lambda z: self._error(z, tau), z, _STEP, torch.float32)

    @promise("`losses` and `size` must take what `prepare` gives, and train every weight")
    def losses(self) -> None:
        zero, z = torch.zeros(1), self.slices.points[:1]
        log_start = self.density(zero, z) + z[..., 0].sin() / 10
        start = Targets(zero, z, log_start, torch.ones_like(log_start))
        with torch.no_grad():
            first, later = self.model.prepare(self.density, start, self.slices)
        require(self.model.size(later) > 0, "`size` is not positive")
        losses = [self.model.losses(points) for points in (first, later)]
        for points, loss in zip((first, later), losses, strict=True):
            require_tensor(loss, points.points.shape[:2], name="a loss")
        require_gradients(torch.cat([loss.flatten() for loss in losses]), self.model)

    @promise("Its constructor's arguments and its weights must be enough to make it again")
    def saving(self) -> None:
        tau, z = self.slices.time, self.slices.points
        again = made_again(self.model, ErrorModel, lambda model: model.build(self.density))
        require_same(again(self.density, tau, z), self._error(z, tau), _SAME, "the original gives")


class NetworkContract(Contract):
    base = Network
    uses_problem = False

    @staticmethod
    def _build(network: Network) -> None:
        network.build(_INPUTS, list(_OUTPUTS))

    @cached_property
    def network(self) -> Any:
        self._build(network := copy.deepcopy(self.part))
        return shaken(network)

    @cached_property
    def x(self) -> Tensor:
        return normal((*BATCH, _INPUTS), self.generator).float()

    @promise("It must map (..., inputs) to (..., the sum of `outputs`), each point by itself")
    def shapes(self) -> None:
        require_tensor(self.network(self.x), (*BATCH, sum(_OUTPUTS)), torch.float32)
        require_tensor(self.network(self.x[0]), (BATCH[1], sum(_OUTPUTS)), torch.float32)
        require_independent_points(lambda x, _: self.network(x), self.x, self.x[..., 0], SINGLE)

    @promise("It must be differentiable in its inputs")
    def slopes(self) -> None:
        require_true_slopes(self.network, self.x, _STEP, torch.float32)

    @promise("A gradient must reach every weight")
    def gradients(self) -> None:
        require_gradients(self.network(self.x).square(), self.network)

    @promise("Its constructor's arguments and its weights must be enough to make it again")
    def saving(self) -> None:
        again = made_again(self.network, Network, self._build)
        require_same(again(self.x), self.network(self.x), _SAME, "the original gives")


class EncoderContract(Contract):
    base = Encoder

    @cached_property
    def pilot(self) -> PilotRun:
        return self.pilot_under(self.part)

    @cached_property
    def frame(self) -> Frame:
        frame = self.part.frame(self.pilot)
        require(isinstance(frame, Frame), f"it gives a {type(frame).__name__}")
        return frame

    @promise("`frame` must give an invertible float64 frame over the problem's horizon")
    def shapes(self) -> None:
        problem, clock = self.pilot.problem, self.frame.clock
        require(clock.horizon == problem.horizon, f"its clock ends at {clock.horizon:g}")
        centre, scale = self.frame.at(clock.time(_times()))
        require_tensor(centre, (BATCH[0], problem.dimension), torch.float64, "its centre")
        signs = scale.slogdet().sign
        require(signs[0] and (signs == signs[0]).all(), "its scale is singular at some time")

    @promise("Its constructor's arguments and the problem must be enough to make the frame again")
    def saving(self) -> None:
        again = made_again(self.part, Encoder).frame(self.pilot)
        require_same(again.pieces, self.frame.pieces, DOUBLE, "the original gives")
