"""Parts as hyperparameters: plain values in a checkpoint, objects in a module."""

from typing import Any

from lightning_fp.errors import InputError, brief
from lightning_fp.models.encoders import Encoder
from lightning_fp.models.networks import Network
from lightning_fp.storage.description import rebuild


def as_part(value: object, base: type, default: object) -> Any:
    """`value`, or what its description describes, or `default` for None."""
    if isinstance(value, dict):
        if "class_path" not in value:
            raise InputError(f"expected a {base.__name__} or its class_path, not {brief(value)}")
        value = rebuild(value, base, Encoder, Network)
    if value is not None and not isinstance(value, base):
        raise InputError(f"expected a {base.__name__}, not {brief(value)}")
    return default if value is None else value
