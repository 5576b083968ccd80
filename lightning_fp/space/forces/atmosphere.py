"""Drag in the NRLMSISE-00 atmosphere, with the space weather of the date."""

import contextlib
import tempfile
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

import erfa
import numpy as np
from numpy.typing import ArrayLike

from lightning_fp.arrays import StackedArray, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import positive
from lightning_fp.space.earth import EARTH_ROTATION, inner
from lightning_fp.space.forces.real_force import RealForce, library
from lightning_fp.storage.files import read_text

# CelesTrak's whole table is about a tenth of this limit.
_NAME, _MAX_TABLE_BYTES = "NRLMSISE-00 drag", 2**25
# The geomagnetic index changes this often, in days, and the model looks this far back.
_STEP, _HISTORY = 1 / 8, 3
_FLUXES = "f107_observed", "f107_obs_avg81", "f107_adjusted", "f107_adj_avg81"
_NEWER = "--space-weather (space_weather=) takes a newer table, such as CelesTrak's SW-All.txt"


@lru_cache(maxsize=4)
def _weather(path: str | None, modified: float = 0.0) -> Any:
    provider = library(_NAME).FileSpaceWeatherProvider
    if path is None:
        return provider.from_default_file()
    lines = [line.rstrip() for line in read_text(Path(path), _MAX_TABLE_BYTES).splitlines()]
    flaw = "it lacks BEGIN OBSERVED or END OBSERVED"
    if {"BEGIN OBSERVED", "END OBSERVED"} <= set(lines):
        with tempfile.TemporaryDirectory() as folder:
            (plain := Path(folder, "weather.txt")).write_text("\n".join(lines) + "\n", "utf-8")
            try:
                return provider.from_file(str(plain), "Hold")
            except Exception as error:
                flaw = str(error)
    raise InputError(f"{path} is no space weather table in CelesTrak's text format: {flaw}")


def _date(day: float) -> str:
    return "{}-{:02}-{:02}".format(*erfa.jd2cal(erfa.DJM0, day)[:3])


class AtmosphericDrag(RealForce):
    """−½ ρ B |w| w, where w is the velocity through air that turns with the Earth.

    ρ is that of Picone et al., "NRLMSISE-00 empirical model of the atmosphere".

    >>> force = lfp.orbits.AtmosphericDrag("2024-01-01T00:00:00", coefficient=0.02)

    Args:
        coefficient: B, the drag coefficient times area over mass, in m²/kg.
        space_weather: A table in CelesTrak's text format. By default the one that brahe carries.
    """

    def __init__(
        self,
        epoch: str,
        frame: str = "EME2000",
        *,
        coefficient: float,
        space_weather: str | None = None,
    ) -> None:
        super().__init__(epoch, frame)
        self.coefficient = positive(coefficient, "ballistic_coefficient")
        self.space_weather = space_weather and str(Path(space_weather).absolute())
        self._modified = 0.0
        with contextlib.suppress(OSError):
            self._modified = Path(space_weather).stat().st_mtime if space_weather else 0.0
        _weather(self.space_weather, self._modified)

    def __repr__(self) -> str:
        source = Path(self.space_weather).name if self.space_weather else "brahe's table"
        observed = _date(_weather(self.space_weather, self._modified).mjd_last_observed())
        weather = f"space weather from {source}, observed to {observed}"
        return f"AtmosphericDrag(NRLMSISE-00, coefficient={self.coefficient:.10g}, {weather})"

    def _days(self, t: ArrayLike) -> VectorArray:
        whole, fraction = self.sky.epoch.julian("UTC", t)
        return whole - erfa.DJM0 + fraction

    def cautions(self, horizon: float) -> list[str]:
        table = _weather(self.space_weather, self._modified)
        first, last = self._days([0, horizon])
        if first < table.mjd_min() + _HISTORY or last > table.mjd_max() + 1:
            known = f"from {_date(table.mjd_min() + _HISTORY)} to {_date(table.mjd_max())}"
            raise InputError(f"the space weather is known only {known}: {_NEWER}")
        if last <= (observed := table.mjd_last_observed()) + 1:
            return []
        kind = "daily" if last <= table.mjd_last_daily_predicted() + 1 else "monthly"
        return [
            f"The space weather after {_date(observed)} is a {kind} forecast, so the air's density "
            f"may be off by a factor of two or more. {_NEWER}."
        ]

    def jumps(self, start: float, end: float) -> VectorArray:
        first, last = self._days([start, end])
        days = _STEP * np.arange(np.ceil(first / _STEP), last / _STEP)
        return np.interp(days, [first, last], [start, end])

    def densities(self, position: StackedArray, t: VectorArray) -> StackedArray:
        """In kg/m³, (M, N, 1)."""
        brahe, epoch = library(_NAME), self.sky.epoch
        _use_our_data(brahe, _weather(self.space_weather, self._modified), self._days(t))
        longitude, latitude, height = erfa.gc2gd(1, position @ self.sky.at(t).to_earth.mT)
        places = np.stack([np.degrees(longitude), np.degrees(latitude), height.clip(0)], -1)
        start = brahe.Epoch.from_jd(epoch.day, brahe.TimeSystem.TAI) + epoch.fraction * erfa.DAYSEC
        density, found = brahe.density_nrlmsise00_geod, []
        for seconds, row in zip(t.tolist(), places, strict=True):
            now = start + seconds
            found.append([density(now, place) for place in row])
        return np.array(found)[..., None]

    def values(
        self, position: StackedArray, velocity: StackedArray, t: VectorArray
    ) -> StackedArray:
        wind = velocity - np.cross(EARTH_ROTATION * self.sky.at(t).to_earth[:, None, 2], position)
        braking = -self.coefficient / 2 * self.densities(position, t) * np.sqrt(inner(wind, wind))
        return wind * braking


@cache
def _orientation() -> Any:
    return library(_NAME).FileEOPProvider.from_default_standard(True, "Hold")


def _use_our_data(brahe: ModuleType, table: object, days: VectorArray) -> None:
    """brahe has one set of tables for the whole process, which a user's own code may replace.

    Setting them takes 30 ms, so it is done only if a value that the model reads is not ours.
    """
    read = [float(day) for day in np.arange(days.min() // 1 - _HISTORY, days.max() // 1 + 1)]
    for ours, names, use in (
        (table, ("ap_all", "ap_daily", *_FLUXES), brahe.set_global_space_weather_provider),
        (_orientation(), ("ut1_utc",), brahe.set_global_eop_provider),
    ):
        try:
            same = all(
                getattr(brahe, f"get_global_{name}")(day) == getattr(ours, f"get_{name}")(day)
                for name in names
                for day in read
            )
        except Exception:
            # There is no table yet, or it does not reach these days.
            same = False
        if not same:
            use(ours)
