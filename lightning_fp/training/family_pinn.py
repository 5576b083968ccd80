"""Trains the density of a family, with the module, the data and the callbacks of any density."""

import math
from typing import cast

import torch
from lightning.pytorch import Callback
from torch import Tensor, nn

from lightning_fp.bounds.transition_errors import member_errors
from lightning_fp.errors import InputError
from lightning_fp.families.family_solution import FamilyFindings, FamilySolution
from lightning_fp.families.verdict import family_verdict
from lightning_fp.models.family_density import FamilyDensity, MemberSlices
from lightning_fp.plain import PlainDict
from lightning_fp.problems.family import Family
from lightning_fp.simulation.member_frames import Linearisation
from lightning_fp.simulation.slices import Points, Targets
from lightning_fp.tensors import Matrix
from lightning_fp.training.best_weights import KeepBestWeights
from lightning_fp.training.density_pinn import DensityPINN
from lightning_fp.training.hardware import WithoutTF32, check_hardware
from lightning_fp.training.member_bank import check_dynamics, draw_bank
from lightning_fp.training.optimisation import Optimisation
from lightning_fp.training.parts import as_part, notes_given
from lightning_fp.training.pinn import PINN
from lightning_fp.training.proposals import Proposal
from lightning_fp.training.sampler import AdaptivePool, Batch, Supply
from lightning_fp.training.seeding import SeedEachStep

# A member has few paths, since a new member teaches the network more than a further path does.
USUAL_DATA = {"slices": 384, "points": 8, "initial_points": 1, "pool": AdaptivePool(share=0)}
_BANK_MEMBERS = 6144  # A budget: each slice is used about eight times before the next bank.
_DELTA = 0.03  # Where the residual's loss turns from square to linear.
# The paths' likelihood moves mass that the residual cannot see. Its weight falls between these over
# this share of the steps, since its noise would then limit the accuracy.
_FIRST_WEIGHT, _LAST_WEIGHT, _FALLING = 10.0, 0.3, 0.2
# Measured: an untrained density that is this far off needs so many steps, growing as this power.
_USUAL_ERROR, _USUAL_STEPS, _POWER = 0.025, 4000, 0.6
_USUAL_FRAME_STEPS = 4  # Those of the family that they were measured on.
# Budgets of steps: at least, at most in one dimension, and at most in more.
_FEWEST_STEPS, _MOST_STEPS = 1000, (5000, 13_000)
# Budgets: members and samples of each, to choose the steps and for the findings.
_BRIEF_CHECK, _WHOLE_CHECK = (64, 8), (256, 16)


class FamilyPINN(DensityPINN):
    """A `DensityPINN` for a `Family`: one network gives the mixture of every member.

    >>> family = lfp.Family(lfp.Lorenz96(), {"forcing": (4, 8)}, lfp.Box([0] * 4, [1] * 4), 0.1)
    >>> density = lfp.FamilyPINN(components=4, steps=5)
    >>> Trainer(barebones=True).fit(density, lfp.CollocationDataModule(family))
    >>> density.solution().sample(3, 0.1, start=[0.5] * 4, forcing=6).shape
    (3, 4)

    Args:
        components: Of each member's mixture.
        width: Of the network's layers.
        depth: The number of those.
        optimisation: SOAP at a learning rate of 0.004 by default.
        steps: How long to train. By default the linearised Gaussian's error decides.
    """

    model: FamilyDensity  # type: ignore[assignment]

    @notes_given
    def __init__(
        self,
        components: int = 12,
        width: int = 96,
        depth: int = 3,
        optimisation: Optimisation | None = None,
        steps: int | None = None,
    ) -> None:
        usual = Optimisation("soap", 4e-3, warmup_steps=50)
        PINN.__init__(
            self, 1 if steps is None else steps, as_part(optimisation, Optimisation, usual)
        )
        self.model = FamilyDensity(components, width, depth)
        self.target = self.fitter = self._resumed = None
        # Steps are this many times the usual ones, where they are not given.
        self.effort = 1.0
        self._given_steps = steps
        self.note_arguments()

    def arguments(self) -> PlainDict:
        sizes = {name: getattr(self.model, name) for name in ("components", "width", "depth")}
        return sizes | {"optimisation": self.optimisation, "steps": self._given_steps}

    @property
    def family(self) -> Family:
        if not isinstance(family := self.data.subject, Family):
            raise InputError("a FamilyPINN needs a data module with a Family")
        return family

    @property
    def is_left_to_itself(self) -> bool:
        return False

    def setup(self, stage: str) -> None:
        check_hardware(self.trainer)
        family = self.family
        self.data.follow(USUAL_DATA)
        if not self.model.is_built:
            linearisation = Linearisation.suited_to(family.scope, family.dynamics)
            self.model.build(linearisation)
            check_dynamics(self.model)
            if self._given_steps is None:
                self.steps = self.trainer.strategy.broadcast(self._usual_steps())
        self._require_same_family()

    def _usual_steps(self) -> int:
        error = float(member_errors(self.model, *_BRIEF_CHECK, seed=0).errors.mean())
        most = _MOST_STEPS[min(self.model.scope.dimension, 2) - 1]
        # A frame of many steps shows a mean that winds through the box, which is harder to learn.
        winding = max(self.model.linearisation.steps / _USUAL_FRAME_STEPS, 1)
        steps = _USUAL_STEPS * (winding * error / _USUAL_ERROR) ** _POWER
        steps = min(max(steps, _FEWEST_STEPS), most)
        return math.ceil(self.effort * steps)

    def _require_same_family(self) -> None:
        own, family = self.model.linearisation, self.family
        x, rows = own.scope.split(own.scope.draw(64, torch.Generator().manual_seed(0)))
        is_same = own.scope == family.scope and all(
            torch.allclose(
                *(getattr(one, part)(x, rows) for one in (own.dynamics, family.dynamics))
            )
            for part in ("drift", "diffusion")
        )
        if not is_same:
            raise InputError(
                "the density was trained for another family than this one. Undo the change, or "
                "start a new run"
            )

    def trained_beside(self) -> list[nn.Module]:
        return []

    def supply(self, proposal: Proposal, generator: torch.Generator) -> Supply:
        points = self.data.shape.points
        bank = draw_bank(self.model, _BANK_MEMBERS, points, generator).to(self.device)

        def draw(
            groups: int, times: int, size: int, starts: int, generator: torch.Generator
        ) -> tuple[Targets, Points]:
            rows = torch.randint(len(bank), (groups * times * size // points,), generator=generator)
            # The start is exact, so there is nothing to learn there.
            nothing = torch.zeros(groups, 1, device=self.device)
            first = Targets(nothing[:, 0], nothing[..., None], nothing, nothing)
            return first, bank[rows.to(self.device)]

        return draw

    def loss_terms(self, batch: Batch) -> dict[str, Tensor]:
        slices: MemberSlices = batch.interior
        log_density, residual = self.model.residual(slices)
        # Validation must weigh all weights alike.
        early = max(1 - self.progress() / _FALLING, 0) if torch.is_grad_enabled() else 0
        weight = _LAST_WEIGHT + early * (_FIRST_WEIGHT - _LAST_WEIGHT)
        gaussian = -(slices.points.square() + math.log(2 * math.pi)).sum(-1) / 2
        # The paths' first steps are rough beside the density's own width.
        gain = (log_density - gaussian.clamp_min(-50)) * slices.time[:, None]
        sizes = residual.hypot(residual.new_full((), _DELTA)) - _DELTA
        return {"residual": sizes.mean(), "likelihood": -weight * gain.mean()}

    def urgency(self, points: Points) -> Matrix | None:  # type: ignore[override]
        if isinstance(points, Targets):
            return None
        return self.model.residual(cast(MemberSlices, points))[1].abs()

    def probe(self, batches: int, size: int, generator: torch.Generator) -> None:
        """Each member's mixture has the mass 1, and its paths' likelihood finds any leak."""

    def configure_callbacks(self) -> list[Callback]:
        return [WithoutTF32(), SeedEachStep(), KeepBestWeights()]

    def on_fit_end(self) -> None:
        concludes = self._given_steps is None and not self._trainer_has_limit
        if (
            concludes if self.concludes is None else self.concludes
        ) and self.trainer.is_global_zero:
            print(*family_verdict(self.checked_solution()), sep="\n")

    def solution(self) -> FamilySolution:
        """With a copy of the density."""
        density = FamilyDensity.restored(self.model.export()).requires_grad_(False).eval()
        findings = FamilyFindings(self.findings.losses.get(self.stage, []))
        has_data = getattr(self._trainer, "datamodule", None)
        return FamilySolution(density, findings, self.family if has_data else None)

    def checked_solution(self) -> FamilySolution:
        """`solution`, with its error all over the box, and a bound where that is largest."""
        solution = self.solution()
        found = member_errors(solution.density, *_WHOLE_CHECK, seed=self.data.seed)
        solution.findings.members, solution.findings.errors = found
        return solution.with_worst_member_bounded()

    def export(self) -> PlainDict:
        return {"family": self.model.export(), "steps": self.steps}

    def restore(self, saved: PlainDict) -> None:
        if "family" not in saved:
            raise InputError("the checkpoint is of one problem, and of no family")
        self.model = FamilyDensity.restored(saved["family"])
        if self._given_steps is None:
            self.steps = saved["steps"]
        if getattr(self._trainer, "datamodule", None):
            self._require_same_family()
