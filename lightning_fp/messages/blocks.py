"""KVN and XML, as the same blocks of fields.

A value is checked only when it is asked for, so a flaw in an unused field stops nothing. The
libraries for these formats check all fields, and refuse files that operators exchange.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from lightning_fp.errors import InputError

AXES = ["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"]
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_VERSION = re.compile(r"CCSDS_(\w+)_VERS")
_XML_BLOCKS = {"SEGMENT", "STATEVECTOR", "COVARIANCEMATRIX", "MANEUVERPARAMETERS"}


def triangle_keys(axes: list[str]) -> list[str]:
    """The names of a covariance's lower triangle, row by row."""
    return [f"C{row}_{column}" for i, row in enumerate(axes) for column in axes[: i + 1]]


def shown(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:60] + "…")


def _unit(text: str) -> str:
    return re.sub(r"[\s*^]", "", text).lower()


@dataclass
class Block:
    """A HEADER, a SEGMENT, or one of a segment's STATEVECTOR, COVARIANCEMATRIX and so on."""

    kind: str
    # Each key's values, with their unit tags.
    fields: dict[str, list[tuple[str, str]]] = field(default_factory=dict)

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
        text, tag = self.text(key), self.fields[key][0][1]
        if not (_NUMBER.fullmatch(text) and math.isfinite(value := float(text.replace("D", "E")))):
            raise InputError(f"{key} must be a number, not {shown(text)}")
        if tag and unit and _unit(tag) != _unit(unit):
            raise InputError(f"{key} is tagged {shown(tag)}, but the standard gives it in {unit}")
        return value


def parse(text: str) -> tuple[str, list[Block]]:
    """The kind of message, such as OPM, and its blocks in order."""
    text = text.lstrip("\ufeff \t\r\n")
    return _parse_xml(text) if text.startswith("<") else _parse_kvn(text)


def _name(tag: str) -> str:
    return tag.rpartition("}")[2].upper()


def _parse_xml(text: str) -> tuple[str, list[Block]]:
    try:
        # The text is decoded already, whatever its declaration says.
        root = ElementTree.fromstring(re.sub(r"(?i)^<\?xml[^>]*>", "", text))
    except DefusedXmlException:
        raise InputError("XML entities are refused") from None
    except ParseError as error:
        raise InputError(f"the XML is not well formed: {error}") from None
    if _name(root.tag) == "NDM":
        messages = [child for child in root if len(child)]
        if len(messages) != 1:
            raise InputError(f"it combines {len(messages)} messages: give one alone")
        root = messages[0]
    kind, blocks = _name(root.tag), [Block("HEADER")]
    # Only an OEM repeats its states and covariances.
    starts = _XML_BLOCKS if kind == "OEM" else {"SEGMENT", "MANEUVERPARAMETERS"}
    pending: list[tuple[Element, Block]] = [(root, blocks[0])]
    while pending:
        element, block = pending.pop()
        if (name := _name(element.tag)) in starts:
            blocks.append(block := Block(name))
        units = [value for key, value in element.attrib.items() if key.lower() == "units"]
        block.add(name, (element.text or "").strip(), *units[:1])
        pending += [(child, block) for child in reversed(element)]
    return kind, blocks


def _kvn_lines(text: str) -> Iterator[tuple[str, str, str]]:
    """Key, value and unit tag. A line without = is a value with an empty key."""
    for line in map(str.strip, re.split(r"[\r\n]+", text)):
        if not line or line[:7].upper() == "COMMENT":
            continue
        key, equals, value = line.partition("=")
        if not equals:
            yield "", line, ""
            continue
        tagged = value.endswith("]") and "[" in value and "NAME" not in key.upper()
        value, _, unit = value[:-1].rpartition("[") if tagged else (value, "", "")
        yield key.strip().upper(), value.strip(), unit.strip()


def _parse_kvn(text: str) -> tuple[str, list[Block]]:
    lines = _kvn_lines(text)
    version = next(filter(None, (_VERSION.fullmatch(key) for key, _, _ in lines)), None)
    if version is None:
        raise InputError("it is no CCSDS message: there is no line such as CCSDS_OPM_VERS = 2.0")
    kind, blocks = version[1], [Block("HEADER")]
    if kind == "OEM":
        return kind, blocks + list(_oem_blocks(lines))
    if kind != "CDM":
        blocks.append(Block("SEGMENT"))
    main = blocks[-1]
    for key, value, unit in lines:
        if kind == "CDM" and key == "OBJECT":
            blocks.append(main := Block("SEGMENT"))
        if key == "MAN_EPOCH_IGNITION":
            blocks.append(Block("MANEUVERPARAMETERS"))
        (blocks[-1] if key.startswith("MAN_") else main).add(key, value, unit)
    return kind, blocks


def _oem_blocks(lines: Iterator[tuple[str, str, str]]) -> Iterator[Block]:
    section, block, entries = "", Block("HEADER"), iter(triangle_keys(AXES))
    for key, value, unit in lines:
        if not key and (marker := value.upper()).startswith(("META_ST", "COVARIANCE_ST")):
            section = marker
            if marker == "META_START":
                yield (block := Block("SEGMENT"))
        elif section == "META_STOP" and not key:
            yield (block := Block("STATEVECTOR"))
            for name, word in zip(["EPOCH", *AXES], value.split(), strict=False):
                block.add(name, word)
        elif section == "COVARIANCE_START" and not key:
            for word in value.split():
                block.add(next(entries, "SURPLUS"), word)
        elif key:
            if section == "COVARIANCE_START" and key == "EPOCH":
                yield (block := Block("COVARIANCEMATRIX"))
                entries = iter(triangle_keys(AXES))
            block.add(key, value, unit)
