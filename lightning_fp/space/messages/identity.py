"""Which object an ephemeris says that it is of."""

import re
from pathlib import Path

# What owners write for an object without a designator, once all but letters and digits is gone.
_PLACEHOLDER = re.compile(
    r"|TB[ACD].*|TOBE.*|UNK.*|UN(ASSIGNED|DEFINED|CATALOG.*)|NOT.*|NA|NAN|NIL|NONE|NULL|PENDING"
    r"|DEFAULT|DUMMY|TEMP|TEST|X+|YYYY.*|(0+|9{4,})[A-Z]*|\d{4}(000|XXX|TBD)[A-Z]*"
)
# Last words that make a name that of a kind of object, as in "COSMOS 2251 DEB".
_KIND = re.compile(
    r"(.*[\W_])?(PAYLOAD|OBJECT|SAT|SATELLITE|CUBESAT|SPACECRAFT|S/?C|RIDESHARE|UNNAMED|DEB|DEBRIS"
    r"|FRAGMENT|R/?B)S?\W*"
)
# A catalogue number, which may start with a letter, and a COSPAR designator with either year.
_NUMBER = re.compile(r"0*(\d+|[A-Z]\d{4})")
_DESIGNATOR = re.compile(r"(?:19|20)?(\d{5}[A-Z]{1,3})")
_STEM = 3  # The first characters, which a series of placeholders such as TBD-1 and TBD-2 shares.
_STARLINK_FILE = re.compile(r"MEME_(\d+)_([^_]+)_")


def plain(label: str) -> str:
    """Its letters in capitals, and its digits."""
    return re.sub(r"[\W_]", "", label.upper())


def is_placeholder(identifier: str) -> bool:
    return bool(_PLACEHOLDER.fullmatch(plain(identifier)))


def is_real_name(name: str) -> bool:
    """Whether it names one object, and not a kind of them."""
    return not (is_placeholder(name) or _KIND.fullmatch(name.upper()))


def contradict(first: str, second: str) -> bool:
    """Whether two identifiers say that their objects differ."""
    first, second = plain(first), plain(second)
    if is_placeholder(first) and is_placeholder(second):
        return first != second and first[:_STEM] == second[:_STEM]
    if is_placeholder(first) or is_placeholder(second):
        return False
    numbers = [found[1] for one in (first, second) if (found := _NUMBER.fullmatch(one))]
    designators = [found[1] for one in (first, second) if (found := _DESIGNATOR.fullmatch(one))]
    if len(numbers) + len(designators) < 2:
        return first != second
    return len(set(numbers)) > 1 or len(set(designators)) > 1


def labels_in_name(path: Path) -> tuple[str, str] | None:
    """The catalogue number and the name, which Starlink gives only in a file's name."""
    found = _STARLINK_FILE.match(path.name)
    return (found[1], found[2]) if found else None


def identity_of(identifier: str, name: str) -> tuple[str, str] | None:
    """What two ephemerides of one object share, or None if the identifier says nothing.

    The name is a part of it, since the payloads of one launch often share an identifier.
    """
    return None if is_placeholder(identifier) else (plain(identifier), plain(name))
