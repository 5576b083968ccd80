"""One SDE with ranges for its start and its parameters."""

import contextlib
import inspect
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from lightning_fp.errors import InputError, brief, cause_of
from lightning_fp.events.convex import Box
from lightning_fp.inputs import arguments
from lightning_fp.numerics.randomness import stream
from lightning_fp.plain import PlainDict
from lightning_fp.problems.coefficients import at, noise_matrix
from lightning_fp.problems.family_scope import Scope
from lightning_fp.problems.ito_form import ito_form
from lightning_fp.problems.member_dynamics import MemberDynamics, with_attributes
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.starts import Point
from lightning_fp.problems.user_code import in_float64
from lightning_fp.storage.description import class_path, describe

# One network must cover the whole box. Past these it has not been seen to.
MOST_COORDINATES, MOST_PARAMETERS = 6, 10
_PROBES = 16  # A budget: the members, and the states for each, at which the class is tried.
# The queries of a solution take the parameters by their names, beside these.
_TAKEN = {"x", "t", "start", "size", "seed", "event", "paths"}


class Family:
    """Find p(x, t | start, parameters) for every start in a box and all parameters in their ranges.

    >>> sde = lfp.OscillatorRing(damping=0.5, noise=0.4)
    >>> family = lfp.Family(sde, {"damping": (0.2, 1.0)}, lfp.Box([-1, -1], [1, 1]), horizon=0.5)
    >>> family.member([0.5, 0], damping=0.3).sde.damping
    0.3

    Args:
        sde: Its other arguments are the same for all members. It must not depend on time.
        ranges: For some arguments of its constructor, the least and the largest value.
        starts: The box in which a transition may start.
        horizon: The longest step.
        positive: The coordinates that stay above 0.
        names: A name for each coordinate of the state.
    """

    def __init__(
        self,
        sde: SDE,
        ranges: dict[str, Any],
        starts: Box,
        horizon: float,
        positive: list[int] | None = None,
        names: list[str] | None = None,
    ) -> None:
        if not isinstance(sde, SDE):
            raise InputError(f"sde must be an instance of a subclass of SDE, not {brief(sde)}")
        self.sde = sde
        self.ranges = _checked_ranges(ranges, sde)
        self.starts = _checked_starts(starts)
        self.horizon = arguments.positive(horizon, "horizon")
        self.dimension = starts.dimension
        given = _arguments_of(sde)
        self._fixed = {name: one for name, one in given.items() if name not in self.ranges}
        self.positive = positive
        # A member is checked as any problem is.
        self.names = names
        middle = {name: sum(ends) / 2 for name, ends in self.ranges.items()}
        one = self.member((starts.lower + starts.upper) / 2, **middle)
        self.names, self.positive = one.names, one.positive
        if (starts.lower[self.positive or []] <= 0).any():
            raise InputError("starts must lie above 0 in a `positive` coordinate")
        lower, upper = zip(*self.ranges.values(), strict=True)
        self.scope = Scope(
            names=self.names,
            parameters=list(self.ranges),
            lower=[*starts.lower.tolist(), *lower],
            upper=[*starts.upper.tolist(), *upper],
            horizon=self.horizon,
            positive=self.positive or [],
        )
        x, parameters = self.scope.split(self.scope.draw(_PROBES, stream(0, "family")))
        parameters[:2] = parameters.new_tensor([lower, upper])
        self._require_the_given_sde(x)
        others = [self.sde_with(row) for row in parameters.tolist()]
        makers = self.sde_with, with_attributes(sde, list(self.ranges), others)
        self.dynamics = MemberDynamics.of(makers, x, parameters)

    def sde_with(self, values: Sequence[Any]) -> SDE:
        """The user's class, with a value for each parameter in the order of `ranges`."""
        try:
            return type(self.sde)(**self._fixed, **dict(zip(self.ranges, values, strict=True)))
        except Exception as error:
            name = type(self.sde).__name__
            raise InputError(f"{name} refuses a value in its ranges: {cause_of(error)}") from error

    def _require_the_given_sde(self, x: torch.Tensor) -> None:
        """An attribute that was set after the constructor would be lost in every member."""
        name, given = type(self.sde).__name__, _arguments_of(self.sde)
        again = self.sde_with([given[one] for one in self.ranges])
        values = []
        for sde in (self.sde, again):
            sde = ito_form(in_float64(sde), x[None], at(x[None], 0.0))
            noise = noise_matrix(sde, x, at(x, 0.0)).flatten(1)
            values.append(torch.cat([sde.drift(x, at(x, 0.0)).to(x), noise], 1))
        if not torch.allclose(values[0], values[1], equal_nan=True):
            raise InputError(
                f"{name} was changed after it was made, and a family makes it again from its "
                "constructor's arguments: give the change as an argument"
            )

    def member(self, start: Any, **parameters: float) -> Problem:
        """The problem of one start and one value for each parameter, up to the horizon."""
        if parameters.keys() != self.ranges.keys():
            raise InputError(f"give a value for each of {', '.join(self.ranges)}, and no other")
        sde = self.sde_with([parameters[name] for name in self.ranges])
        return Problem(sde, Point(start), self.horizon, names=self.names, positive=self.positive)

    def described(self) -> PlainDict:
        """As a config file has it. An argument that cannot be written down is left out."""
        sde: PlainDict = {"class_path": class_path(type(self.sde))}
        with contextlib.suppress(RecursionError, TypeError, ValueError, AttributeError):
            sde["init_args"] = json.loads(json.dumps(describe(_arguments_of(self.sde))))
        names = "ranges", "starts", "horizon", "positive", "names"
        return {"sde": sde, **describe({name: getattr(self, name) for name in names})}


def _checked_ranges(ranges: object, sde: SDE) -> dict[str, tuple[float, float]]:
    if not isinstance(ranges, Mapping) or not 0 < len(ranges) <= MOST_PARAMETERS:
        raise InputError(
            f"ranges must give 1 to {MOST_PARAMETERS} parameters, as in {{'rate': (0.5, 2)}}, not "
            f"{brief(ranges)}"
        )
    own = list(_arguments_of(sde)) if type(sde).__init__ is not object.__init__ else []
    checked = {}
    for name, ends in ranges.items():
        if name not in own:
            raise InputError(
                f"{type(sde).__name__} has no argument {brief(name)}: its constructor takes "
                f"{', '.join(own) or 'none'}"
            )
        if name in _TAKEN:
            raise InputError(f"a parameter cannot be called {name}, as an argument of a query is")
        values = arguments.as_array(ends, f"the range of {name}")
        if values.shape != (2,) or not values[0] < values[1]:
            raise InputError(f"the range of {name} must be (least, largest), not {brief(ends)}")
        checked[name] = float(values[0]), float(values[1])
    return checked


def _checked_starts(starts: object) -> Box:
    if not isinstance(starts, Box) or starts.coordinates is not None:
        raise InputError(f"starts must be a Box of all coordinates, not {brief(starts)}")
    if not 0 < starts.volume < math.inf:
        raise InputError(f"starts must be bounded and have a volume, unlike {brief(starts)}")
    if starts.dimension > MOST_COORDINATES:
        raise InputError(f"a family has at most {MOST_COORDINATES} coordinates")
    return starts


def _arguments_of(sde: SDE) -> dict[str, Any]:
    """Those that its constructor was called with, whatever it has made of them."""
    signature = inspect.signature(type(sde).__init__)
    positional, named = sde._made_with
    bound = signature.bind(sde, *positional, **named)
    bound.apply_defaults()
    found: dict[str, Any] = {}
    for name, value in [*bound.arguments.items()][1:]:
        is_many = signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
        found |= value if is_many else {name: value}
    return found
