"""Frames, as (6, 6) matrices that act on position and velocity. IAU 2006/2000A, by ERFA."""

import re
from typing import Any

import erfa
import numpy as np

from lightning_fp.errors import InputError
from lightning_fp.messages.blocks import shown
from lightning_fp.messages.epochs import Epoch

EARTH_ROTATION = 7.292115146707e-5
FRAMES = ("EME2000", "GCRF", "TOD", "TEME", "ITRF")
LOCAL_FRAMES = ("RTN", "TNW")
_ALIASES = {"J2000": "EME2000", "ICRF": "GCRF", "TOD_EARTH": "TOD", "TEMEOFDATE": "TEME"}
_ALIASES |= dict.fromkeys(["RSW", "RIC", "QSW"], "RTN")


def frame_named(text: str, local: bool = False) -> str:
    """Realisations of the ITRF differ by centimetres, and count as one."""
    name = re.sub(r"^ITRF[-_ ]?(\d\d|\d{4})$", "ITRF", text).removesuffix("_INERTIAL")
    name, known = _ALIASES.get(name, name), FRAMES + LOCAL_FRAMES * local
    if name not in known:
        raise InputError(f"the frame {shown(text)} is not one of {', '.join(known)}")
    return name


def _both(rotation: Any) -> Any:
    return np.kron(np.eye(2), rotation)


def _to_gcrf(frame: str, epoch: Epoch) -> Any:
    if frame == "GCRF":
        return np.eye(6)
    tt = epoch.julian("TT")
    if frame == "EME2000":
        return _both(erfa.bp06(*tt)[0].T)
    if frame == "TOD":
        return _both(erfa.pnm06a(*tt).T)
    ut1 = epoch.julian("UT1")
    from_turning = erfa.rz(erfa.era00(*ut1), erfa.c2i06a(*tt)).T
    if frame == "TEME":
        return _both(from_turning @ erfa.rz(erfa.gmst82(*ut1), np.eye(3)))
    carried = np.eye(6)
    carried[3, 1], carried[4, 0] = -EARTH_ROTATION, EARTH_ROTATION
    return _both(from_turning) @ carried @ _both(erfa.pom00(*epoch.pole(), erfa.sp00(*tt)).T)


def conversion(source: str, target: str, epoch: Epoch) -> Any:
    """To an inertial `target`. The slow turning of TOD and TEME, under 0.1 mm/s, is left out."""
    return np.eye(6) if source == target else _to_gcrf(target, epoch).T @ _to_gcrf(source, epoch)


def local_axes(frame: str, state: Any) -> Any:
    """From RTN or TNW at an inertial state. The axes are frozen, so there is no ω × r term."""
    first, normal = state[:3] if frame == "RTN" else state[3:], np.cross(state[:3], state[3:])
    if not np.linalg.norm(normal) > 0:
        raise InputError(f"the state has no {frame} axes: it has no angular momentum")
    axes = np.stack([first, np.cross(normal, first), normal], 1)
    return _both(axes / np.linalg.norm(axes, axis=0))
