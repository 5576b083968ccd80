"""Proves that a user's function is affine, by following each operation that it applies."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lightning_fp.problems.marked_memory import MarkedMemory, tensors_in

# Operations by their names without underscores. These tell nothing of a tensor's values.
_ABOUT_SHAPE = "shape dtype device ndim len size dim numel zeros_like ones_like new_zeros new_ones"
# These are affine in all their arguments together.
_SUMS = "add radd iadd sub rsub isub subtract cat concat concatenate stack hstack column_stack copy"
# These are linear in either of two factors, while the other is constant.
_PRODUCTS = "mul rmul imul multiply matmul rmatmul mm mv einsum linear cross linalg_cross"
# These are linear in their first argument, while the others are constant.
_OF_FIRST = (
    "div idiv truediv itruediv neg negative sum mean cumsum diff getitem select index_select "
    "narrow clone detach contiguous cpu double reshape flatten squeeze unsqueeze expand repeat "
    "T mT t transpose permute flip roll unbind split chunk tensor_split"
)


def _name_of(operation: Any) -> str:
    # A property such as `x.shape` arrives as the `__get__` of its descriptor.
    name = getattr(operation, "__name__", "")
    return (operation.__self__.__name__ if name == "__get__" else name).strip("_")


def _taking_arrays(operator: Callable[[Tensor, Any], Tensor]) -> Callable[[Tensor, Any], Tensor]:
    return lambda x, y: operator(x, torch.tensor(y) if isinstance(y, np.ndarray) else y)


class _States(Tensor):
    """A plain tensor would hand `x + array` over to NumPy, where it cannot be followed."""

    __add__ = _taking_arrays(Tensor.__add__)
    __sub__ = _taking_arrays(Tensor.__sub__)
    __mul__ = _taking_arrays(Tensor.__mul__)
    __matmul__ = _taking_arrays(Tensor.__matmul__)


class _Trace(TorchFunctionMode):
    """Follows the memory that depends on the state, so that views and assignments are seen."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.is_affine = True
        self._dtype = x.dtype
        self.varying = MarkedMemory(x)

    def _keeps_affine(self, name: str, args: Sequence[object], options: dict[str, Any]) -> bool:
        if self.varying.count(options) or options.keys() & {"rounding_mode", "out"}:
            return False
        if name == "setitem":
            return not self.varying.count(args[1])
        if name in _PRODUCTS.split():
            return self.varying.count(args) == 1
        return name in _SUMS.split() or (
            name in _OF_FIRST.split() and not self.varying.count(args[1:])
        )

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        options = kwargs or {}
        name = _name_of(func)
        result = func(*args, **options)
        if self.varying.count([args, options]) and name not in _ABOUT_SHAPE.split():
            self.is_affine &= self._keeps_affine(name, args, options)
            for written in tensors_in(args[0] if name == "setitem" else result):
                # Another type would round the values.
                self.is_affine &= written.dtype == self._dtype
                self.varying.mark(written)
        return result


def is_proved_affine(function: Callable[[Tensor], object], x: Tensor) -> bool:
    """Whether all that it does to the states x is affine, whatever their values.

    Any other use of them leaves it unproved: a comparison, a norm, or a conversion to NumPy.
    """
    x = x.clone().as_subclass(_States)
    try:
        with _Trace(x) as trace:
            y = function(x)
    except (TypeError, ValueError, RuntimeError):
        return False
    # A compiled function's operations are not shown, so its result is not known to vary.
    return trace.is_affine and trace.varying.count(y) == 1
