"""What an event promises. Everything is compared with `contains`."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lightning_fp.contracts.charts import spread_of
from lightning_fp.contracts.comparisons import require_tensor
from lightning_fp.contracts.contract import Contract, promise, require
from lightning_fp.events.convex import ConvexEvent
from lightning_fp.events.event import Event
from lightning_fp.numerics.randomness import normal, uniform

_POINTS = 100, 400  # A budget. The first number is also that of the cells of each size.
# In standard deviations: the points' distances from the centre span these, in equal ratios.
_NEAREST, _FURTHEST = 0.1, 30.0
_CELL_SIZES = 0.03, 0.3, 1.0  # In standard deviations.
_STANDARD_ERRORS = 5.0  # A sound event fails by chance less than once in a million.


def _first(x: Tensor, wrong: Tensor) -> str:
    return f"[{', '.join(f'{value:.6g}' for value in x[wrong][0].tolist())}]" if wrong.any() else ""


class EventContract(Contract):
    base = Event
    example = "states about the origin"

    def _dimension(self) -> int:
        return self.part._dimension or len(self.part.coordinates or ()) or self.problem.dimension

    def _whereabouts(self) -> tuple[Tensor, Tensor]:
        """The centre and the standard deviations of the points, in the event's coordinates."""
        if self.given_problem is None:
            return torch.zeros(self._dimension()).double(), torch.ones(self._dimension()).double()
        chosen = self.part.coordinates_in(self.problem.dimension)
        start = self.problem.initial.draw(_POINTS[1], self.generator)[:, chosen]
        return start.mean(0), spread_of(start)

    @cached_property
    def whereabouts(self) -> tuple[Tensor, Tensor]:
        return self._whereabouts()

    @cached_property
    def x(self) -> Tensor:
        centre, spread = self.whereabouts
        reach = _NEAREST * (_FURTHEST / _NEAREST) ** uniform((*_POINTS, 1), self.generator)
        return centre + spread * reach * normal((*_POINTS, len(centre)), self.generator)

    @cached_property
    def inside(self) -> Tensor:
        inside = self.part.contains(self.x.clone())
        require_tensor(inside, _POINTS, torch.bool)
        return inside

    @promise("`contains` must give one boolean for each point, whatever the others are")
    def points(self) -> None:
        # Without points on both sides, no other promise would be tested.
        require(self.inside.any(), "none of the points that were tried is inside")
        require(not self.inside.all(), "none of the points that were tried is outside")
        for side in (self.inside, ~self.inside):
            alone = self.part.contains(self.x[side])
            require(alone.equal(self.inside[side]), "in another batch it gives other answers")

    @promise("`margin` must be negative inside and positive outside")
    def margin(self) -> None:
        spread = self.whereabouts[1]
        for unit in (spread, spread * torch.arange(1, 2 * len(spread), 2)):
            if (margin := self.part.margin(self.x.clone(), unit)) is not None:
                require_tensor(margin, _POINTS)
                wrong = (margin < 0) != self.inside
                require(not wrong.any(), f"it disagrees with `contains` at {_first(self.x, wrong)}")


class ConvexEventContract(EventContract):
    base = ConvexEvent
    example = "states about its bounding box"

    @cached_property
    def sides(self) -> tuple[Tensor, Tensor]:
        box = self.part.bounding_box
        return torch.from_numpy(box.lower), torch.from_numpy(box.upper)

    def _dimension(self) -> int:
        return len(self.sides[0])

    def _whereabouts(self) -> tuple[Tensor, Tensor]:
        centre, spread = super()._whereabouts()
        lower, upper = self.sides
        closed = (upper - lower).isfinite() & (upper > lower)
        centre = ((lower + upper) / 2).where(closed, centre.clamp(lower, upper))
        return centre, ((upper - lower) / 2).where(closed, spread)

    @promise("`bounding_box` must hold the whole event")
    def box(self) -> None:
        wrong = self.inside & ~self.part.bounding_box.contains(self.x)
        require(not wrong.any(), f"it leaves out {_first(self.x, wrong)}")

    @promise("`volume` must be at least the event's")
    def volume(self) -> None:
        centre, spread = self.whereabouts
        x = centre + spread * (2 * uniform(self.x.shape, self.generator) - 1)
        hits = self.part.contains(x).double() * (2 * spread).prod()
        least = float(hits.mean() - _STANDARD_ERRORS * hits.std() / hits.numel() ** 0.5)
        enough = self.part.volume >= least or np.isclose(self.part.volume, least, atol=0)
        require(enough, f"it is {self.part.volume:.4g}, and points show {float(hits.mean()):.4g}")

    @promise("`classify` must tell the cells that lie inside, and those that may touch the event")
    def cells(self) -> None:
        lower = self.x[:, 0]
        for size in _CELL_SIZES:
            width = size * self.whereabouts[1]
            whole, touched = self.part.classify(lower.clone(), lower + width)
            require_tensor(whole, _POINTS[:1], torch.bool)
            require_tensor(touched, _POINTS[:1], torch.bool)
            x = lower[:, None] + width * uniform(self.x.shape, self.generator)
            hits = self.part.contains(x)
            wrong = whole[:, None] & ~hits
            require(not wrong.any(), f"a cell said to be inside holds {_first(x, wrong)}")
            wrong = ~touched[:, None] & hits
            require(not wrong.any(), f"a cell said to be apart holds {_first(x, wrong)}")

    @promise("`sections` must describe the points that `contains` accepts")
    def sections(self) -> None:
        matrix, shift, limits = self.part.sections()
        y = self.x @ torch.from_numpy(matrix).T + torch.from_numpy(shift)
        within = torch.ones_like(self.inside)
        for index, value in enumerate(y.unbind(-1)):
            low, high = limits(y[..., :index])
            within &= (low <= value) & (value <= high)
        wrong = within != self.inside
        require(not wrong.any(), f"they disagree at {_first(self.x, wrong)}")
