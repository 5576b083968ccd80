"""Orbits under the full model from brahe's own functions and SciPy. It shares no code with ours.

States are in GCRF. The Sun and Moon are ERFA's, since brahe would download its good ones.
"""

from functools import cache

import brahe
import erfa
import numpy as np
from scipy.integrate import solve_ivp


@cache
def field():
    brahe.set_global_eop_provider(brahe.FileEOPProvider.from_default_standard(True, "Hold"))
    brahe.set_global_space_weather_provider(brahe.FileSpaceWeatherProvider.from_default_file())
    return brahe.GravityModel.from_model_type(brahe.GravityModelType.EGM2008_120)


def epoch_of(utc):
    field()
    return brahe.Epoch.from_string(f"{utc}Z")


def bodies(epoch):
    tt = erfa.DJM0, epoch.mjd_as_time_system(brahe.TimeSystem.TT)
    return -erfa.DAU * erfa.epv00(*tt)[0]["p"], erfa.DAU * erfa.moon98(*tt)["p"]


def tide(position, sun, moon):
    """The gradient of the potential k₂ μ R⁵ P₂(cos ψ) / (d³ r³), by a complex step."""
    near = position + 1e-20j * np.eye(3)
    r, potential = np.sqrt((near**2).sum(1)), 0.0
    for mu, body in (brahe.GM_SUN, sun), (brahe.GM_MOON, moon):
        d = np.linalg.norm(body)
        potential += mu * (3 * (near @ body / (r * d)) ** 2 - 1) / 2 / (d * r) ** 3
    return 0.3 * 6378137.0**5 * potential.imag * 1e20


def forces(epoch, degree=36):
    """A function from a state, Cd·A/m and Cr·A/m to each force's acceleration."""
    turn, (sun, moon) = brahe.rotation_eci_to_ecef(epoch), bodies(epoch)
    pole = brahe.earth_rotation(epoch) @ brahe.bias_precession_nutation(epoch)

    def each(x, drag, radiation):
        r, air = x[:3], brahe.density_nrlmsise00(epoch, turn @ x[:3])
        push = brahe.accel_solar_radiation_pressure(r, sun, 1.0, 1.0, radiation, 4.56e-6)
        return {
            "gravity": brahe.accel_gravity_spherical_harmonics(r, turn, field(), degree, degree),
            "sun": brahe.accel_point_mass_gravity(r, sun, brahe.GM_SUN),
            "moon": brahe.accel_point_mass_gravity(r, moon, brahe.GM_MOON),
            "tides": tide(r, sun, moon),
            "relativity": brahe.accel_relativity(x),
            "radiation": push * brahe.eclipse_conical(r, sun),
            "drag": brahe.accel_drag(x, air, 1.0, drag, 1.0, pole),
        }

    return each


def flown(utc, states, span, drag, radiation, degree=36, push=None, rtol=1e-11, step=np.inf):
    """The states (N, 6) at the span's end. The coefficients are numbers, or one for each."""
    start, size = epoch_of(utc), len(states)
    coefficients = np.broadcast_to(drag, size), np.broadcast_to(radiation, size)

    def rates(t, flat):
        x, each = flat.reshape(-1, 6), forces(start + t, degree)
        controls = np.array(
            [sum(each(*one).values()) for one in zip(x, *coefficients, strict=True)]
        )
        return np.hstack([x[:, 3:], controls + (push(x) if push else 0.0)]).ravel()

    run = solve_ivp(rates, span, np.ravel(states), "DOP853", rtol=rtol, atol=1e-7, max_step=step)
    return run.y[:, -1].reshape(-1, 6)


def from_rtn(states, parts):
    up, normal = states[:, :3], np.cross(states[:, :3], states[:, 3:])
    axes = np.stack([up, np.cross(normal, up), normal], 1)
    return (parts[..., None] * axes / np.linalg.norm(axes, axis=2, keepdims=True)).sum(1)
