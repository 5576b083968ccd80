"""Whether a coefficient of an SDE reads the state or the time at all, by following its code.

Samples cannot show that a function is constant, and autograd gives a step no slope. But a result
that no operation connects to an argument cannot depend on it anywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lightning_fp.problems.flows import Field
from lightning_fp.problems.marked_memory import MarkedMemory
from lightning_fp.tensors import States, Values

# Operations that take only the shape, the type and the device of their first argument.
_BY_SHAPE = {
    f"{prefix}{kind}{suffix}"
    for kind in ("zeros", "ones", "full", "empty")
    for prefix, suffix in (("new_", ""), ("", "_like"))
}
# Ways out of torch that its dispatcher does not see.
_EXITS = {"numpy", "tolist", "__array__", "__dlpack__"}


class _Descendants(TorchDispatchMode):
    """Marks the memory of every tensor whose values come from those of `source`."""

    def __init__(self, source: Tensor) -> None:
        super().__init__()
        self._marked = MarkedMemory(source)
        # Whether such values became plain numbers, which can go anywhere.
        self.escaped = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Or else torch imports its compiler, which takes over a second."""
        return False

    def holds(self, values: object) -> bool:
        return self._marked.count(values) > 0

    def __torch_dispatch__(
        self, func: Any, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        times_zero = name == "mul" and any(type(one) in (int, float) and not one for one in args)
        if name not in _BY_SHAPE and not times_zero and self.holds((args, kwargs)):
            for one in tree_leaves(result):
                if isinstance(one, Tensor):
                    self._marked.mark(one)
                else:
                    self.escaped = True
        return result


class _Exits(TorchFunctionMode):
    def __init__(self, descendants: _Descendants) -> None:
        super().__init__()
        self.descendants = descendants

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        if getattr(func, "__name__", "") in _EXITS and self.descendants.holds(args):
            self.descendants.escaped = True
        return func(*args, **(kwargs or {}))


@dataclass(frozen=True)
class _Trace:
    """Where an argument's values go: into the result, or into Python, which may branch on them."""

    reaches_result: bool
    escapes: bool


@torch.no_grad()
def _trace(function: Callable[[Tensor], Tensor], argument: Tensor) -> _Trace:
    source = argument.clone()
    descendants = _Descendants(source)
    try:
        with _Exits(descendants), descendants:
            result = function(source)
        return _Trace(descendants.holds(result), descendants.escaped)
    except (RuntimeError, NotImplementedError):
        # Code that cannot be followed, such as that under torch.func, proves nothing.
        return _Trace(True, True)


def _traces(field: Field, x: States, t: Values) -> tuple[_Trace, _Trace]:
    return _trace(lambda states: field(states, t), x), _trace(lambda times: field(x, times), t)


def reads_state(field: Field, x: States, t: Values) -> bool:
    """False only if `field(x, t)` is certain to be the same for every x, at every time."""
    state, time = _traces(field, x, t)
    return state.reaches_result or state.escapes or time.escapes


def reads_time(field: Field, x: States, t: Values) -> bool:
    """False only if `field(x, t)` is certain to be the same for every t, at every state."""
    state, time = _traces(field, x, t)
    return time.reaches_result or time.escapes or state.escapes
