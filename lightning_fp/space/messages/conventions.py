"""Values that a CDM may give as a keyword or in a comment, under each originator's spelling."""

import re
from dataclasses import dataclass

from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import NUMBER, Block, shown, with_plain_minus

# Each quantity's spellings, in capitals and with underscores for spaces.
_SPELLINGS = {
    "HBR": "HBR HARD_BODY_RADIUS",
    "COMBINED_HBR": "EFFECTIVE_HBR COMBINED_HBR COMBINED_HARD_BODY_RADIUS",
    "OPERATOR_HBR": "OPERATOR_HARD_BODY_RADIUS OPERATOR_HBR",
    "EXCLUSION_RADIUS": "EXCLUSION_VOLUME_RADIUS EXCL_VOL",
    "COVARIANCE_SCALE": "COVARIANCE_SCALE_FACTOR CSCALE_FACTOR",
    "DCP_DENSITY": "DENSITY_FORECAST_UNCERTAINTY DCP_DENSITY_FORECAST_UNCERTAINTY",
    "DCP_POSITION": "DCP_SENSITIVITY_VECTOR_POSITION DCP_SENSITIVITY_VECTOR_RTN_POS",
    "DCP_VELOCITY": "DCP_SENSITIVITY_VECTOR_VELOCITY DCP_SENSITIVITY_VECTOR_RTN_VEL",
}
QUANTITIES = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_METRES = {"": 1.0, "m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3}  # In each unit.
_METRES |= dict.fromkeys(["meter", "meters", "metre", "metres"], 1.0)
# Numbers, then a length or a speed, with or without brackets.
_VALUE = re.compile(r"(.*?[\d.])\]?\s*[\[(]?\s*(?:([a-z]+)(?:/s(?:ec)?)?)?\s*[\])]?", re.IGNORECASE)
_UNKNOWN = re.compile(r"(NAN|NULL|NONE|N/A|UNKNOWN)\b.*|(\[[^\]\d]*\])?", re.IGNORECASE)


def spelling(name: str) -> str:
    return "_".join(re.split(r"[\s_-]+", name.strip().upper()))


def split_comment(comment: str) -> tuple[str, str]:
    """The name and the value of a comment such as `HBR = 10 [m]`. The name is empty without one."""
    name, *value = re.split("[=:]", comment.lstrip("= \t"), maxsplit=1)
    return (" ".join(name.split()), value[0].strip()) if value else ("", "")


def quantity_of(comment: str) -> str | None:
    return QUANTITIES.get(spelling(split_comment(comment)[0]))


@dataclass(frozen=True)
class Stated:
    """Numbers in SI units, and the keyword or comment that gave them."""

    numbers: tuple[float, ...]
    source: str


def _numbers(text: str, size: int, source: str) -> tuple[float, ...]:
    # A remark may follow a unit in brackets.
    value = re.sub(r"(?<=[a-zA-Z]\]).*", "", " ".join(with_plain_minus(text).split())[:200])
    parts = _VALUE.fullmatch(value.lstrip("["))
    words = parts[1].replace(",", " ").split() if parts else []
    unit = _METRES.get((parts[2] or "").lower()) if parts else None
    if unit is None or len(words) != size or not all(map(NUMBER.fullmatch, words)):
        wanted = "a number" if size == 1 else f"{size} numbers"
        raise InputError(
            f"{source} must be {wanted}, with any length in m or km, not {shown(text)}"
        )
    return tuple(unit * float(word.upper().replace("D", "E")) for word in words)


def stated(block: Block, quantity: str, size: int = 1) -> Stated | None:
    """A keyword counts before a comment. None if there is neither, or only a value such as NaN."""
    keywords = [
        (key, f"{value} [{unit}]" if unit else value)
        for key, values in block.fields.items()
        if QUANTITIES.get(key) == quantity
        for value, unit in values
    ]
    comments = [
        (f"COMMENT {name}", value)
        for name, value in (split_comment(text) for text, _ in block.fields.get("COMMENT", []))
        if QUANTITIES.get(spelling(name)) == quantity
    ]
    for entries in (keywords, comments):
        found = [
            Stated(_numbers(text, size, source), source)
            for source, text in entries
            if not _UNKNOWN.fullmatch(text)
        ]
        if len({one.numbers for one in found}) > 1:
            raise InputError(f"{found[0].source} is given twice, with different values")
        if found:
            return found[0]
    return None
