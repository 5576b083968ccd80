"""An Orbit Comprehensive Message (CCSDS 502.0-B-3), as the blocks of an OEM with manoeuvres."""

import math
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import AXES, NUMBER, Block, shown, triangle_keys, words_of
from lightning_fp.space.messages.burns import UNREAD
from lightning_fp.space.messages.epochs import Epoch, checked_system
from lightning_fp.space.messages.frames import frame_named
from lightning_fp.space.messages.syntax import PASSED_OVER, Parsed, kvn_lines, tag_of, unit_of

_SECTIONS = {
    "METADATA": "META",
    **{one: one for one in ("TRAJ", "PHYS", "COV", "MAN", "PERT", "OD", "USER")},
}
# The key of a section's lines of data.
_DATA = ""
_SIZES = {"CARTPV": 6, "CARTPVA": 9}  # The numbers in a line of each type.
_PHYSICAL = {
    "WET_MASS": "MASS",
    "DRAG_CONST_AREA": "DRAG_AREA",
    "DRAG_COEFF_NOM": "DRAG_COEFF",
    "SRP_CONST_AREA": "SOLAR_RAD_AREA",
    "SOLAR_RAD_COEFF": "SOLAR_RAD_COEFF",
}
_KEYS = {
    "TRAJ": "ID PREV_ID NEXT_ID BASIS BASIS_ID REF_FRAME FRAME_EPOCH TYPE UNITS",
    "COV": "ID PREV_ID NEXT_ID BASIS BASIS_ID REF_FRAME FRAME_EPOCH TYPE UNITS ORDERING SCALE_MIN "
    "SCALE_MAX CONFIDENCE",
}
_UNITS = {"KM", "KM/S", "KM/S**2", "KM**2", "KM**2/S", "KM**2/S**2"}
_BURN_UNITS = {"KM/S", "KM/S**2", "S", "KG", "%", "DEG", "N/A", "N"}
_ERRORS = {"DV_MAG_SIGMA": "MAN_SIZE_ERROR", "DV_DIR_SIGMA": "MAN_DIRECTION_ERROR"}


def _kvn_sections(text: str) -> list[Block]:
    sections, is_open = [Block("HEADER")], False
    for key, value, unit in kvn_lines(text):
        name, _, edge = value.upper().rpartition("_")
        if not key and name in _SECTIONS.values() and edge in ("START", "STOP"):
            if is_open != (edge == "STOP") or (is_open and name != sections[-1].kind):
                raise InputError(f"{value} is out of place: each section needs its START and STOP")
            sections += [Block(name)] * (is_open := not is_open)
        elif is_open or (len(sections) == 1 and key):
            # A list of units is a value in brackets.
            is_list = key.endswith("_UNITS") and unit
            sections[-1].add(key, *((unit, "") if is_list else (value, unit)))
        elif value.strip("\x1a\0"):
            raise InputError(f"{shown(key or value)} lies outside every section")
    if is_open:
        raise InputError(
            f"it is cut short: {sections[-1].kind}_START has no {sections[-1].kind}_STOP"
        )
    return sections


def _xml_sections(root: Element) -> list[Block]:
    sections = []
    for element in root.iter():
        if tag_of(element) in _SECTIONS:
            sections.append(section := Block(_SECTIONS[tag_of(element)]))
            for child in element:
                key = _DATA if tag_of(child).endswith("LINE") else tag_of(child)
                section.add(key, (child.text or "").strip(), unit_of(child))
    return sections


def _listed(section: Block, key: str) -> list[str]:
    return [word for word in re.split(r"[\s,\[\]]+", section.text(key, "")) if word]


def _why_unread(section: Block) -> str:
    """Empty for a TRAJ or COV section of a type, a frame and a centre that are read."""
    name = section.kind
    if (kind := section.text(f"{name}_TYPE", "CARTPV")) not in _SIZES:
        return f"{name}_TYPE is {shown(kind)}: only CARTPV and CARTPVA are read"
    if (centre := section.text("CENTER_NAME", "EARTH")) != "EARTH":
        return f"the central body is {shown(centre)}, and only the Earth is modelled"
    try:
        frame_named(section.text(f"{name}_REF_FRAME", "GCRF"), local=name == "COV")
    except InputError as error:
        return str(error)
    return ""


class _Reader:
    def __init__(self, sections: list[Block]) -> None:
        self.sections = sections
        if len(metas := self.of_kind("META")) != 1:
            raise InputError(f"an OCM needs one META section, and this has {len(metas)}")
        self.meta = metas[0]
        self.system = checked_system(self.meta.text("TIME_SYSTEM", "UTC"))

    def of_kind(self, kind: str) -> list[Block]:
        return [section for section in self.sections if section.kind == kind]

    def readable(self, kind: str, header: Block) -> list[Block]:
        """The sections of that kind that are of use. If none is, the first one says why."""
        sections = self.of_kind(kind)
        flaws = [_why_unread(section) for section in sections]
        if flaws and all(flaws):
            raise InputError(flaws[0])
        for number, flaw in enumerate(flaws, 1):
            header.add(PASSED_OVER, flaw and f"{kind} section {number} is not used, since {flaw}.")
        return [section for section, flaw in zip(sections, flaws, strict=True) if not flaw]

    def date(self, word: str) -> str:
        """A number counts seconds from EPOCH_TZERO."""
        if not NUMBER.fullmatch(word):
            return word
        if not abs(seconds := float(word.upper().replace("D", "E"))) < 1e10:
            raise InputError(f"the time {shown(word)} is too far from EPOCH_TZERO")
        zero = Epoch.parse(self.meta.text("EPOCH_TZERO"), self.system)
        return zero.texts(self.system, [seconds])[0]

    def rows(self, section: Block, size: int) -> Iterator[tuple[str, list[str]]]:
        for line, _ in section.fields.get(_DATA, []):
            when, *numbers = words_of(line)
            if len(numbers) != size:
                raise InputError(
                    f"its {section.kind} at {shown(when)} has {len(numbers)} numbers, not {size}"
                )
            yield self.date(when), numbers

    def size(self, section: Block) -> int:
        """Of its state, once its keys are found to mean what is assumed here."""
        name = section.kind
        known = {f"{name}_{key}" for key in _KEYS[name].split()}
        for key in section.fields:
            if key not in known and re.match(rf"{name}_|.*(FRAME|TYPE|ORDERING)", key):
                raise InputError(f"{key} is no key of an OCM's {name} section")
        if odd := set(_listed(section, f"{name}_UNITS")) - _UNITS:
            raise InputError(f"{name}_UNITS has {shown(min(odd))}, but the standard has km and s")
        return _SIZES[section.text(f"{name}_TYPE", "CARTPV")]

    def segment(self, section: Block) -> list[Block]:
        meta = Block("SEGMENT")
        meta.add("OBJECT_NAME", self.meta.label("OBJECT_NAME"))
        meta.add("OBJECT_ID", self.meta.label("INTERNATIONAL_DESIGNATOR", "OBJECT_DESIGNATOR"))
        meta.add("TIME_SYSTEM", self.system)
        meta.add("CENTER_NAME", section.text("CENTER_NAME", "EARTH"))
        meta.add("REF_FRAME", section.text("TRAJ_REF_FRAME", "ICRF3"))
        meta.add("REF_FRAME_EPOCH", self.date(section.text("TRAJ_FRAME_EPOCH", "")))
        for key in ("USEABLE_START_TIME", "USEABLE_STOP_TIME"):
            meta.add(key, self.date(section.text(key, "")))
        for key in ("INTERPOLATION", "INTERPOLATION_DEGREE"):
            meta.add(key, section.text(key, ""))
        for physical in self.of_kind("PHYS"):
            given = physical.fields
            meta.fields |= {new: given[old] for old, new in _PHYSICAL.items() if old in given}
        rows = self.rows(section, self.size(section))
        return [meta, *(Block.of("STATEVECTOR", ["EPOCH", *AXES], [t, *x[:6]]) for t, x in rows)]

    def covariances(self, section: Block) -> Iterator[Block]:
        n, ordering = self.size(section), section.text("COV_ORDERING", "LTM")
        if "COV_FRAME_EPOCH" in section and section.text("COV_REF_FRAME", "") in ("TOD", "TEME"):
            raise InputError("a covariance in a frame that COV_FRAME_EPOCH freezes is not read")
        places = np.arange(size := n * n).reshape(n, n)
        if ordering in ("LTM", "UTM"):
            triangle = np.tril_indices(n) if ordering == "LTM" else np.triu_indices(n)
            places[triangle] = np.arange(size := n * (n + 1) // 2)
        elif ordering not in ("FULL", "LTMWCC", "UTMWCC"):
            raise InputError(
                f"COV_ORDERING is {shown(ordering)}, not LTM, UTM, FULL, LTMWCC or UTMWCC"
            )
        lower = (places.T if ordering.startswith("U") else places)[np.tril_indices(6)]
        frame = section.text("COV_REF_FRAME", "TNW_INERTIAL")
        for when, numbers in self.rows(section, size):
            keys = ["EPOCH", "COV_REF_FRAME", *triangle_keys(AXES)]
            yield Block.of("COVARIANCEMATRIX", keys, [when, frame, *(numbers[i] for i in lower)])

    def burns(self, section: Block) -> Iterator[Block]:
        """One that cannot be flown says why, which matters only if it is inside the horizon."""
        names = _listed(section, "MAN_COMPOSITION")[1:]
        bases = {one.text("MAN_BASIS", "PLANNED") for one in self.of_kind("MAN")}
        if not names:
            raise InputError("a MAN section has no MAN_COMPOSITION")
        flaws = {
            "it is only a candidate, or the MAN sections differ in MAN_BASIS: keep those to be "
            "flown": len(bases) > 1 or "CANDIDATE" in bases,
            "it has a duty cycle": section.text("DC_TYPE", "CONTINUOUS") != "CONTINUOUS",
            "MAN_UNITS are not the standard's": set(_listed(section, "MAN_UNITS")) - _BURN_UNITS,
        }
        for when, words in self.rows(section, len(names)):
            row = Block.of("", names, words)
            burn = Block.of("MANEUVERPARAMETERS", ["MAN_EPOCH_IGNITION"], [when])
            burn.add("MAN_DURATION", row.text("MAN_DURA", "0"))
            burn.add("MAN_DELTA_MASS", row.text("DELTA_MASS", ""))
            burn.add("MAN_REF_FRAME", section.text("MAN_REF_FRAME", "TNW_INERTIAL"))
            for old, new in _ERRORS.items():
                burn.add(new, row.text(old, ""))
            steady = "MAN_DURA" in row and row.text("ACC_INTERP", "OFF") == "OFF"
            for number, axis in enumerate("XYZ", 1):
                if f"DV_{axis}" in row:
                    burn.add(f"MAN_DV_{number}", row.text(f"DV_{axis}"))
                elif f"ACC_{axis}" in row and steady and "ACC_MAG_SIGMA" not in row:
                    change = row.number(f"ACC_{axis}", "") * row.number("MAN_DURA", "")
                    burn.add(f"MAN_DV_{number}", repr(change))
            flaws["only DV_X to DV_Z, or a steady and exact ACC_X to ACC_Z, are read"] = (
                "MAN_DV_1" not in burn
            )
            burn.add(UNREAD, next((why for why, found in flaws.items() if found), ""))
            yield burn

    def distance(self, block: Block, segment: list[Block]) -> float:
        """In seconds, from the block's epoch to the span of the segment's states."""
        if len(segment) < 2:
            return math.inf
        when, first, last = (
            Epoch.parse(one.text("EPOCH"), self.system) for one in (block, segment[1], segment[-1])
        )
        return max(first.seconds_after(when), when.seconds_after(last), 0.0)


def parse_ocm(source: str | Element) -> Parsed:
    reader = _Reader(_kvn_sections(source) if isinstance(source, str) else _xml_sections(source))
    header = Block("HEADER")
    if not (segments := [reader.segment(section) for section in reader.readable("TRAJ", header)]):
        raise InputError("the OCM has no TRAJ section, so it has no state")
    burns = [burn for section in reader.of_kind("MAN") for burn in reader.burns(section)]
    owned: list[list[Block]] = [[] for _ in segments]
    for section in reader.readable("COV", header):
        for block in reader.covariances(section):
            distances = [reader.distance(block, one) for one in segments] if owned[1:] else [0.0]
            owned[int(np.argmin(distances))].append(block)
    parts = (one + more + burns for one, more in zip(segments, owned, strict=True))
    return "OEM", [header, *(block for part in parts for block in part)]
