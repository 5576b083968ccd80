"""Manoeuvres, as a user or an OPM gives them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.errors import InputError, brief
from lightning_fp.inputs.durations import seconds_in
from lightning_fp.space.messages.blocks import Block, shown
from lightning_fp.space.messages.epochs import Epoch
from lightning_fp.space.messages.frames import LOCAL_FRAMES, conversion, frame_named
from lightning_fp.storage.description import Part

BURN_FRAMES = ("RTN", "TNW", "inertial")
# In seconds. An impulse is flown as a burn this short.
IMPULSE = 1e-4
# In a manoeuvre's block: why it cannot be flown.
UNREAD = "unread"
# A share, and degrees. Larger errors are no small Gaussian spread, and likely a slip of units.
_LARGEST_SIZE_ERROR, _LARGEST_TILT = 0.3, 20.0


def _number(value: float | str, name: str, most: float = math.inf) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(value, bool) or not 0 <= number < most:
        limit = f" and below {most:g}" * (most < math.inf)
        raise InputError(
            f"a burn's {name} must be a number of at least 0{limit}, not {brief(value)}"
        )
    return number


def _is_zero(span: object) -> bool:
    return str(span).strip().rstrip("sminhd").strip("+-") in ("0", "0.0", "0.")


def offset_of(when: Any, epoch: Epoch | None, name: str) -> float:
    """The seconds from the epoch to a UTC date, or in a span of either sign such as -90min."""
    if isinstance(when, str) and ":" in when:
        if epoch is None:
            raise InputError(f"{name} is a date, and the orbit has no epoch: give it in seconds")
        return Epoch.parse(when.strip(), "UTC").seconds_after(epoch)
    if _is_zero(when):
        return 0.0
    if isinstance(when, str):
        text = when.strip().removeprefix("+")
        return (-1 if text.startswith("-") else 1) * seconds_in(text.removeprefix("-"), name)
    return -seconds_in(-when, name) if when < 0 * when else seconds_in(when, name)


class Burn(Part):
    """A change of velocity, at once or at a constant thrust.

    Its errors are Gaussian and add to it, along it and across it, as in Gates's model.

    See Gates, "A simplified model of midcourse maneuver execution errors".

    >>> lfp.Burn("5min", [0, 0.3, 0.4], size_error=0.02).size
    0.5

    Args:
        time: Of ignition: seconds from the epoch, a span such as "90min", or a UTC date.
        delta_v: Its three components, in m/s.
        duration: In seconds, or a span. 0 is an impulse.
        frame: "RTN" or "TNW", which turn with each path, or "inertial".
        size_error: The standard deviation of its size, as a share of it.
        direction_error: That of its direction about each of two axes, in degrees.
        mass_loss: The share of the mass that it uses, by which the acceleration grows.
    """

    def __init__(
        self,
        time: float | str,
        delta_v: Sequence[float],
        duration: float | str = 0.0,
        frame: str = "RTN",
        size_error: float = 0.0,
        direction_error: float = 0.0,
        mass_loss: float = 0.0,
    ) -> None:
        try:
            is_date = isinstance(time, str) and ":" in time and Epoch.parse(time.strip(), "UTC")
            self.time = time if is_date else offset_of(time, None, "a burn's time")
            self.delta_v = [float(part) for part in delta_v]
        except (TypeError, ValueError) as error:
            raise InputError(f"a burn needs a time and three numbers in m/s: {error}") from None
        if len(self.delta_v) != 3 or not math.isfinite(self.size):
            raise InputError(f"a burn's delta_v must be three numbers in m/s, not {brief(delta_v)}")
        if frame not in BURN_FRAMES:
            raise InputError(f"a burn's frame must be one of {', '.join(BURN_FRAMES)}")
        self.duration = 0.0 if _is_zero(duration) else seconds_in(duration, "a burn's duration")
        self.frame, self.mass_loss = frame, _number(mass_loss, "mass_loss", 1)
        self.size_error = _number(size_error, "size error, a share,", _LARGEST_SIZE_ERROR)
        self.direction_error = _number(
            direction_error, "direction error, in degrees,", _LARGEST_TILT
        )

    def __repr__(self) -> str:
        when = self.time if isinstance(self.time, str) else f"t = {self.time:.10g} s"
        parts = ", ".join(f"{part:.6g}" for part in self.delta_v)
        errors = f"errors of {100 * self.size_error:g} % and {self.direction_error:g} deg"
        return (
            f"a burn of [{parts}] m/s in {self.frame} axes at {when}"
            + f" over {self.duration:g} s" * bool(self.duration)
            + f" ({errors if self.unknowns else 'exact'})"
        )

    @property
    def size(self) -> float:
        return math.hypot(*self.delta_v)

    @property
    def span(self) -> tuple[float, float]:
        return float(self.time), float(self.time) + max(self.duration, IMPULSE)

    @property
    def unknowns(self) -> int:
        """The standard normal numbers that its errors take."""
        return (bool(self.size_error) + 2 * bool(self.direction_error)) * bool(self.size)

    def changed(self, **changes: object) -> "Burn":
        return Burn(**{**vars(self), **changes})

    def from_epoch(self, epoch: Epoch | None) -> "Burn":
        return self.changed(time=offset_of(self.time, epoch, "a burn's time"))

    def with_errors(self, errors: ArrayLike | None) -> "Burn":
        """`errors` are a share of the size, and perhaps degrees. Its own errors prevail."""
        if errors is None or self.unknowns:
            return self
        size, *direction = np.array(errors, dtype=object, ndmin=1)
        if len(direction) > 1:
            raise InputError("a burn's error is two numbers at most: a share, and degrees")
        return self.changed(size_error=size, direction_error=sum(direction))

    def realised(self, normals: MatrixArray) -> MatrixArray:
        """The changes of velocity (N, 3) for standard normal numbers (N, `unknowns`)."""
        change = self.delta_v * (1 + self.size_error * normals[:, :1].sum(1, keepdims=True))
        if self.direction_error and self.size:
            across = np.linalg.svd([self.delta_v])[2][1:]
            change += self.size * math.radians(self.direction_error) * normals[:, -2:] @ across
        return change

    def pace(self, share: VectorArray) -> VectorArray:
        """The acceleration over its mean, this share of the way through."""
        loss = self.mass_loss
        return -loss / math.log1p(-loss) / (1 - loss * share) if loss else np.ones_like(share)


def as_burns(burns: object, errors: ArrayLike | None = None) -> list[Burn]:
    """From a `Burn`, a text "WHEN,R,T,N" or "WHEN,R,T,N,DURATION", or a list of either."""
    found = []
    for one in burns if isinstance(burns, list | tuple) else [burns] * (burns is not None):
        if isinstance(one, str) and len(parts := one.split(",")) in (4, 5):
            one = Burn(parts[0], parts[1:4], *parts[4:])  # type: ignore[arg-type]
        if not isinstance(one, Burn):
            raise InputError(
                f"a burn is a Burn, or WHEN,R,T,N[,DURATION] such as 2h,0,0.1,0, not {one!r:.80}"
            )
        found.append(one.with_errors(errors))
    return found


def listed_burn(
    block: Block, epoch: Epoch, system: str, frame: str, horizon: float, mass: float | None
) -> Burn | None:
    """An OPM's manoeuvre, or what is left of it at the epoch. None if it is outside the horizon."""
    ignition = Epoch.parse(block.text("MAN_EPOCH_IGNITION"), system)
    if (start := ignition.seconds_after(epoch)) >= horizon:
        return None
    duration = block.number("MAN_DURATION", "s")
    if start < -1e-7 and start + duration <= 0:
        return None
    if UNREAD in block:
        raise InputError(f"{block.label(UNREAD)}. Remove it from the file, and give it with --burn")
    change = 1e3 * np.array([block.number(f"MAN_DV_{axis}", "km/s") for axis in (1, 2, 3)])
    if (axes := frame_named(block.text("MAN_REF_FRAME"), True)) in LOCAL_FRAMES:
        axes = axes.removesuffix("_ROTATING")
    elif axes in ("ITRF", "TDR") and duration:
        raise InputError(f"a finite burn in {shown(axes)} is not modelled: give it in RTN")
    else:
        axes, change = "inertial", conversion(axes, frame, ignition)[:3, :3] @ change
    used = abs(block.number("MAN_DELTA_MASS", "kg")) if "MAN_DELTA_MASS" in block else 0.0
    left = min(1 + start / duration, 1.0) if duration else 1.0
    loss = left * used / mass if mass and left * used < mass else 0.0
    percent, degrees = (
        block.number(key, "") if key in block else 0.0
        for key in ("MAN_SIZE_ERROR", "MAN_DIRECTION_ERROR")
    )
    return Burn(max(start, 0.0), left * change, left * duration, axes, percent / 100, degrees, loss)
