"""Each force against brahe's own functions and its propagator."""

import sys

import brahe
import library_orbits
import numpy as np
import pytest
import torch

import lightning_fp as lfp
from lightning_fp import orbits
from lightning_fp.space.forces import gravity
from lightning_fp.space.messages.epochs import Epoch
from lightning_fp.space.messages.frames import conversion
from lightning_fp.space.satellites.expansion_fit import nominal_track
from lightning_fp.space.satellites.force_model import ForceModel

UTC = "2024-03-01T12:00:00"
LOW = np.array([4.9e6, 3.1e6, 3.4e6, -4920.0, 5650.0, 1950.0])
FORCES = {
    "gravity": lambda *date: orbits.Geopotential(*date),
    "sun": orbits.Sun,
    "moon": orbits.Moon,
    "tides": orbits.SolidTides,
    "relativity": orbits.Relativity,
    "radiation": lambda *date: orbits.RadiationPressure(*date, coefficient=0.03),
    "drag": lambda *date: orbits.AtmosphericDrag(*date, coefficient=0.02),
}


@pytest.mark.parametrize("frame", ["GCRF", "EME2000"])
@pytest.mark.parametrize("name", FORCES)
def test_a_force_has_the_librarys_value(name, frame):
    turn, force = conversion("GCRF", frame, Epoch.parse(UTC, "UTC")), FORCES[name](UTC, frame)
    for t, x in (0.0, LOW), (5e5, -LOW), (-3000.0, np.roll(LOW.reshape(2, 3), 1, 1).ravel()):
        true = library_orbits.forces(library_orbits.epoch_of(UTC) + t)(x, 0.02, 0.03)[name]
        if name == "gravity":
            true = true + gravity.FIELD_MU * x[:3] / np.linalg.norm(x[:3]) ** 3
        ours = force.acceleration(*torch.tensor(turn @ x).chunk(2), torch.tensor(t).double())
        assert np.linalg.norm(ours.numpy() - turn[:3, :3] @ true) <= 2e-5 * np.linalg.norm(true)


def test_the_shadow_is_the_librarys_through_the_penumbra():
    force = FORCES["radiation"](UTC, "GCRF")
    sun = library_orbits.bodies(library_orbits.epoch_of(UTC))[0]
    away, side = -sun / np.linalg.norm(sun), np.cross(sun, [0, 0, 1]) / np.linalg.norm(sun[:2])
    points = 3e6 * away + np.linspace(6.35e6, 6.41e6, 60)[:, None] * side
    true = np.array([brahe.eclipse_conical(point, sun) for point in points])
    assert ((true > 0) & (true < 1)).sum() > 10 and true[0] == 0 and true[-1] == 1
    assert force.lit(points[None], np.zeros(1)).ravel() == pytest.approx(true, abs=1e-3)


def by_the_library(tides):
    value, model = brahe.ParameterSource.value, brahe.GravityModelType.EGM2008_120
    solid = brahe.PermanentTideConfig.AUTO, brahe.SolidTideConfig(), None
    config = brahe.ForceModelConfig(
        gravity=brahe.GravityConfiguration.spherical_harmonic(36, 36, model),
        drag=brahe.DragConfiguration(brahe.AtmosphericModel.NRLMSISE00, value(0.02), value(1.0)),
        relativity=True,
        mass=value(1.0),
        tides=brahe.TidesConfiguration(*solid, brahe.EphemerisSource.LowPrecision)
        if tides
        else None,
    )
    start, settings = (
        library_orbits.epoch_of(UTC),
        brahe.NumericalPropagationConfig.high_precision(),
    )
    propagator = brahe.NumericalOrbitPropagator(start, LOW, settings.with_max_step(10.0), config)
    propagator.propagate_to(start + 10800.0)
    return propagator.current_state()[:3]


def test_three_hours_agree_with_the_librarys_own_propagator():
    def ours(*names):
        forces = [orbits.TwoBody(gravity.FIELD_MU), *(FORCES[name](UTC, "GCRF") for name in names)]
        return nominal_track(ForceModel(forces), LOW, 0.0, 10800.0).states[-1, 0, :3]

    rigid, true = ours("gravity", "drag", "relativity"), by_the_library(False)
    assert np.linalg.norm(rigid - true) < 1e-3 * np.linalg.norm(rigid - ours("gravity")) < 1
    # The library's tides have more terms, and its own rough Moon.
    moved, truly = (
        ours("gravity", "drag", "relativity", "tides") - rigid,
        by_the_library(True) - true,
    )
    assert np.linalg.norm(moved - truly) < 0.1 * np.linalg.norm(truly)


def weather_table(path, flux):
    days = np.arange("2023-11-01", "2024-03-02", dtype="datetime64[D]").tolist()
    rows = [
        f"{day:%Y %m %d} 2599  1" + "  7" * 8 + "  56" + "   3" * 9 + " 0.1 0 100"
        f"{flux:6.1f} 0" + f"{flux:6.1f}" * 5
        for day in days
    ]
    lines = ["DATATYPE CssiSpaceWeather", "VERSION 1.2", "BEGIN OBSERVED", *rows, "END OBSERVED"]
    path.write_text("\r\n".join(lines), "utf-8-sig")
    return str(path)


def test_a_table_of_space_weather_sets_the_density_and_the_dates(tmp_path):
    quiet, active = (
        orbits.AtmosphericDrag(
            UTC, coefficient=1.0, space_weather=weather_table(tmp_path / f"{flux}", flux)
        )
        for flux in (70.0, 220.0)
    )
    low, high = (one.densities(LOW[None, None, :3], np.zeros(1)).item() for one in (quiet, active))
    assert 5 * low < high < 50 * low and quiet.cautions(3600.0) == []
    with pytest.raises(
        lfp.InputError, match=r"known only from 2023-11-04 to 2024-03-01.*--space-weather"
    ):
        quiet.cautions(86400.0)
    (tmp_path / "other").write_text("DATE,BSRN\n")
    with pytest.raises(lfp.InputError, match="no space weather table"):
        orbits.AtmosphericDrag(UTC, coefficient=1.0, space_weather=str(tmp_path / "other"))


def test_dates_past_the_data_are_flagged_or_refused():
    assert "forecast" in FORCES["drag"]("2039-01-01T00:00:00").cautions(60.0)[0]
    for name, cause in (
        ("drag", "space weather is known only"),
        ("gravity", "orientation is known only"),
    ):
        with pytest.raises(lfp.InputError, match=cause):
            FORCES[name]("2090-01-01T00:00:00").cautions(60.0)


def test_without_the_extra_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "brahe", None)
    gravity._field.cache_clear()
    with pytest.raises(lfp.InputError, match=r"pip install .lightning-fp\[forces\]"):
        orbits.Geopotential(UTC)


def test_a_plain_problem_sends_such_forces_to_the_right_one():
    with pytest.raises(lfp.InputError, match="RealOrbitProblem"):
        orbits.OrbitProblem(LOW, [1.0] * 3 + [1e-6] * 3, 600, [orbits.TwoBody(), orbits.Sun(UTC)])


def test_a_users_own_calls_to_brahe_do_not_change_the_drag():
    drag, state = FORCES["drag"](UTC), (LOW[None, None, :3], LOW[None, None, 3:], np.zeros(1))
    ours = drag.values(*state)
    brahe.set_global_space_weather_provider(brahe.StaticSpaceWeatherProvider.from_zero())
    assert (drag.values(*state) == ours).all()
    brahe.set_global_eop_provider(brahe.StaticEOPProvider.from_values(0, 0, 0.9, 0, 0, 0))
    assert (drag.values(*state) == ours).all()
