"""Models that were written for torchsde. That package itself is not needed."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from lightning_fp.problems.sde import SDE
from lightning_fp.problems.sde_checks import in_float64
from lightning_fp.support.errors import InputError, brief, cause_of

_KINDS = {
    "noise_type": ("diagonal", "scalar", "additive", "general"),
    "sde_type": ("ito", "stratonovich"),
}


class _Promoting(TorchFunctionMode):
    """For float32 tensors that no copy reaches: globals, and those made within a call."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def promoted(one: Tensor) -> Tensor:
            return one.double() if one.dtype == torch.float32 else one

        args, kwargs = tree_map_only(Tensor, promoted, (args, kwargs or {}))
        return func(*args, **kwargs)


class _Watching(TorchFunctionMode):
    """Notes whether anything at all is done with one tensor."""

    def __init__(self, watched: Tensor) -> None:
        super().__init__()
        self.watched, self.used = watched, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def look(one: Tensor) -> None:
            self.used |= one is self.watched

        tree_map_only(Tensor, look, (args, kwargs))
        return func(*args, **(kwargs or {}))


class TorchSDE(SDE):
    """torchsde gives a whole batch one time, and here each point has its own."""

    def __init__(self, model: Any) -> None:
        for name, choices in _KINDS.items():
            if (value := getattr(model, name, None)) not in choices:
                raise InputError(
                    f"a torchsde model needs the attribute {name}, one of {', '.join(choices)}, "
                    f"not {brief(value)}"
                )
        has = {name for name in ("f", "g", "f_and_g") if callable(getattr(model, name, None))}
        if not (has >= {"f", "g"} or "f_and_g" in has):
            raise InputError("a torchsde model needs the methods f(t, y) and g(t, y), or f_and_g")
        self.model, self.noise_type = in_float64(model), model.noise_type
        self.sde_type, self._described = model.sde_type, {"model": type(model).__qualname__}
        # For f and for g, once it has been called: whether it needs promoting, and whether t.
        self._habits: dict[str, tuple[bool, bool]] = {}

    def summary(self) -> list[str]:
        return [f"Dynamics: {type(self.model).__name__}"]

    def drift(self, x: Tensor, t: Tensor) -> Tensor:
        return self._values("f", x, t)

    def diffusion(self, x: Tensor, t: Tensor) -> Tensor:
        return self._values("g", x, t)

    def _method(self, name: str) -> Callable[[Tensor, Tensor], Tensor]:
        return getattr(self.model, name, None) or (
            lambda t, y: self.model.f_and_g(t, y)[name == "g"]
        )

    def _learn(self, name: str, y: Tensor, t: Tensor) -> tuple[bool, bool]:
        try:
            with _Watching(t) as watch:
                self._method(name)(t, y)
        except RuntimeError:
            with _Promoting(), _Watching(t) as watch:
                self._method(name)(t, y)
            return True, watch.used
        return False, watch.used

    def _values(self, name: str, x: Tensor, t: Tensor) -> Tensor:
        y, times, method = x.reshape(-1, x.shape[-1]), t.reshape(-1), self._method(name)
        first = times[0] if len(times) else t.new_zeros(())
        if name not in self._habits:
            self._habits[name] = self._learn(name, y, first)
        promote, timed = self._habits[name]
        with _Promoting() if promote else contextlib.nullcontext():
            if not timed or bool((times == first).all()):
                values = method(first, y)
            else:
                values = _each_at_its_time(method, name, times, y)
        if not isinstance(values, Tensor) or values.shape[:2] != y.shape:
            raise InputError(
                f"{name}(t, y) must return a tensor that starts with the shape of y, "
                f"{tuple(y.shape)}, not {getattr(values, 'shape', type(values).__name__)}"
            )
        return values.to(x).reshape(*x.shape, *values.shape[2:])


def _each_at_its_time(method: Callable[..., Tensor], name: str, t: Tensor, y: Tensor) -> Tensor:
    try:
        return torch.vmap(lambda time, state: method(time, state[None])[0])(t, y)
    except RuntimeError as error:
        raise InputError(
            f"{name}(t, y) must use t as a tensor: write torch.sin(t) for math.sin(t), "
            "torch.where(t < 1, a, b) for if, t * torch.ones_like(y) for torch.full, and no "
            f"float(t). It failed with {cause_of(error)[:120]}"
        ) from error


def from_torchsde(model: Any) -> SDE:
    """The SDE of an object with `f(t, y)`, `g(t, y)`, `noise_type` and `sde_type`.

    It holds a copy of the model, in float64.
    """
    return TorchSDE(model)
