"""Parts as hyperparameters: plain values in a checkpoint, objects in a module."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from lightning_fp.errors import InputError, brief
from lightning_fp.models.encoders import Encoder
from lightning_fp.models.networks import Network
from lightning_fp.storage.description import rebuild

_Constructor = TypeVar("_Constructor", bound=Callable[..., None])


def notes_given(constructor: _Constructor) -> _Constructor:
    """Keeps the names of the arguments that were passed, as `given`. None counts as left out.

    The others may then follow the problem, while the signature still shows their plain defaults.
    """
    signature = inspect.signature(constructor)

    @wraps(constructor)
    def noting(self: Any, *positional: Any, **named: Any) -> None:
        _, *passed = signature.bind(self, *positional, **named).arguments.items()
        given = {name: value for name, value in passed if value is not None}
        constructor(self, **given)
        self.given = set(given)

    return cast(_Constructor, noting)


def as_part(value: object, base: type, default: object) -> Any:
    """`value`, or what its description describes, or `default` for None."""
    if isinstance(value, dict):
        if "class_path" not in value:
            raise InputError(f"expected a {base.__name__} or its class_path, not {brief(value)}")
        value = rebuild(value, base, Encoder, Network)
    if value is not None and not isinstance(value, base):
        raise InputError(f"expected a {base.__name__}, not {brief(value)}")
    return default if value is None else value
