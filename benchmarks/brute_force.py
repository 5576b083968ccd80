"""Collisions by plain Monte Carlo, with NumPy alone. It shares no code with the package."""

from itertools import pairwise

import numpy as np
from newton import MU, gravity


def states_of(elements):
    """Position and velocity (..., 6) from (n, h, k, p, q, λ), by Broucke and Cefola's formulas."""
    n, h, k, p, q, mean = np.moveaxis(elements, -1, 0)
    angle = mean + 0.85 * (k * np.sin(mean) - h * np.cos(mean))
    for _ in range(30):
        sin, cos = np.sin(angle), np.cos(angle)
        step = (angle + h * cos - k * sin - mean) / (1 - h * sin - k * cos)
        if np.abs(step).max() < 1e-12:
            break
        angle = angle - step
    a, b = (MU / n**2) ** (1 / 3), 1 / (1 + np.sqrt(1 - h * h - k * k))
    speed, tilt = n * a / (1 - h * sin - k * cos), 1 + p * p + q * q
    first = np.stack([1 - p * p + q * q, 2 * p * q, -2 * p]) / tilt
    second = np.stack([2 * p * q, 1 + p * p - q * q, 2 * q]) / tilt
    along = (1 - h * h * b) * first + h * k * b * second
    across = h * k * b * first + (1 - k * k * b) * second
    position = a * (along * cos + across * sin - k * first - h * second)
    return np.moveaxis(np.concatenate([position, speed * (across * cos - along * sin)]), 0, -1)


def elements_of(state):
    position, velocity = state[:3], state[3:]
    r, normal = np.linalg.norm(position), np.cross(position, velocity)
    a, pole = 1 / (2 / r - velocity @ velocity / MU), normal / np.linalg.norm(normal)
    p, q = pole[0] / (1 + pole[2]), -pole[1] / (1 + pole[2])
    axes = states_of(np.array([1e-3, 0, 0, p, q, 0])).reshape(2, 3)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    (k, h), (x, y) = axes @ (np.cross(velocity, normal) / MU - position / r), axes @ position
    root = np.sqrt(1 - h * h - k * k)
    b = 1 / (1 + root)
    cos = k + ((1 - k * k * b) * x - h * k * b * y) / (a * root)
    sin = h + ((1 - h * h * b) * y - h * k * b * x) / (a * root)
    return np.array([(MU / a**3) ** 0.5, h, k, p, q, np.arctan2(sin, cos) + h * cos - k * sin])


def _in_elements(state):
    """The elements, and their slopes by the state."""
    mean = elements_of(state)
    steps = np.diag([1e-5 * mean[0], *[1e-5] * 5])
    slopes = (states_of(mean + steps) - states_of(mean - steps)).T / (2 * steps.diagonal())
    return mean, np.linalg.inv(slopes)


def transition(state, time):
    """The state after that time of two-body motion, and its slopes by the first."""
    mean, first = _in_elements(state)
    drift = np.eye(6)
    drift[5, 0] = time
    last = states_of(drift @ mean)
    return last, np.linalg.solve(_in_elements(last)[1], drift @ first)


def _root(covariance):
    scales = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    return scales[:, None] * vectors * np.sqrt(values.clip(0))


def drawn_elements(states, covariances, size, seed, cross=None):
    """(2, size, 6). `cross` is the covariance between the first state and the second."""
    cross = np.zeros((6, 6)) if cross is None else cross
    root = _root(np.block([[covariances[0], cross], [cross.T, covariances[1]]]))
    offsets = np.split(np.random.default_rng(seed).normal(size=(size, 12)) @ root.T, 2, 1)
    pairs = zip(map(_in_elements, states), offsets, strict=True)
    return np.stack([mean + offset @ slopes.T for (mean, slopes), offset in pairs])


def two_body_hits(elements, radius, window, cells):
    """Which of the pairs come within the radius. Every minimum of the distance is found."""

    def relative(rows, t):
        moved = elements[:, rows].copy()
        moved[..., 5] += moved[..., 0] * t
        first, second = states_of(moved)
        position, velocity = np.split(second - first, 2, 1)
        return np.linalg.norm(position, axis=1), (position * velocity).sum(1)

    times, everyone = np.linspace(*window, cells + 1), slice(None)
    distance, before = relative(everyone, times[0])
    hit = distance < radius
    for start, end in pairwise(times):
        distance, after = relative(everyone, end)
        hit |= distance < radius
        rows = np.flatnonzero((before < 0) & (after >= 0) & ~hit)
        low, high, at_low, at_high = start, end, before[rows], after[rows]
        for _ in range(6 * bool(len(rows))):
            middle = (low * at_high - high * at_low) / np.maximum(at_high - at_low, 1e-300)
            distance, rate = relative(rows, middle)
            hit[rows] |= distance < radius
            low, at_low = np.where(rate < 0, middle, low), np.where(rate < 0, rate, at_low)
            high, at_high = np.where(rate < 0, high, middle), np.where(rate < 0, at_high, rate)
        before = after
    return hit


def share(hits):
    """The probability, and its standard error."""
    return hits.mean(), max(hits.std(), 1 / len(hits) ** 0.5) / len(hits) ** 0.5


def _stepped(x, step, acceleration):
    def rates(x):
        return np.hstack([x[:, 3:], acceleration(x[:, :3])])

    a = rates(x)
    b = rates(x + step / 2 * a)
    c = rates(x + step / 2 * b)
    return x + step / 6 * (a + 2 * b + 2 * c + rates(x + step * c))


def noisy_hits(states, covariances, ages, noise, radius, end, size, seed, step=10.0):
    """Under J2 and white accelerations of one strength on all axes, from t = 0 to `end`.

    Each object starts `age` seconds before that, from a Cartesian Gaussian.
    """
    random = np.random.default_rng(seed)

    def advanced(x):
        x = _stepped(x, step / 2, gravity)
        x[:, 3:] += noise * step**0.5 * random.normal(size=(size, 3))
        return _stepped(x, step / 2, gravity)

    both = []
    for state, covariance, age in zip(states, covariances, ages, strict=True):
        x = state + random.normal(size=(size, 6)) @ _root(covariance).T
        for _ in range(round(age / step)):
            x = advanced(x)
        both.append(x)
    hit = np.zeros(size, bool)
    for _ in range(round(end / step)):
        first, both = both[1] - both[0], list(map(advanced, both))
        last = both[1] - both[0]
        chord = last[:, :3] - first[:, :3]
        s = (-(first[:, :3] * chord).sum(1) / (chord**2).sum(1)).clip(0, 1)[:, None]
        # Hermite's cubic is the chord, bent by the two velocities.
        bend = (1 - s) * (step * first[:, 3:] - chord) - s * (step * last[:, 3:] - chord)
        near = first[:, :3] + s * chord + s * (1 - s) * bend
        wait = (-(near * chord).sum(1) / (chord**2).sum(1))[:, None].clip(-s, 1 - s)
        hit |= np.linalg.norm(near + wait * chord, axis=1) < radius
    return hit


def rtn_axes(state):
    normal = np.cross(state[:3], state[3:])
    axes = np.stack([state[:3], np.cross(normal, state[:3]), normal], 1)
    return np.kron(np.eye(2), axes / np.linalg.norm(axes, axis=0))


def cdm(states, covariances, header="COMMENT HBR = 20 [m]", more=("", ""), **changes):
    """The text of a CDM, from inertial states and covariances in m and m/s."""
    fields = {"CREATION_DATE": "2026-02-26T06:00:00", "TCA": "2026-03-01T12:00:00"} | changes
    lines = ["CCSDS_CDM_VERS = 1.0", *(f"{key} = {value}" for key, value in fields.items()), header]
    names = ["R", "T", "N", "RDOT", "TDOT", "NDOT"]
    for i, (state, covariance) in enumerate(zip(states, covariances, strict=True)):
        lines += [f"OBJECT = OBJECT{i + 1}", f"OBJECT_DESIGNATOR = 9999{i}"]
        lines += [f"OBJECT_NAME = PROBE {i + 1}", "REF_FRAME = EME2000", more[i]]
        keys = ["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"]
        lines += [f"{key} = {value / 1e3:.16e}" for key, value in zip(keys, state, strict=True)]
        local = rtn_axes(state).T @ covariance @ rtn_axes(state)
        entries = zip(*np.tril_indices(6), strict=True)
        lines += [f"C{names[j]}_{names[k]} = {local[j, k]:.16e}" for j, k in entries]
    return "\n".join([*lines, ""])


def encounter(speed, miss, deviations, age, eccentricity=0.001, axis=7.0e6, seed=0):
    """Two states that pass at that relative speed and miss (R, T, N), with covariances.

    Those have grown for `age` seconds, from `deviations` in position and as much in velocity.
    """
    random, pace = np.random.default_rng(seed), (MU / axis**3) ** 0.5
    first = states_of(np.array([pace, 0, eccentricity, 0.3, 0.5, random.uniform(0, 6)]))
    axes, velocity = rtn_axes(first)[:3, :3], first[3:]
    if speed > 100:
        # Turned about the vertical, which keeps the period.
        angle, up = 2 * np.arcsin(min(speed / 2 / np.linalg.norm(velocity), 0.95)), axes[:, 0]
        level = velocity - up * (up @ velocity)
        velocity = velocity + level * (np.cos(angle) - 1) + np.cross(up, level) * np.sin(angle)
    else:
        velocity = velocity + speed * axes @ (random.normal(size=3) * [0.7, 0.1, 0.7])
    states, covariances = [first, np.concatenate([first[:3] + axes @ miss, velocity])], []
    for state, size in zip(states, deviations, strict=True):
        slopes = transition(transition(state, -age)[0], age)[1]
        root = slopes * size * np.repeat([1, pace], 3) * random.uniform(0.5, 1.5, 6)
        covariances.append(root @ root.T)
    return states, covariances
