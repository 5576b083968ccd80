"""What a loss and a proposal promise."""

import copy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lightning_fp.contracts.comparisons import (
    BATCH,
    SINGLE,
    made_again,
    require_close,
    require_same,
    require_tensor,
)
from lightning_fp.contracts.contract import Contract, example_pilot, promise, require
from lightning_fp.contracts.models import random_slices
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.problems.densities import Gaussian
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Targets
from lightning_fp.training.losses import DensityLoss
from lightning_fp.training.probes import Probes
from lightning_fp.training.proposals import Proposal
from lightning_fp.training.sampler import Batch

_FLAW = 0.3  # In nats: the errors of a density that a loss must tell from the exact one.
# What a proposal is asked for. They all differ, so that a mixed-up axis shows.
_GROUPS, _SLICES, _SIZE, _STARTS = 3, 5, 7, 11
_ON_THE_PATH = 0.05  # In standard deviations. Paths may be interpolated between coarse steps.
_STEPS = 16  # Runge–Kutta steps, which follow the example's paths to 1e-6.


class DensityLossContract(Contract):
    base = DensityLoss
    uses_problem = False

    @cached_property
    def loss(self) -> Any:
        return copy.deepcopy(self.part)

    @cached_property
    def exact(self) -> tuple[Batch, Tensor, Tensor]:
        """A batch for a unit Gaussian at rest, with log p on its start and on its slices."""
        gaussian = Gaussian([0, 0], [1, 1])
        slices = random_slices(normal((*BATCH, 2), self.generator), self.generator)
        logs = gaussian.log_prob(slices.points.double()).float()
        start = Targets(torch.zeros(1), slices.points[:1], logs[:1], torch.ones_like(logs[:1]))
        batch = Batch(start.singly(), slices, len(slices))
        if not self.loss.probe_slices:
            return batch, logs[0], logs
        rows = torch.arange(self.loss.probe_slices) % len(slices)
        batch.probes = Probes(**vars(slices[rows]), log_drawn=logs[rows])
        return batch, logs[0], torch.cat([logs, logs[rows]])

    def _terms(self, loss: Any, start_error: Tensor | float, residual: Tensor | float) -> Any:
        batch, log_start, log_density = self.exact
        errors = normal(log_density.shape, stream(0, "errors")).float()
        return loss.terms(
            batch, log_start + start_error * errors[0], log_density, residual * errors
        )

    def _total(self, loss: Any, start_error: Tensor | float, residual: Tensor | float) -> Tensor:
        return torch.stack([*self._terms(loss, start_error, residual).values()]).sum()

    @promise("`terms` must give a finite number for each name")
    def shapes(self) -> None:
        terms = self._terms(self.loss, _FLAW, _FLAW)
        require(isinstance(terms, dict) and terms, "it gives no dictionary of terms")
        for name, term in terms.items():
            require_tensor(term, (), name=f"`{name}`")

    @promise("Its gradient must lead to a smaller error at the start and a smaller residual")
    def descent(self) -> None:
        for index, name in enumerate(("the error at the start", "the residual")):
            for size in (_FLAW, -_FLAW):
                flaws = (size * torch.eye(2)[index]).requires_grad_()
                total = self._total(self.loss, *flaws)
                require(total.requires_grad, "it has no gradient")
                (slopes,) = torch.autograd.grad(total, flaws, materialize_grads=True)
                require(slopes[index] * size > 0, f"it does not lower {name}")

    @promise("Its constructor's arguments and its weights must be enough to make it again")
    def saving(self) -> None:
        again = made_again(self.loss, DensityLoss)
        again.log_peak = self.loss.log_peak
        found, due = (self._total(loss, _FLAW, _FLAW) for loss in (again, self.loss))
        require_same(found, due, SINGLE, "the original gives")


class ProposalContract(Contract):
    base = Proposal

    @cached_property
    def pilot(self) -> PilotRun:
        return self.pilot_under()

    def _drawn(self, pilot: PilotRun, seed: int = 0) -> tuple[Tensor, ...]:
        source = self.part.source(pilot, stream(seed, "source"))
        drawn = source(_GROUPS, _SLICES, _SIZE, _STARTS, stream(seed, "draw"))
        return tuple(one.nan_to_num() if self.part.strays else one for one in drawn)

    @promise("Its source must give float64 initial states, times in the horizon and states then")
    def shapes(self) -> None:
        first, time, later = self._drawn(self.pilot)
        problem, slices = self.pilot.problem, _GROUPS * _SLICES
        require_tensor(first, (_GROUPS, _STARTS, problem.dimension), torch.float64, "the first")
        require_tensor(time, (slices,), torch.float64, "the second")
        require_tensor(later, (slices, _SIZE, problem.dimension), torch.float64, "the third")
        require(((time >= 0) & (time <= problem.horizon)).all(), "a time lies outside")

    @promise("Its points must depend on the generators alone, so that a run can resume")
    def repeats(self) -> None:
        drawn, again, other = (self._drawn(self.pilot, seed) for seed in (0, 0, 1))
        require(all(map(torch.equal, drawn, again)), "the same generators gave other points")
        require(not drawn[-1].equal(other[-1]), "other generators gave the same points")

    @promise("With `follows_paths`, a group's states must lie on the paths from its initial states")
    def paths(self) -> None:
        if not self.part.follows_paths:
            return
        # Only without noise does a start say where its path goes.
        pilot = example_pilot(noise=0)
        first, time, later = self._drawn(pilot)
        require((time.view(_GROUPS, -1).diff() >= 0).all(), "a group's times do not rise")
        flow, x = pilot.problem.sde.make_flow(), first[0, :_SIZE]
        step = float(time[_SLICES - 1]) / _STEPS
        for done in range(_STEPS):
            x = flow.carry(x, done * step, (done + 1) * step)
        require_close(later[_SLICES - 1], x, _ON_THE_PATH * x.std(0), "the drift leads to")
