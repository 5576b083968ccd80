"""One object's state and covariance from an OPM, a CDM or an OEM."""

import contextlib
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lightning_fp.errors import CovarianceWarning, InputError
from lightning_fp.files import read_text
from lightning_fp.messages.blocks import AXES, Block, parse, shown
from lightning_fp.messages.covariance import read_covariance
from lightning_fp.messages.epochs import Epoch, checked_system
from lightning_fp.messages.frames import LOCAL_FRAMES, conversion, frame_named, local_axes

MAX_MESSAGE_BYTES = 32 * 2**20
_RTN_AXES = ["R", "T", "N", "RDOT", "TDOT", "NDOT"]
# States of an OEM that are interpolated, and how closely one fewer must agree, in m and m/s.
_NEIGHBOURS, _INTERPOLATED = 9, np.repeat([0.1, 1e-4], 3)


@dataclass(frozen=True)
class Message:
    """`state` (6,) and `covariance` (6, 6) are in m and m/s, in the inertial `frame` at `epoch`."""

    name: str
    identifier: str
    epoch: str
    time_system: str
    frame: str
    state: Any
    covariance: Any
    # Sentences on what was changed in reading it.
    notes: list[str]
    segment: Block = field(repr=False)
    manoeuvres: list[Block] = field(repr=False)

    def ballistic_coefficient(self) -> float:
        """The drag coefficient times area over mass, in m²/kg."""
        number = self.segment.number
        if "CD_AREA_OVER_MASS" in self.segment or "OBJECT" in self.segment:
            value = number("CD_AREA_OVER_MASS", "m**2/kg")
        else:
            area, mass = (
                number("DRAG_COEFF", "") * number("DRAG_AREA", "m**2"),
                number("MASS", "kg"),
            )
            value = area / mass if mass else 0.0
        if value <= 0:
            raise InputError(f"the ballistic coefficient is {value:g} m²/kg")
        return value

    def thrust(self) -> float:
        """Along the track, in m/s²."""
        return self.segment.number("THRUST_ACCELERATION", "m/s**2")

    def refuse_manoeuvres(self, horizon: float) -> None:
        epoch = Epoch.parse(self.epoch, self.time_system)
        for block in self.manoeuvres:
            ignition = block.text("MAN_EPOCH_IGNITION")
            start = Epoch.parse(ignition, self.time_system).seconds_after(epoch)
            burning = start < 0 and "MAN_DURATION" in block
            if 0 <= start < horizon or (burning and start + block.number("MAN_DURATION", "s") > 0):
                advice = f": the duration can be {start:.6g} s at most" if start > 0 else ""
                raise InputError(
                    f"a manoeuvre at {ignition} falls inside the horizon, and manoeuvres are not "
                    f"modelled{advice}"
                )


def read_message(path: str | Path, object: int = 1, repair_covariance: bool = False) -> Message:
    """Reads an OPM, a CDM or an OEM, in KVN or XML. Of an OEM it takes the first covariance.

    Args:
        path: The file.
        object: Which of a CDM's two objects.
        repair_covariance: Accepts a covariance that is indefinite by more than rounding.
    """
    text = read_text(Path(path), MAX_MESSAGE_BYTES, fallback="latin-1")
    try:
        with np.errstate(over="raise", invalid="raise"):
            message = _message(*parse(text), object, repair_covariance)
    except (FloatingPointError, np.linalg.LinAlgError):
        raise InputError(f"{path}: its numbers are too large") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for note in message.notes:
        warnings.warn(note, CovarianceWarning, 2)
    return message


def _segment(kind: str, blocks: list[Block], number: int) -> tuple[Block, list[Block]]:
    """The segment to use, and the blocks that belong to it."""
    if kind not in ("OPM", "CDM", "OEM"):
        raise InputError(f"it is a message of the kind {shown(kind)}, not an OPM, a CDM or an OEM")
    if isinstance(number, bool) or number not in ((1, 2) if kind == "CDM" else (1,)):
        has = "objects 1 and 2" if kind == "CDM" else "one object"
        raise InputError(f"this {kind} has {has}, so there is no object {number!r}")
    groups: list[list[Block]] = [[]]
    for block in blocks:
        groups += [[]] * (block.kind == "SEGMENT")
        groups[-1].append(block)
    found = groups[1:]
    if kind == "CDM":
        found = [
            one for one in found if one[0].text("OBJECT").replace(" ", "") == f"OBJECT{number}"
        ]
    if not found or (kind != "OEM" and len(found) > 1):
        raise InputError(f"it has {len(found)} segments for object {number}, and needs one")
    first = max(found, key=lambda group: any(one.kind == "COVARIANCEMATRIX" for one in group))
    return first[0], first[1:]


def _message(kind: str, blocks: list[Block], number: int, repair: bool) -> Message:
    segment, parts = _segment(kind, blocks, number)
    conjunction = kind == "CDM"
    centre = segment.text("ORBIT_CENTER", "EARTH") if conjunction else segment.text("CENTER_NAME")
    if centre != "EARTH":
        raise InputError(f"the central body is {shown(centre)}, and only the Earth is modelled")
    system = "UTC" if conjunction else checked_system(segment.text("TIME_SYSTEM"))
    given = frame_named(segment.text("REF_FRAME"))
    holder = next((block for block in parts if block.kind == "COVARIANCEMATRIX"), segment)
    axes, unit = (_RTN_AXES, "m") if conjunction else (AXES, "km")
    covariance, note = read_covariance(holder, axes, unit, repair)
    epoch = Epoch.parse(blocks[0].text("TCA") if conjunction else holder.text("EPOCH"), system)
    frame = "GCRF" if given == "GCRF" else "EME2000"

    def to_frame(source: str) -> Any:
        frozen = source in ("TOD", "TEME") and "REF_FRAME_EPOCH" in segment
        when = Epoch.parse(segment.text("REF_FRAME_EPOCH"), system) if frozen else epoch
        return conversion(source, frame, when)

    state = to_frame(given) @ (
        _state_at(epoch, system, parts) if kind == "OEM" else _state(segment)
    )
    axes_frame = "RTN" if conjunction else frame_named(holder.text("COV_REF_FRAME", given), True)
    matrix = local_axes(axes_frame, state) if axes_frame in LOCAL_FRAMES else to_frame(axes_frame)
    covariance = matrix @ covariance @ matrix.T * (1.0 if conjunction else 1e6)
    return Message(
        segment.label("OBJECT_NAME"),
        segment.label("OBJECT_ID", "INTERNATIONAL_DESIGNATOR", "OBJECT_DESIGNATOR"),
        epoch.texts(system, [0.0])[0],
        system,
        frame,
        state,
        (covariance + covariance.T) / 2,
        [note] * bool(note),
        segment,
        [block for block in parts if block.kind == "MANEUVERPARAMETERS"],
    )


def _state(block: Block) -> Any:
    return 1e3 * np.array([block.number(key, "km/s" if "DOT" in key else "km") for key in AXES])


def _state_at(epoch: Epoch, system: str, parts: list[Block]) -> Any:
    """An OEM's state at the epoch of its covariance, interpolated if it lists none then."""
    listed: dict[float, Block] = {}
    for block in (block for block in parts if block.kind == "STATEVECTOR"):
        with contextlib.suppress(InputError):
            delay = Epoch.parse(block.text("EPOCH"), system).seconds_after(epoch)
            listed[round(delay, 7)] = block
        if 0.0 in listed:
            return _state(listed[0.0])
    if len(listed) > 2 and min(listed) < 0 < max(listed):
        times = np.array(sorted(listed, key=abs)[:_NEIGHBOURS])
        states, scaled = np.stack([_state(listed[time]) for time in times]), times / abs(times[-1])
        full, fewer = (
            np.linalg.solve(np.vander(scaled[:size]), states[:size])[-1]
            for size in (len(times), len(times) - 1)
        )
        if (np.abs(full - fewer) < _INTERPOLATED).all():
            return full
    raise InputError("it has no state at the epoch of its first covariance, nor enough near it")
