"""A message's covariance, made positive definite."""

import re

import numpy as np

from lightning_fp.arrays import MatrixArray
from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import Block, is_zero, triangle_keys

# Eigenvalues of the correlation matrix. Covariances often pass through single precision, however
# many digits are printed.
_SINGLE_PRECISION, _SINGULAR = 1e-6, 1e-13
# Numbers that are shorter than this are taken as round, not as rounded.
_FEWEST_DIGITS = 4


def is_of_position_only(block: Block, axes: list[str]) -> bool:
    rest = triangle_keys(axes)[6:]
    unknown = all(block.text(key, "NAN") == "NAN" or not block.number(key, "") for key in rest)
    return unknown and not is_zero(block, axes[:3])


def read_covariance(
    block: Block, axes: list[str], unit: str, repair: bool
) -> tuple[MatrixArray, str]:
    """The matrix over `axes` in the message's own units, and a note if it had to be repaired."""
    keys, matrix = triangle_keys(axes), np.zeros((len(axes), len(axes)))
    if not any(key in block for key in keys):
        raise InputError("it has no covariance")
    if "SURPLUS" in block:
        raise InputError(f"the covariance has more than {len(keys)} entries")
    if len(axes) > 3 and is_of_position_only(block, axes):
        raise InputError("it has no velocity covariance, only that of position: both are needed")
    for key, row, column in zip(keys, *np.tril_indices(len(axes)), strict=True):
        per_time = ("", "/s", "/s**2")[row // 3 + column // 3]
        matrix[row, column] = matrix[column, row] = block.number(key, f"{unit}**2{per_time}")
    if not matrix.any():
        raise InputError("it has no covariance: all the entries are zero")
    if (variance := matrix.diagonal().min()) <= 0:
        axis = axes[matrix.diagonal().argmin()]
        raise InputError(f"the covariance is not positive definite: C{axis}_{axis} is {variance:g}")
    mantissas = (re.split("[ED]", block.text(key))[0] for key in keys)
    digits = max(len(re.sub(r"\D", "", text).lstrip("0")) for text in mantissas)
    return _definite(matrix, max(digits, _FEWEST_DIGITS), repair)


def _definite(matrix: MatrixArray, digits: int, repair: bool) -> tuple[MatrixArray, str]:
    scales = np.outer(*[np.sqrt(matrix.diagonal())] * 2)
    values, vectors = np.linalg.eigh(matrix / scales)
    if values[0] >= _SINGULAR:
        return matrix, ""
    found = f"its correlation matrix has the eigenvalue {values[0]:.2g}"
    # Rounding moves each entry by half a unit of its last digit, and an eigenvalue by six halves.
    rounding = values[0] >= -max(6 * 5 * 10.0**-digits, _SINGLE_PRECISION)
    if not (rounding or repair):
        raise InputError(
            f"the covariance is not positive definite, and not through rounding: {found}. "
            "--repair-covariance (repair_covariance=True) uses it all the same"
        )
    # The direction is known no better than the size of its flaw, so it gets that much variance.
    repaired = (vectors * np.maximum(np.abs(values), _SINGULAR)) @ vectors.T
    change = np.abs(repaired - matrix / scales).max()
    return repaired * scales, (
        f"The covariance was not positive definite{' through rounding' * bool(rounding)}: {found}. "
        f"It was repaired, which changed no entry by more than {change:.2g} σᵢσⱼ."
    )
