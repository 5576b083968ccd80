"""Which object an ephemeris says that it is of."""

import re
from pathlib import Path

# What owners write for an object without a designator, once all but letters and digits is gone.
_PLACEHOLDER = re.compile(
    r"|TB[ACD].*|TOBE.*|UNK.*|UN(ASSIGNED|DEFINED|CATALOG.*)|NOT.*|NA|NAN|NIL|NONE|NULL|PENDING"
    r"|DEFAULT|DUMMY|TEMP|TEST|X+|YYYY.*|(0+|9{4,})[A-Z]*|\d{4}(000|XXX|TBD)[A-Z]*"
)
_STARLINK_FILE = re.compile(r"MEME_(\d+)_([^_]+)_")


def plain(label: str) -> str:
    """Its letters in capitals, and its digits."""
    return re.sub(r"[\W_]", "", label.upper())


def is_placeholder(identifier: str) -> bool:
    return bool(_PLACEHOLDER.fullmatch(plain(identifier)))


def labels_in_name(path: Path) -> tuple[str, str] | None:
    """The catalogue number and the name, which Starlink gives only in a file's name."""
    found = _STARLINK_FILE.match(path.name)
    return (found[1], found[2]) if found else None


def identity_of(identifier: str, name: str) -> tuple[str, str] | None:
    """What two ephemerides of one object share, or None if the identifier says nothing.

    The name is a part of it, since the payloads of one launch often share an identifier.
    """
    return None if is_placeholder(identifier) else (plain(identifier), plain(name))
