"""A message as blocks of fields.

A value is checked only when it is asked for, so a flaw in an unused field stops nothing. The
libraries for these formats check all fields, and refuse files that operators exchange.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from lightning_fp.errors import InputError

AXES = ["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"]
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?", re.IGNORECASE | re.ASCII)
# The minus sign and the dashes that stand for it. The last is Windows' dash, read as Latin-1.
_MINUS_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\uff0d\x96", "-"))


def with_plain_minus(text: str) -> str:
    return text if text.isascii() else text.translate(_MINUS_SIGNS)


def triangle_keys(axes: list[str]) -> list[str]:
    """The names of a covariance's lower triangle, row by row."""
    return [f"C{row}_{column}" for i, row in enumerate(axes) for column in axes[: i + 1]]


def words_of(line: str) -> list[str]:
    """A line of data, whose first word is its time, also where a space stands for the T."""
    return re.sub(r"^(\d{4}-[\d-]+)\s+(?=\d\d?:)", r"\1T", line).split()


def shown(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:60] + "…")


def printable(text: str) -> str:
    """A name must not steer a terminal, or break a file."""
    return "".join(one if one.isprintable() else "?" for one in text)


def _unit(text: str) -> str:
    return re.sub(r"[\s*^]", "", text).lower()


@dataclass
class Block:
    """A HEADER, a SEGMENT, or one of a segment's STATEVECTOR, COVARIANCEMATRIX and so on."""

    kind: str
    # Each key's values, with their unit tags.
    fields: dict[str, list[tuple[str, str]]] = field(default_factory=dict)

    @classmethod
    def of(cls, kind: str, keys: Iterable[str], values: Iterable[str]) -> "Block":
        block = cls(kind)
        for key, value in zip(keys, values, strict=True):
            block.add(key, value)
        return block

    def add(self, key: str, value: str, unit: str = "") -> None:
        if value:
            self.fields.setdefault(key, []).append((value, unit))

    def __contains__(self, key: str) -> bool:
        return key in self.fields

    def label(self, *keys: str) -> str:
        """The first of these names that there is."""
        return next((self.fields[key][0][0] for key in keys if key in self), "UNKNOWN")

    def text(self, key: str, default: str | None = None) -> str:
        if key not in self:
            if default is None:
                raise InputError(f"{key} is missing")
            return default
        if len({value.upper() for value, _ in self.fields[key]}) > 1:
            raise InputError(f"{key} is given twice, with different values")
        return self.fields[key][0][0].upper()

    def number(self, key: str, unit: str) -> float:
        text, tag = with_plain_minus(self.text(key)), self.fields[key][0][1]
        if not (NUMBER.fullmatch(text) and math.isfinite(value := float(text.replace("D", "E")))):
            form = " with a decimal point and no commas" * ("," in text)
            raise InputError(f"{key} must be a number{form}, not {shown(text)}")
        if tag and unit and _unit(tag) != _unit(unit):
            raise InputError(f"{key} is tagged {shown(tag)}, but the standard gives it in {unit}")
        return value


def is_zero(covariance: Block, axes: list[str]) -> bool:
    return not any(covariance.number(key, "") for key in triangle_keys(axes))
