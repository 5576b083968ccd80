"""Spans of time as users give them."""

import math
import re
from datetime import timedelta
from numbers import Real

from lightning_fp.errors import InputError, brief

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}  # In each unit.
_SPAN = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(s|min|m|h|d|)", re.ASCII)
Span = str | float | timedelta


def seconds_in(span: Span, name: str) -> float:
    """From seconds, a `timedelta`, or a text such as 90min, 24h or 3d."""
    value: object = span.total_seconds() if isinstance(span, timedelta) else span
    if isinstance(value, str) and (parts := _SPAN.fullmatch(value.strip().lower())):
        value = float(parts[1]) * _SECONDS[parts[2]]
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(
            f"{name} must be a positive time such as 90min, 24h or 3d, not {brief(span)}"
        )
    return float(value)
