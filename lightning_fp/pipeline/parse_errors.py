"""Turns what the parser and Lightning say of a bad setting into one line."""

import contextlib
import re
from collections.abc import Iterator

from jsonargparse import ArgumentError
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_fp.errors import InputError, LightningFPError


@contextlib.contextmanager
def clear_errors() -> Iterator[None]:
    """jsonargparse wraps a cause in a report on every type that it tried."""
    try:
        yield
    except (ArgumentError, MisconfigurationException, TypeError, ValueError, KeyError) as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, LightningFPError):
            cause = cause.__cause__ or cause.__context__
        if cause is not None:
            raise cause from None
        noise = re.compile(
            r"NoneType|^\s*(Errors:|Subtypes:|Given value|Does not validate against any)"
        )
        lines = [line.strip(" -") for line in str(error).splitlines() if not noise.search(line)]
        raise InputError(" ".join(filter(None, lines))) from None
