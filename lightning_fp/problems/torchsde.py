"""Models that were written for torchsde. That package itself is not needed."""

from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import NoReturn

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from lightning_fp.errors import InputError, brief
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.user_code import device_of, in_float64, require_agreement, snapshot
from lightning_fp.tensors import (
    Matrices,
    Particles,
    ParticleValues,
    Scalar,
    States,
    Values,
    Vectors,
)

Method = Callable[[object, Tensor], Tensor]

_KINDS = {
    "noise_type": ("diagonal", "scalar", "additive", "general"),
    "sde_type": ("ito", "stratonovich"),
}
# The keys of torchsde's `names`, and the methods that they replace. The last two are never called.
_NAMES = {"drift": "f", "diffusion": "g", "drift_and_diffusion": "f_and_g"}
_UNCALLED_NAMES = {"prior_drift", "drift_and_diffusion_prod"}
# Every one of the first calls is checked, which covers building a problem. Then one in so many is.
_FIRST_CALLS, _CHECK_EVERY = 16, 64
# Of a call's different times, so many are checked.
_CHECKED_TIMES = 8


class _InFloat64(TorchFunctionMode):
    """For float32 tensors that no copy reaches: globals, and those made within a call.

    Each gets one float64 twin for the whole call, so that what is written to it is read back.
    """

    def __init__(self) -> None:
        super().__init__()
        # The tensor is kept too, so that its id is not used again.
        self._twins: dict[int, tuple[Tensor, Tensor]] = {}

    def twin(self, one: Tensor) -> Tensor:
        if one.dtype != torch.float32:
            return one
        if id(one) not in self._twins:
            self._twins[id(one)] = one, one.double()
        return self._twins[id(one)][1]

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: tuple = (),
        kwargs: dict | None = None,
    ) -> object:
        args, kwargs = tree_map_only(Tensor, self.twin, (args, kwargs or {}))
        return func(*args, **kwargs)


class _NoTime:
    """Stands for t. Any use of it fails, so a method that returns has not depended on t."""

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError("t is used")

    def clone(self) -> "_NoTime":
        return self

    __bool__ = __eq__ = __ne__ = __hash__ = _refuse


class _Times(IntEnum):
    """Ways to give each point its own time, the quickest first. Each is exact, or it fails."""

    UNUSED = 0
    VECTORISED = 1
    ONE_BY_ONE = 2


def _method(model: object, names: Mapping[str, str], name: str) -> Method | None:
    """f or g, found as torchsde finds it."""
    if callable(own := getattr(model, names[name], None)):
        return own
    both = getattr(model, names["f_and_g"], None)
    return (lambda t, y: both(t, y)[name == "g"]) if callable(both) else None


class _Function:
    """f or g in float64, on points that each have their own time, checked against the original."""

    def __init__(
        self, name: str, names: Mapping[str, str], copied: object, original: object
    ) -> None:
        self.name, self._names, self._copied, self._original = name, names, copied, original
        self._times, self._promotes, self._calls = _Times.UNUSED, False, 0
        self._device = device_of(original)

    def _of(self, model: object) -> Method:
        method = _method(model, self._names, self.name)
        assert method is not None
        return method

    def _promoted(self, t: object, y: Particles) -> Particles:
        with (mode := _InFloat64()):
            values = self._of(self._copied)(t, y)
        return mode.twin(values) if isinstance(values, Tensor) else values

    def _at_one_time(self, t: Scalar | _NoTime, y: Particles) -> Vectors:
        """The model gets copies, since it may write to them."""
        if not self._promotes:
            try:
                values = self._of(self._copied)(t.clone(), y.clone())
                if getattr(values, "dtype", None) != torch.float32:
                    return self._checked(values, y)
            except RuntimeError:
                pass
        values = self._checked(self._promoted(t.clone(), y.clone()), y)
        self._promotes = True
        return values

    def _checked(self, values: Vectors, y: Particles) -> Vectors:
        if not isinstance(values, Tensor) or values.shape[:2] != y.shape:
            raise InputError(
                f"{self.name}(t, y) must return a tensor that starts with the shape of y, "
                f"{tuple(y.shape)}, not {getattr(values, 'shape', type(values).__name__)}"
            )
        # The model may write its next result into the same tensor.
        return values.to(y, copy=True)

    def _values(self, t: ParticleValues, y: Particles) -> Vectors:
        first = t[0] if len(t) else t.new_zeros(())
        if bool((t == first).all()):
            return self._at_one_time(first, y)
        while self._times < _Times.ONE_BY_ONE:
            try:
                if self._times == _Times.UNUSED:
                    return self._at_one_time(_NoTime(), y)
                return torch.vmap(lambda t, y: self._at_one_time(t, y[None])[0])(t, y)
            except Exception:
                # A flaw in the model itself is raised again by the last way.
                self._times = _Times(self._times + 1)
        ordered, order = t.detach().sort(stable=True)
        times, sizes = ordered.unique_consecutive(return_counts=True)
        parts = [*zip(times, y[order].split(sizes.tolist()), strict=True)]
        return torch.cat([self._at_one_time(*part) for part in parts])[order.argsort()]

    def __call__(self, x: States, t: Values) -> Vectors:
        y, times = x.reshape(-1, x.shape[-1]), t.expand(x.shape[:-1]).reshape(-1)
        values = self._values(times, y)
        if len(y) and (self._calls < _FIRST_CALLS or not self._calls % _CHECK_EVERY):
            distinct = times.detach().unique()
            picks = torch.linspace(0, len(distinct) - 1, _CHECKED_TIMES).long().unique()
            for time in distinct[picks]:
                rows = times == time
                label, original = f"{self.name}(t, y)", self._of(self._original)
                require_agreement(label, values[rows], original, time, y[rows], self._device)
        self._calls += 1
        return values.reshape(*x.shape, *values.shape[2:])


class TorchSDE(SDE):
    """torchsde gives a whole batch one time, and here each point has its own."""

    def __init__(self, model: object, names: Mapping[str, str] | None = None) -> None:
        for name, choices in _KINDS.items():
            if (value := getattr(model, name, None)) not in choices:
                raise InputError(
                    f"a torchsde model needs the attribute {name}, one of {', '.join(choices)}, "
                    f"not {brief(value)}"
                )
        methods = _method_names(model, {} if names is None else names)
        if not (_method(model, methods, "f") and _method(model, methods, "g")):
            raise InputError("a torchsde model needs the methods f(t, y) and g(t, y), or f_and_g")
        self.noise_type, self.sde_type = (getattr(model, name) for name in _KINDS)
        self._described = {"model": type(model).__qualname__}
        original = snapshot(model)
        self.model = in_float64(original)
        self._f, self._g = (_Function(name, methods, self.model, original) for name in "fg")

    def summary(self) -> list[str]:
        return [f"Dynamics: {type(self.model).__name__}"]

    def drift(self, x: States, t: Values) -> States:
        return self._f(x, t)

    def diffusion(self, x: States, t: Values) -> Matrices:
        return self._g(x, t)


def _method_names(model: object, names: Mapping[str, str]) -> dict[str, str]:
    """What the model calls f, g and f_and_g."""
    if not isinstance(names, Mapping) or names.keys() - _NAMES.keys() - _UNCALLED_NAMES:
        raise InputError(
            f"names must be a dict with keys of {', '.join(_NAMES)}, not {brief(names)}"
        )
    for key in names.keys() & _NAMES.keys():
        if not callable(getattr(model, str(names[key]), None)):
            raise InputError(
                f"names gives {names[key]!r} as the {key}: the model has no such method"
            )
    found = {usual: names.get(key, usual) for key, usual in _NAMES.items()}
    if "drift_and_diffusion" in names:
        # torchsde's steps then call that one, and not the model's f and g.
        found |= {usual: "" for key, usual in _NAMES.items() if key not in names}
    return found


def from_torchsde(model: object, names: Mapping[str, str] | None = None) -> SDE:
    """The SDE of an object with `f(t, y)`, `g(t, y)`, `noise_type` and `sde_type`.

    It holds a copy of the model in float64, and keeps comparing that with the model as torchsde
    calls it. A function that needs t as a number is called once for each time, which is slower.

    >>> class Decay:
    ...     noise_type, sde_type = "diagonal", "ito"
    ...     f, g = lambda self, t, y: -y, lambda self, t, y: 0.1 * y
    >>> problem = lfp.Problem(lfp.from_torchsde(Decay()), lfp.Gaussian([1], [0.01]), 1.0)

    Args:
        model: What `torchsde.sdeint` takes.
        names: Other names for its methods, as for `sdeint`: {"drift": "h"}, for example.
    """
    return TorchSDE(model, names)
