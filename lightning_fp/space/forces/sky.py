"""Where the Earth points and where the Sun and Moon are, in a satellite's frame. All by ERFA."""

import warnings
from functools import lru_cache
from typing import NamedTuple

import erfa
import numpy as np
from numpy.polynomial import chebyshev

from lightning_fp.arrays import Array, MatrixArray, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.space.messages.epochs import Epoch, pole_at
from lightning_fp.space.messages.frames import conversion

# All but the Earth's turning is slow, and is fitted over blocks of this many seconds.
_BLOCK, _NODES = 4 * 86400.0, chebyshev.chebpts2(16)


class Scene(NamedTuple):
    """At the times (...): positions (..., 3) in m, and the rotations (..., 3, 3) into the ITRF."""

    sun: Array
    moon: Array
    to_earth: Array


class Sky:
    """t is in seconds from `epoch`."""

    def __init__(self, epoch: Epoch, frame: str) -> None:
        self.epoch, self._to_gcrf = epoch, conversion(frame, "GCRF", epoch)[:3, :3]
        self._blocks: dict[int, Array] = {}
        self._latest: tuple[Array, Scene] | None = None

    def _block(self, index: int) -> MatrixArray:
        if index not in self._blocks:
            t = _BLOCK * (index + (_NODES + 1) / 2)
            tt, ut1 = (self.epoch.julian(system, t) for system in ("TT", "UT1"))
            with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):
                bodies = -erfa.epv00(*tt)[0]["p"], erfa.moon98(*tt)["p"]
            parts = [
                *(erfa.DAU * body @ self._to_gcrf for body in bodies),
                (erfa.c2i06a(*tt) @ self._to_gcrf).reshape(-1, 9),
                erfa.pom00(*pole_at(sum(ut1) - erfa.DJM0), erfa.sp00(*tt)).reshape(-1, 9),
                ut1[1][:, None],
            ]
            self._blocks[index] = chebyshev.chebfit(_NODES, np.hstack(parts), len(_NODES) - 1)
        return self._blocks[index]

    def at(self, t: VectorArray) -> Scene:
        # Each force asks in turn about the same times.
        if (latest := self._latest) is not None and np.array_equal(latest[0], t):
            return latest[1]
        index, share = np.divmod(t / _BLOCK, 1)
        waves = np.cos(np.arccos(2 * share - 1)[..., None] * np.arange(len(_NODES)))
        slow = np.empty((*t.shape, 25))
        for one in np.unique(index):
            slow[index == one] = waves[index == one] @ self._block(int(one))
        nutation, wobble = (slow[..., i : i + 9].reshape(*t.shape, 3, 3) for i in (6, 15))
        turned = erfa.rz(erfa.era00(self.epoch.day, slow[..., 24]), nutation)
        self._latest = t.copy(), (scene := Scene(slow[..., :3], slow[..., 3:6], wobble @ turned))
        return scene

    def require_orientation(self, horizon: float) -> None:
        for seconds in (0.0, horizon):
            self.epoch.later(seconds).pole()


@lru_cache(maxsize=8)
def sky_of(epoch: str, frame: str) -> Sky:
    if frame not in ("EME2000", "GCRF"):
        raise InputError(f"a force's frame must be EME2000 or GCRF, not {frame!r}")
    return Sky(Epoch.parse(str(epoch), "UTC"), frame)
