"""Messages for the tests to read."""

from pathlib import Path

import numpy as np

EXAMPLE = Path(__file__).parent.parent / "examples" / "conjunction.cdm"
AXES = ["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"]
TRIANGLE = [f"C{AXES[i]}_{AXES[j]}" for i, j in zip(*np.tril_indices(6), strict=True)]
# In km and km/s.
STATE = np.array([5200.0, 3100.0, 3400.0, -4.6, 5.7, 1.85])
_ROOT = np.tril(np.full((6, 6), 0.3)) + np.eye(6)
COVARIANCE = _ROOT @ _ROOT.T * np.outer(*[[0.01, 0.2, 0.02, 2e-4, 1e-5, 2e-5]] * 2)


def opm(state=STATE, covariance=COVARIANCE, digits=15, more="", **changes):
    """A field whose value is None is left out."""
    fields = {
        "CCSDS_OPM_VERS": "2.0",
        "CREATION_DATE": "2026-01-01T00:00:00",
        "ORIGINATOR": "TESTS",
        "OBJECT_NAME": "PROBE",
        "OBJECT_ID": "2025-999A",
        "CENTER_NAME": "EARTH",
        "REF_FRAME": "EME2000",
        "TIME_SYSTEM": "UTC",
        "EPOCH": "2024-03-01T12:00:00",
        **dict(zip(AXES, state, strict=True)),
        "COV_REF_FRAME": None,
    }
    if covariance is not None:
        lower = covariance[np.tril_indices(6)]
        fields |= {key: f"{value:.{digits}e}" for key, value in zip(TRIANGLE, lower, strict=True)}
    lines = [f"{key} = {value}" for key, value in (fields | changes).items() if value is not None]
    return "\n".join([*lines, more])


def oem(states, epoch):
    """From states by their epochs, with one covariance."""
    head = opm(covariance=None).replace("OPM", "OEM").split("\nEPOCH")[0]
    lines = [head.replace("OBJECT_NAME", "META_START\nOBJECT_NAME")]
    lines += [f"START_TIME = {min(states)}", f"STOP_TIME = {max(states)}", "META_STOP"]
    lines += [" ".join([when, *map(str, state)]) for when, state in states.items()]
    rows = [" ".join(map(str, row[: i + 1])) for i, row in enumerate(COVARIANCE)]
    return "\n".join([*lines, "COVARIANCE_START", f"EPOCH = {epoch}", *rows, "COVARIANCE_STOP", ""])
