"""A message's covariance, with rows for the relative errors of drag and radiation pressure."""

import math

import numpy as np

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.errors import InputError, brief
from lightning_fp.space.messages.conjunction import density_error_of
from lightning_fp.space.messages.frames import local_axes
from lightning_fp.space.messages.message import RTN_AXES, Message

_ROWS = {"drag": "DRG", "radiation": "SRP"}
# A multiple correlation between these is taken as rounding, and lowered to the first.
_CORRELATIONS = 0.9999, 1.1


def _from_rows(message: Message, coefficients: dict[str, float]) -> tuple[MatrixArray, MatrixArray]:
    """The errors' covariance with the state (6, 2) and with each other, from a CDM's rows."""
    block, cross, own = message.segment, np.zeros((6, 2)), np.zeros((2, 2))
    for i, (name, row) in enumerate(_ROWS.items()):
        if name not in coefficients or block.text(key := f"C{row}_{row}", "NAN") == "NAN":
            continue
        if (variance := block.number(key, "m**4/kg**2")) < 0:
            raise InputError(f"{key} is negative")
        if variance:
            own[i, i] = variance / coefficients[name] ** 2
            numbers = [block.number(f"C{row}_{axis}", "") for axis in RTN_AXES]
            cross[:, i] = np.divide(numbers, coefficients[name])
    if not own.any():
        raise InputError(
            "--uncertain-coefficients needs a CDM's CDRG_DRG or CSRP_SRP above 0, and that force. "
            "--density-error makes drag uncertain without them"
        )
    if own.diagonal().all():
        both = math.prod(coefficients.values())
        own[0, 1] = own[1, 0] = block.number("CSRP_DRG", "m**4/kg**2") / both
    return local_axes("RTN", message.state) @ cross, own


def _density_error(message: Message, given: float | str) -> tuple[float, VectorArray]:
    if str(given).strip().lower() == "dcp":
        if (found := density_error_of(message)) is None:
            raise InputError(
                "the message has no three COMMENT DCP lines: give a number, such as 0.2"
            )
        return found
    try:
        if not isinstance(given, bool) and 0 <= float(given) <= 1:
            return float(given), np.zeros(6)
    except (TypeError, ValueError):
        pass
    raise InputError(f"the density error must be dcp, or a share such as 0.2, not {brief(given)}")


def joint_covariance(
    message: Message,
    coefficients: dict[str, float],
    from_rows: bool,
    density_error: float | str | None,
) -> tuple[MatrixArray, list[str], list[str]]:
    """The covariance, the forces that its last rows are for, and notes.

    `coefficients` has the value of "drag" and of "radiation", where they act.
    """
    cross, own = (
        _from_rows(message, coefficients) if from_rows else (np.zeros((6, 2)), np.zeros((2, 2)))
    )
    if density_error is not None:
        if "drag" not in coefficients:
            raise InputError("--density-error needs drag among the forces, and its coefficient")
        deviation, shift = _density_error(message, density_error)
        own[0, 0] += deviation**2
        cross[:, 0] += deviation * shift
    kept, notes = own.diagonal() > 0, list[str]()
    if not kept.any():
        return message.covariance, [], notes
    cross, own = cross[:, kept], own[kept][:, kept]
    if np.linalg.eigvalsh(own)[0] <= 0:
        raise InputError("the covariance of the two coefficients is not positive definite")
    first, second = np.linalg.cholesky(message.covariance), np.linalg.cholesky(own)
    white = np.linalg.solve(second, np.linalg.solve(first, cross).T).T
    left, sizes, right = np.linalg.svd(white, full_matrices=False)
    if sizes[0] > _CORRELATIONS[1]:
        raise InputError(
            f"the forces' errors would have a correlation of {sizes[0]:.3g} with the state, which "
            "no covariance can hold. --density-error with a number takes drag's as independent"
        )
    if sizes[0] > _CORRELATIONS[0]:
        cross = first @ (left * sizes.clip(max=_CORRELATIONS[0])) @ right @ second.T
        notes.append(
            f"The forces' errors had a correlation of {sizes[0]:.5g} with the state, which was "
            f"lowered to {_CORRELATIONS[0]}."
        )
    names = [name for name, used in zip(_ROWS, kept, strict=True) if used]
    return np.block([[message.covariance, cross], [cross.T, own]]), names, notes
