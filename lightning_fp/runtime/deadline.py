"""Time limits for work that a run can do without."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from lightning_fp.errors import LightningFPError

# When the work must end, and the seconds that it was given.
_limit = ContextVar("time_limit", default=(math.inf, math.inf))


class OutOfTime(LightningFPError):
    pass


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    token = _limit.set(min(_limit.get(), (time.monotonic() + seconds, seconds)))
    try:
        yield
    finally:
        _limit.reset(token)


def check_deadline() -> None:
    """Long loops call this in every turn."""
    end, seconds = _limit.get()
    if time.monotonic() > end:
        raise OutOfTime(f"it did not finish in its {seconds:g} seconds")
