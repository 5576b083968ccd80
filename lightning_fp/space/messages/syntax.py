"""KVN and XML, parsed into the same blocks. What would be misread in silence is refused."""

import operator
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import AXES, NUMBER, Block, shown, triangle_keys, words_of
from lightning_fp.space.messages.conventions import quantity_of

_VERSION = re.compile(r"(?<![^\r\n])[ \t\ufeff]*(?:CCSDS|TRACSS)_(\w+)_VERS[ \t]*=", re.IGNORECASE)
_XML_BLOCKS = {"SEGMENT", "STATEVECTOR", "COVARIANCEMATRIX", "MANEUVERPARAMETERS"}
_DECISIVE = re.compile(r"(COV_REF_FRAME|REF_FRAME_EPOCH|USEABLE_\w+|MAN_\w+)\b")
_USED_NUMBER = re.compile(r"C[A-Z]+_[A-Z_]+|[XYZ](_DOT)?|MASS|DRAG_\w+|THRUST_\w+|MAN_DURATION")
_COVARIANCE_FRAME = re.compile(r"COV\w*[_ ](REF|FRAME)|REF_FRAME_COV")
_FRAME_KEYS = {"REF_FRAME", "COV_REF_FRAME"}
# In the header: the key of a last line that has no line end, if nothing shows whether it is whole.
UNENDED = "unended"
# In the header: the key of sentences on what the parser passed over.
PASSED_OVER = "passed over"
# Key, value and unit tag.
Line = tuple[str, str, str]
# The kind of message, such as OPM, and its blocks in order.
Parsed = tuple[str, list[Block]]


def tag_of(element: Element) -> str:
    return element.tag.rpartition("}")[2].upper()


def xml_messages(text: str) -> list[Element]:
    try:
        # The text is decoded already, whatever its declaration says.
        root = ElementTree.fromstring(re.sub(r"(?i)^<\?xml[^>]*>", "", text))
    except DefusedXmlException:
        raise InputError("XML entities are refused") from None
    except ParseError as error:
        raise InputError(f"the XML is not well formed: {error}") from None
    wrapped = [child for child in root if len(child)]
    several = tag_of(root) == "NDM" or (wrapped and {tag_of(one) for one in wrapped} == {"CDM"})
    return wrapped if several else [root]


def unit_of(element: Element) -> str:
    return next((value for key, value in element.attrib.items() if key.lower() == "units"), "")


def parse_xml(root: Element) -> Parsed:
    kind, blocks = tag_of(root), [Block("HEADER")]
    # Only an OEM repeats its states and covariances.
    starts = _XML_BLOCKS if kind == "OEM" else {"SEGMENT", "MANEUVERPARAMETERS"}
    pending: list[tuple[Element, Block]] = [(root, blocks[0])]
    while pending:
        element, block = pending.pop()
        if (name := tag_of(element)) in starts:
            blocks.append(block := Block(name))
        if name == "USER_DEFINED":
            name += f"_{element.get('parameter', '').upper()}"
        block.add(name, (element.text or "").strip(), unit_of(element))
        pending += [(child, block) for child in reversed(element)]
    return kind, blocks


def kvn_lines(text: str, with_comments: bool = False) -> Iterator[Line]:
    """A line without = is a value with an empty key."""
    for line in map(str.strip, re.split(r"[\r\n]+", text)):
        if line[:7].upper() == "COMMENT":
            yield from [("COMMENT", line[7:].strip(), "")] * with_comments
            continue
        if not line:
            continue
        key, equals, value = line.partition("=")
        if not equals:
            yield "", line, ""
            continue
        tagged = value.endswith("]") and "[" in value and "NAME" not in key.upper()
        value, _, unit = value[:-1].rpartition("[") if tagged else (value, "", "")
        yield key.strip().upper(), value.strip(), unit.strip()


def kvn_messages(text: str) -> list[tuple[str, str]]:
    """The kind and the text of each. What comes before the first belongs to it."""
    found = list(_VERSION.finditer(text))
    cuts = [0, *(one.start() for one in found[1:]), len(text)]
    return [(one[1].upper(), text[cuts[i] : cuts[i + 1]]) for i, one in enumerate(found)]


def parse_kvn(kind: str, text: str) -> Parsed:
    lines = list(kvn_lines(text))
    for key, value, _ in lines:
        if not key and (word := _DECISIVE.match(value.upper())):
            raise InputError(f"the line of {word[0]} has no =")
    blocks = [Block("HEADER")]
    if kind == "OEM":
        return kind, list(_oem_blocks(lines))
    if kind != "CDM":
        blocks.append(Block("SEGMENT"))
    main, comments = blocks[-1], list[str]()
    # For each of a CDM's objects, the comments just before its first line.
    leading: list[list[str]] = []
    # A CDM's comments hold the hard-body radius and the atmosphere's error.
    for key, value, unit in kvn_lines(text, with_comments=kind == "CDM"):
        if kind == "CDM" and key == "OBJECT":
            blocks.append(main := Block("SEGMENT"))
            leading.append(comments)
        comments = [*comments, value] if key == "COMMENT" else []
        if key == "MAN_EPOCH_IGNITION":
            blocks.append(Block("MANEUVERPARAMETERS"))
        (blocks[-1] if key.startswith("MAN_") else main).add(key, value, unit)
    if len(leading) == 2 == len(blocks) - 1:
        _place_sizes(blocks, leading)
    last = re.split(r"[\r\n]", text[-500:])[-1].strip(" \t\x1a\0")
    if last and last[:7].upper() != "COMMENT":
        _check_ending(lines, blocks[0])
    return kind, blocks


def _place_sizes(blocks: list[Block], leading: list[list[str]]) -> None:
    """The standard puts an object's comments before its OBJECT line, where a size is its own.

    CARA writes the combined HBR before the first object. So that one is the object's own only if
    the second has its HBR in the same place.
    """

    def sizes(texts: list[str]) -> set[str | None]:
        return set(map(quantity_of, texts)) & {"HBR", "OPERATOR_HBR", "EXCLUSION_RADIUS"}

    def comments(block: Block) -> list[str]:
        return [text for text, _ in block.fields.get("COMMENT", [])]

    moved = sizes(leading[1]) - sizes(comments(blocks[2]))
    for index in (1, 0):
        for text in leading[index]:
            if quantity_of(text) in moved:
                blocks[index].fields["COMMENT"].remove((text, ""))
                blocks[index + 1].add("COMMENT", text)
        moved -= sizes(comments(blocks[1]))


def _shape(number: str) -> tuple[int, int]:
    """Its decimals, and the digits of its exponent."""
    mantissa, *exponent = re.split("[ED]", number.upper())
    return len(mantissa.partition(".")[2]), len("".join(exponent).lstrip("+-"))


def _check_ending(lines: list[Line], header: Block) -> None:
    """A last line without a line end may have lost digits. Its neighbours show its form."""
    key, value, unit = lines[-1]
    if not key or not value:
        raise InputError(f"it is cut short: it ends in {shown(key or value)}")
    if unit or not NUMBER.fullmatch(value) or not _USED_NUMBER.fullmatch(key):
        return
    alike = [line for line in lines[-7:-1] if line[0][:1] == key[0] and NUMBER.fullmatch(line[1])]
    shapes = {_shape(number) for _, number, _ in alike if float(number.upper().replace("D", "E"))}
    uniform = len(alike) > 2 and len(shapes) == 1
    if uniform and _shape(value) in shapes:
        return
    tagged = len(alike) > 2 and all(tag for _, _, tag in alike)
    if tagged or (uniform and any(map(operator.lt, _shape(value), *shapes))):
        raise InputError(
            f"it seems cut short: it ends in {key} = {value}, unlike the lines before. If that "
            "value is whole, end the file with a new line"
        )
    header.add(UNENDED, key)


def _oem_blocks(lines: list[Line]) -> Iterator[Block]:
    section, entries = "", iter(triangle_keys(AXES))
    yield (block := Block("HEADER"))
    for key, value, unit in lines:
        if not key and (marker := value.upper()).startswith(("META_ST", "COVARIANCE_ST")):
            if section == "COVARIANCE_START" and marker != "COVARIANCE_STOP":
                break
            section = marker
            if marker == "META_START":
                yield (block := Block("SEGMENT"))
        elif section == "COVARIANCE_START":
            if key == "EPOCH":
                yield (block := Block("COVARIANCEMATRIX"))
                entries = iter(triangle_keys(AXES))
            if block.kind != "COVARIANCEMATRIX" or (key and "CX_X" in block):
                raise InputError(
                    f"{key or 'a row of numbers'} is out of place: each covariance has its EPOCH, "
                    "then its COV_REF_FRAME, then its numbers"
                )
            block.add(key, value, unit)
            for word in value.split() * (not key):
                block.add(next(entries, "SURPLUS"), word)
        elif key:
            if key.startswith("USEABLE_") and section != "META_START":
                raise InputError(f"{key} is out of place: it belongs before META_STOP")
            block.add(key, value, unit)
        elif section == "META_STOP":
            yield (block := Block("STATEVECTOR"))
            for name, word in zip(["EPOCH", *AXES], words_of(value), strict=False):
                block.add(name, word)
    if section.endswith("_START"):
        raise InputError(f"it is cut short: {section} has no {section.replace('START', 'STOP')}")


def refuse_stray_keys(kind: str, blocks: list[Block]) -> None:
    """A key that is dropped changes the meaning if it names a frame, a time system or a burn."""
    for block in blocks:
        holds_frame = block.kind == ("COVARIANCEMATRIX" if kind == "OEM" else "SEGMENT")
        for key, values in block.fields.items():
            repeated = len(values) > 1 and block.kind == "MANEUVERPARAMETERS" and key != "COMMENT"
            if repeated or (key.startswith("MAN_") and "MAN_EPOCH_IGNITION" not in block):
                raise InputError(
                    f"a manoeuvre has {key}, but MAN_EPOCH_IGNITION is missing before it"
                )
            if key == "COV_REF_FRAME" and not holds_frame:
                raise InputError("COV_REF_FRAME is out of place: it belongs with the covariance")
            known = _FRAME_KEYS if block.kind != "COVARIANCEMATRIX" else {"COV_REF_FRAME"}
            if (_COVARIANCE_FRAME.match(key) or key == "REF_FRAME") and key not in known:
                raise InputError(f"{key} is no key here: a covariance's frame is COV_REF_FRAME")
