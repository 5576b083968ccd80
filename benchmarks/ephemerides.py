"""Invented ephemerides on two-body orbits, with NumPy alone. Run it to write the examples."""

from pathlib import Path

import numpy as np
from brute_force import elements_of, rtn_axes, states_of, transition
from newton import MU

START = np.datetime64("2026-03-01T00:00:00")


def orbit(state, times, at=0.0):
    """The states (M, 6) of the object that has this state at the time `at`."""
    elements = np.tile(elements_of(state), (len(times), 1))
    elements[:, 5] += elements[:, 0] * (np.asarray(times) - at)
    return states_of(elements)


def carried(state, covariance, times, at=0.0):
    """Its covariances, by their times."""
    slopes = (transition(state, time - at)[1] for time in times)
    return {time: one @ covariance @ one.T for time, one in zip(times, slopes, strict=True)}


def tracked(state, deviations):
    """A covariance with these σ along R, T and N, and a thousandth of them in velocity."""
    root = rtn_axes(state) * np.concatenate([deviations, np.multiply(deviations, 1e-3)[[1, 0, 2]]])
    return root @ root.T


def crossing(state, angle, miss):
    """A state that passes this one at that angle, and `miss` m above it."""
    up = state[:3] / np.linalg.norm(state[:3])
    level = state[3:] - up * (up @ state[3:])
    turned = state[3:] + level * (np.cos(angle) - 1) + np.cross(up, level) * np.sin(angle)
    return np.concatenate([state[:3] + miss * up, turned])


def random_state(random, lowest=6.85e6, highest=6.95e6):
    pace, tilt = (MU / random.uniform(lowest, highest) ** 3) ** 0.5, random.uniform(0.3, 1.2)
    node, shape = random.uniform(0, 2 * np.pi), random.normal(0, 1e-3, 2)
    return states_of(
        np.array([pace, *shape, tilt * np.sin(node), tilt * np.cos(node), random.uniform(0, 7)])
    )


def dates(times, start=START):
    return np.datetime_as_string(start + np.rint(np.multiply(times, 1e6)).astype("m8[us]"))


def segment(name, times, states, covariances=None, start=START, digits=9, **keys):
    """`covariances` are by their times. All is in m and m/s."""
    texts = dates(times, start)
    meta = {"OBJECT_NAME": name, "OBJECT_ID": name, "CENTER_NAME": "EARTH", "REF_FRAME": "EME2000"}
    meta |= {"TIME_SYSTEM": "UTC", "START_TIME": texts[0], "STOP_TIME": texts[-1]} | keys
    row = "%s" + f" %.{digits}f" * 3 + f" %.{digits + 3}f" * 3
    lines = ["META_START", *(f"{key} = {value}" for key, value in meta.items()), "META_STOP"]
    lines += [row % (text, *x) for text, x in zip(texts, (states / 1e3).tolist(), strict=True)]
    if covariances:
        lines.append("COVARIANCE_START")
        for text, matrix in zip(dates([*covariances], start), covariances.values(), strict=True):
            lines.append(f"EPOCH = {text}")
            lines += [" ".join(f"{x:.15e}" for x in matrix[i, : i + 1] / 1e6) for i in range(6)]
        lines.append("COVARIANCE_STOP")
    return "\n".join([*lines, ""])


def write(path, *segments):
    head = "CCSDS_OEM_VERS = 2.0\nCOMMENT An invented object.\nCREATION_DATE = 2026-02-28T12:00:00"
    (path := Path(path)).parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([head, "ORIGINATOR = lightning-fp", *segments]), encoding="utf-8")
    return path


def write_examples(folder):
    """Three hours of a satellite that burns after the first, and of four others."""
    random, times = np.random.default_rng(3), np.arange(0, 10_801, 120.0)
    first = random_state(random)
    later = orbit(first, [3600])[0]
    later += rtn_axes(later) @ [0, 0, 0, 0, 0.2, 0]
    doubt = carried(first, tracked(first, [5, 20, 5]), [0, 3600])
    after = doubt[3600] + tracked(later, [1e-3, 1e-3, 1e-3]) + np.diag([0] * 3 + [1e-5] * 3)
    name, keys = "EXAMPLE SATELLITE", {"OBJECT_ID": "2025-999A", "digits": 6}
    write(
        folder / "ours.oem",
        segment(name, times[:31], orbit(first, times[:31]), doubt, **keys),
        segment(
            name,
            times[30:],
            orbit(later, times[30:], 3600),
            carried(later, after, times[30::15], 3600),
            **keys,
        ),
    )
    others = {
        "FRAGMENT": (8130.4, 2.2, 60, [40, 300, 30]),
        "ROCKET BODY": (2011.7, 1.1, 700, [150, 900, 60]),
        "CUBESAT": (9900.2, 0.6, -4200, None),
        "NEIGHBOUR": (5000.0, 1.7, 80_000, [10, 50, 10]),
    }
    for letter, (kind, (when, angle, miss, deviations)) in zip("BCDE", others.items(), strict=True):
        ours = orbit(later, [when], 3600) if when > 3600 else orbit(first, [when])
        state = crossing(ours[0], angle, miss) * np.repeat([1, 1.003], 3)
        own = deviations and carried(state, tracked(state, deviations), times[::15], when)
        keys["OBJECT_ID"] = f"2025-999{letter}"
        text = segment(f"EXAMPLE {kind}", times, orbit(state, times, when), own, **keys)
        write(folder / "others" / f"{kind.lower().replace(' ', '_')}.oem", text)


if __name__ == "__main__":
    write_examples(Path(__file__).parent.parent / "examples" / "fleet")
