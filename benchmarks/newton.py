"""An orbit's true density by Newton's law in Cartesian coordinates, with SciPy and NumPy alone.

It shares no code with the package, so the tests and the benchmarks check `propagate` against it.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import uniform_direction

MU, RADIUS, J2 = 3.986004418e14, 6378137.0, 1.08262668e-3


def gravity(position):
    r = np.linalg.norm(position, axis=-1, keepdims=True)
    oblate = 1.5 * J2 * (RADIUS / r) ** 2 * (np.array([1, 1, 3]) - 5 * (position[:, 2:] / r) ** 2)
    return -MU * position / r**3 * (1 + oblate)


def flown(states, times, push=lambda states: 0.0):
    """The states (N, 6) at each of the rising times, (M, N, 6)."""

    def rates(_, flat):
        x = flat.reshape(-1, 6)
        return np.hstack([x[:, 3:], gravity(x[:, :3]) + push(x)]).ravel()

    run = solve_ivp(rates, (0, times[-1]), states.ravel(), "DOP853", times, rtol=3e-14, atol=1e-10)
    return run.y.T.reshape(len(times), -1, 6)


def elements(states):
    """The generalised equinoctial elements, (N, 6)."""
    position, velocity = states[:, :3], states[:, 3:]
    r, normal = np.linalg.norm(position, axis=1), np.cross(position, velocity)
    h, climb = np.linalg.norm(normal, axis=1), (position * velocity).sum(1) / r
    potential = MU * J2 * RADIUS**2 / (2 * r**3) * (3 * (position[:, 2] / r) ** 2 - 1)
    w = np.sqrt(2 * MU / r - (velocity**2).sum(1) - 2 * potential)
    c = np.sqrt(h**2 + 2 * r**2 * potential)
    node, tilt = np.arctan2(normal[:, 0], -normal[:, 1]), np.arccos(normal[:, 2] / h)
    along_node = position[:, 0] * np.cos(node) + position[:, 1] * np.sin(node)
    true = np.exp(1j * (node + np.arctan2(position[:, 2] / np.sin(tilt), along_node)))
    p = (c**2 / (MU * r) - 1 - 1j * c * climb / MU) * true
    k = (MU + c * w - r * climb**2 - 1j * climb * (c + w * r)) * true
    q, mean = np.tan(tilt / 2) * np.exp(1j * node), np.angle(k) + (p * k.conj()).imag / (MU + c * w)
    return np.stack([w**3 / MU, p.imag, p.real, q.imag, q.real, mean], 1)


def _gaps(states, targets):
    gaps = elements(states) - targets
    gaps[:, 5] = (gaps[:, 5] + np.pi) % (2 * np.pi) - np.pi
    return gaps


def _slopes(states):
    """∂elements/∂state (N, 6, 6), by differences of the fourth order."""
    centre, columns = elements(states), []
    for step in np.diag([1e3] * 3 + [1.0] * 3):
        near, far = (
            _gaps(states + k * step, centre) - _gaps(states - k * step, centre) for k in (1, 2)
        )
        columns.append((8 * near - far) / (12 * step.max()))
    return np.stack(columns, -1)


def first_states(state, covariance, size, seed):
    """Samples of the density that is Gaussian in the elements, and its Cartesian log there."""
    root = _slopes(state[None])[0] @ np.linalg.cholesky(covariance)
    white = np.random.default_rng(seed).normal(size=(size, 6))
    targets, states = elements(state[None]) + white @ root.T, np.tile(state, (size, 1))
    for _ in range(10):
        slopes = _slopes(states)
        states = states - np.linalg.solve(slopes, _gaps(states, targets)[..., None])[..., 0]
    volume = np.linalg.slogdet(slopes)[1] - np.linalg.slogdet(root)[1]
    return states, volume - (white**2).sum(1) / 2 - 3 * np.log(2 * np.pi)


def total_variations(solution, state, covariance, times, size=2000, seed=0):
    """TV at each time under J2, whose flow keeps Cartesian volumes, and its standard error."""
    first, log_true = first_states(state, covariance, size, seed)
    pairs = zip(times, flown(first, times), strict=True)
    logs = np.array([solution.cartesian.log_pdf(x, t) for t, x in pairs])
    shortfalls = np.maximum(-np.expm1(logs - log_true), 0)
    return shortfalls.mean(1), shortfalls.std(1) / size**0.5


def ball_probability(state, covariance, last, radius, time, size=4000):
    """Of a position within `radius` of the state `last`'s, by paths flown back from there."""
    steps, random = np.diag([1.0] * 3 + [1e-3] * 3), np.random.default_rng(0)
    slopes, centre = _slopes(state[None])[0], elements(state[None])
    root = slopes @ np.linalg.cholesky(covariance)

    def white(states):
        first = flown(states, [-time])[0]
        return np.linalg.solve(root, _gaps(first, centre).T).T, first

    near = white(last + np.vstack([np.zeros(6), steps]))[0]
    rates = (near[1:] - near[0]).T / steps.diagonal()
    moves = radius * random.random((size, 1)) ** (1 / 3) * uniform_direction.rvs(3, size, random)
    # Velocities from their Gaussian given the position, as linearised about `last`.
    basis, triangle = np.linalg.qr(rates[:, 3:])
    shocks = random.normal(size=(size, 3))
    speeds = np.linalg.solve(triangle, (shocks - (near[0] + moves @ rates[:, :3].T) @ basis).T).T
    z, first = white(last + np.hstack([moves, speeds]))
    volume = np.linalg.slogdet(_slopes(first))[1] - np.linalg.slogdet(root)[1]
    logs = volume - ((z**2).sum(1) - (shocks**2).sum(1)) / 2 - np.linalg.slogdet(triangle)[1]
    return float(np.exp(logs).mean() * 4 / 3 * np.pi * radius**3 / (2 * np.pi) ** 1.5)
