"""Parts as plain values, so that files hold no pickled object.

A part keeps each constructor argument in an attribute of the same name, or else in `_described`.
"""

import inspect
from argparse import Namespace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import torch

from lightning_fp.errors import InputError
from lightning_fp.moved import PUBLIC_NAMES, current_path, is_in_space
from lightning_fp.plain import PlainDict

_PUBLIC_PACKAGES = ("lightning_fp", "lightning_fp.orbits")


class Part:
    """Marks a family of classes that a problem may hold, and that a file may therefore name."""


def public_path(path: str) -> str:
    """One of our classes by its public name, whichever module it is or was in."""
    if not path.startswith("lightning_fp."):
        return path
    module, _, name = current_path(path).rpartition(".")
    public = PUBLIC_NAMES.get(name, name)
    # The second package is loaded only for a class that is not the solver's.
    for package in _PUBLIC_PACKAGES[: 1 + is_in_space(module)]:
        if public in import_module(package).__all__:
            return f"{package}.{public}"
    return f"{module}.{name}"


def class_path(kind: type) -> str:
    return public_path(f"{kind.__module__}.{kind.__qualname__}")


def describe(value: object, keep_tensors: bool = False) -> Any:
    """`value` in the `class_path` and `init_args` form of a config file."""
    inner = partial(describe, keep_tensors=keep_tensors)
    if keep_tensors and isinstance(value, torch.Tensor):
        return value
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, dict):
        plain = {str(key): inner(item) for key, item in value.items()}
        if isinstance(path := plain.get("class_path"), str):
            plain["class_path"] = public_path(path)
        return plain
    if isinstance(value, Namespace):
        return inner(vars(value))
    if inspect.isroutine(value) or inspect.isclass(value):
        return f"{getattr(value, '__module__', '')}.{value.__qualname__}"
    names = list(inspect.signature(type(value).__init__).parameters)[1:]
    given = {name: getattr(value, name) for name in names if hasattr(value, name)}
    arguments = {
        name: inner(one) for name, one in (given | getattr(value, "_described", {})).items()
    }
    return {"class_path": class_path(type(value)), "init_args": arguments}


def rebuild(description: PlainDict, *bases: type) -> Any:
    """The part that `describe` described.

    Only our own or already imported classes that derive from the given bases are built, so a file
    cannot make this import or run anything else.
    """
    for path in _paths_in(description):
        _public_class(path)
    known = {class_path(kind): kind for root in bases for kind in _family(root)}

    def build(value: object) -> object:
        if isinstance(value, list):
            return [build(item) for item in value]
        if not (isinstance(value, dict) and "class_path" in value):
            return value
        if (path := public_path(value["class_path"])) not in known:
            raise InputError(f"the file needs the class {path}: import it first")
        arguments = {name: build(item) for name, item in value.get("init_args", {}).items()}
        return known[path](**arguments)

    return build(description)


def _paths_in(value: object) -> list[object]:
    if isinstance(value, dict):
        own = [path for key, path in value.items() if key == "class_path"]
        return own + _paths_in([*value.values()])
    return [path for item in value for path in _paths_in(item)] if isinstance(value, list) else []


def _public_class(path: object) -> type | None:
    package, _, name = public_path(str(path)).rpartition(".")
    module = import_module(package) if package in _PUBLIC_PACKAGES else None
    return getattr(module, name) if module and name in module.__all__ else None


def is_shipped(description: object) -> bool:
    """Whether it names our public classes alone."""
    return all(_public_class(path) for path in _paths_in(description))


def _family(root: type) -> list[type]:
    children: list[type] = root.__subclasses__()
    return [root, *(kind for child in children for kind in _family(child))]
