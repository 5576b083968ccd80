"""The combined sampler: fresh random points, and a first-in, first-out pool of the worst ones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import count
from lightning_fp.numerics.randomness import stream
from lightning_fp.plain import PlainDict
from lightning_fp.simulation.slices import Points, Targets
from lightning_fp.training.probes import Probes
from lightning_fp.training.proposals import Proposal

# Points are drawn for many steps at once, since a call to the SDE costs the same for few.
_POINTS_PER_BLOCK = 50_000


@dataclass
class Batch:
    """Fresh points come first in both parts, then the pool's."""

    initial: Targets
    interior: Any
    # How many of the interior slices lie along the paths that leave the first initial points.
    path_slices: int
    probes: Probes | None = None

    def to(self, device: torch.device | str) -> "Batch":
        parts = {name: part for name, part in vars(self).items() if isinstance(part, Points)}
        moved: PlainDict = {name: part.to(device) for name, part in parts.items()}
        return replace(self, **moved)


# Groups, slices in each, points in each slice, initial points in each group → prepared points.
Supply = Callable[[int, int, int, int, torch.Generator], tuple[Targets, Points]]


class Learner(Protocol):
    """What the sampler needs from the module that it feeds."""

    def supply(self, proposal: Proposal, generator: torch.Generator) -> Supply: ...

    def urgency(self, points: Points) -> Tensor | None: ...

    def probe(self, batches: int, size: int, generator: torch.Generator) -> Probes | None: ...


class AdaptivePool:
    """The settings of the pools, one for the initial condition and one for the residual.

    >>> data = lfp.CollocationDataModule(lfp.load_problem("ou_1d"), pool=lfp.AdaptivePool(every=50))

    Args:
        every: Steps between additions.
        candidates: Points that are scored for each addition.
        added: Points added each time. The residual's pool rounds this up to whole slices, taking
            the worst points of the worst slices.
        share: A pool's capacity, as a share of the fresh points in a batch. 0 turns it off.
    """

    def __init__(
        self, every: int = 100, candidates: int = 30_000, added: int = 32, share: float = 0.125
    ) -> None:
        self.every = count(every, "every")
        self.candidates = count(candidates, "candidates", 1, 10**6)
        self.added = count(added, "added", 1, self.candidates)
        if not 0 <= share <= 1:
            raise InputError(f"share must lie between 0 and 1, not {share!r}")
        self.share = share


@dataclass(frozen=True)
class BatchShape:
    slices: int
    points: int
    initial_points: int


class CombinedSampler:
    """The batch of a step depends only on the seed, the step and the pools, so a run can resume."""

    def __init__(
        self,
        learner: Learner,
        proposal: Proposal,
        shape: BatchShape,
        pool: AdaptivePool,
        refresh_every: int,
        key: tuple[int, *tuple[int | str, ...]],
    ) -> None:
        self.learner, self.proposal = learner, proposal
        self.shape, self.pool, self.refresh_every, self.key = shape, pool, refresh_every, key
        self.pools: dict[str, Points] = {}
        # Those for the steps to come, from weights that a resumed run no longer has.
        self.unused_probes: list[Probes] = []
        self._supply: tuple[int, Supply] | None = None

    def _supply_at(self, step: int) -> Supply:
        period = step // self.refresh_every
        if self._supply is None or self._supply[0] != period:
            generator = stream(*self.key, "source", period)
            self._supply = period, self.learner.supply(self.proposal, generator)
        return self._supply[1]

    @torch.no_grad()
    def fresh(self, step: int, batches: int, rank: int = 0) -> list[Batch]:
        shape, generator = self.shape, stream(*self.key, "fresh", rank, step)
        start, interior = self._supply_at(step)(
            batches, shape.slices, shape.points, shape.initial_points, generator
        )
        probes = self.learner.probe(batches, self.shape.points, generator)
        along_paths = self.shape.slices if self.proposal.follows_paths else 0
        return [
            Batch(
                start.part(i, batches).singly(),
                interior.part(i, batches),
                along_paths,
                None if probes is None else probes.part(i, batches),
            )
            for i in range(batches)
        ]

    @torch.no_grad()
    def update_pools(self, step: int) -> None:
        """Every rank scores the same candidates, so that one checkpoint holds the pools of all."""
        pool, shape = self.pool, self.shape
        slices = pool.candidates if shape.points == 1 else shape.slices
        size = max(pool.candidates // slices, shape.points)
        generator = stream(*self.key, "pool", step)
        start, interior = self._supply_at(step)(1, slices, size, max(size, slices), generator)
        if (scores := self.learner.urgency(start)) is not None:
            worst = scores.topk(min(pool.added, scores.shape[1])).indices
            self._add("initial", start.keep(worst).singly(), shape.initial_points)
        if (scores := self.learner.urgency(interior)) is not None:
            scores, columns = scores.topk(shape.points)
            rows = scores.mean(1).topk(min(-(-pool.added // shape.points), slices)).indices
            self._add("interior", interior.keep(columns)[rows], shape.slices)

    def _add(self, name: str, rows: Points, fresh_rows: int) -> None:
        capacity = max(round(self.pool.share * fresh_rows), 1)
        held = [self.pools[name].to(rows.time.device)] if name in self.pools else []
        self.pools[name] = rows.join([*held, rows])[-capacity:]

    def batches(self, first: int, last: int, rank: int = 0) -> Iterator[Batch]:
        """The batches of the steps from `first` up to, but not including, `last`."""
        length = max(min(_POINTS_PER_BLOCK // (self.shape.slices * self.shape.points), 25), 1)
        block: list[Batch] = []
        for step in range(first, last):
            if not block or not step % length:
                block = self.fresh(step - step % length, length, rank)
                for batch, kept in zip(block[step % length :], self.unused_probes, strict=False):
                    batch.probes = kept.to(batch.interior.time.device)
            if self.pool.share and step and not step % self.pool.every:
                self.update_pools(step)
            fresh, *later = block[step % length :][: last - step]
            self.unused_probes = [one.probes for one in later if one.probes is not None]
            parts: PlainDict = {
                name: held.join([getattr(fresh, name), held.to(fresh.initial.time.device)])
                for name, held in self.pools.items()
            }
            yield replace(fresh, **parts)
