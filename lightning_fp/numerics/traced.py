"""A torch function as a list of operators, which a file can hold and which runs on batches."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx

from lightning_fp.errors import InputError
from lightning_fp.plain import PlainDict

# A file may name only aten's operators, and none of these, which reach beyond their tensors.
_REFUSED = ("file", "save", "print", "warn", "storage", "set_", "unsafe", "strided", "resize")
# These read a tensor's shape and type alone.
_SHAPE_ONLY = ("_like", "new_")
_NAMED = torch.dtype, torch.layout, torch.memory_format


def _written(into: Tensor, value: Tensor, *_: object) -> Tensor:
    return value.to(into.dtype).expand_as(into)


def _with_slice(whole: Tensor, part: Tensor, axis: int, index: int) -> Tensor:
    index %= whole.shape[axis]
    return whole.slice_scatter(part.unsqueeze(axis), axis % whole.ndim, index, index + 1)


# What `out[..., 0] = value` is traced to. Torch can neither batch nor differentiate the first two,
# and in a batch it multiplies the last one's gradient by the axis's length.
_REPLACED: dict[str, Callable] = {
    "copy.default": _written,
    "fill.Tensor": _written,
    "select_scatter.default": _with_slice,
}


def _widened(value: Any) -> Any:
    """The frames are found by small differences, which float32 would drown in its rounding."""
    return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value


def _operator(name: str) -> Callable:
    packet, _, overload = name.partition(".")
    found = getattr(getattr(torch.ops.aten, packet, None), overload, None)
    if not isinstance(found, torch._ops.OpOverload) or any(word in packet for word in _REFUSED):
        raise InputError(f"the operator {name} cannot be part of a saved SDE")
    return _REPLACED.get(name, found)


class Traced:
    """A function of tensors of fixed shapes, with one output. It runs in float64.

    Args:
        steps: Each has an operator's name and its arguments, a constant, or an item of an earlier
            value. {"value": i} stands for the i-th value, where the inputs come first.
    """

    def __init__(self, steps: list[PlainDict], output: int) -> None:
        self.steps = steps
        self.output = output
        self._operators = [_operator(one["name"]) if "name" in one else None for one in steps]

    @classmethod
    def of(cls, function: Callable[..., Tensor], *inputs: Tensor) -> "Traced":
        """It raises an error if the function reads a tensor's value into Python."""
        module = make_fx(torch.func.functionalize(function))(*inputs)
        module.graph.eliminate_dead_code()
        places: dict[fx.Node, int] = {}
        steps: list[PlainDict] = []

        def plain(value: Any) -> Any:
            if isinstance(value, fx.Node):
                return {"value": places[value]}
            if isinstance(value, _NAMED):
                return {"torch": str(value).removeprefix("torch.")}
            if isinstance(value, torch.device):
                return str(value)
            return [*map(plain, value)] if isinstance(value, list | tuple) else value

        for node in module.graph.nodes:
            if node.op == "output":
                return cls(steps, places[node.args[0]])
            if node.op == "get_attr":
                steps.append({"constant": getattr(module, node.target).detach().clone()})
            elif isinstance(node.target, torch._ops.OpOverload):
                name = str(node.target).removeprefix("aten.")
                named = {key: plain(value) for key, value in node.kwargs.items()}
                steps.append({"name": name, "given": plain(node.args), "named": named})
            elif node.op == "call_function":
                steps.append({"item": plain(node.args)})
            places[node] = len(places)
        raise AssertionError("every graph has an output")

    def export(self) -> PlainDict:
        return {"steps": self.steps, "output": self.output}

    def reads(self, index: int) -> bool:
        """Whether the output is computed from the values of that input."""

        def mentions(value: Any) -> bool:
            if isinstance(value, dict):
                return value.get("value") == index or any(map(mentions, value.values()))
            return isinstance(value, list) and any(map(mentions, value))

        is_shape = [any(word in one.get("name", "") for word in _SHAPE_ONLY) for one in self.steps]
        pairs = zip(self.steps, is_shape, strict=True)
        return self.output == index or any(mentions(one) for one, shape in pairs if not shape)

    def _once(self, *inputs: Tensor) -> Tensor:
        values: list[Any] = list(inputs)
        for step, operator in zip(self.steps, self._operators, strict=True):
            if operator is not None:
                named = {key: _argument(one, values) for key, one in step["named"].items()}
                values.append(_widened(operator(*_argument(step["given"], values), **named)))
            elif "item" in step:
                whole, index = _argument(step["item"], values)
                values.append(whole[index])
            else:
                values.append(_widened(step["constant"]))
        return values[self.output]

    def __call__(self, *inputs: Tensor) -> Tensor:
        """Each input has one more axis in front, and so has the output."""
        return torch.vmap(self._once)(*inputs)


def _argument(value: Any, values: list[Any]) -> Any:
    """A recursive closure in its place would keep all values alive until garbage is collected."""
    if isinstance(value, dict):
        return values[value["value"]] if "value" in value else _named(value["torch"])
    return [_argument(one, values) for one in value] if isinstance(value, list) else value


def _named(name: str) -> object:
    if not isinstance(found := getattr(torch, name, None), _NAMED):
        raise InputError(f"{name} cannot be part of a saved SDE")
    return torch.float64 if found is torch.float32 else found
