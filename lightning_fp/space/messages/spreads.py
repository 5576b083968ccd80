"""The size of each covariance of an ephemeris, in bulk where the file is regular."""

import contextlib
import re

import numpy as np

from lightning_fp.arrays import MatrixArray
from lightning_fp.errors import InputError
from lightning_fp.space.messages.blocks import AXES
from lightning_fp.space.messages.listings import Listing
from lightning_fp.space.messages.starlink import WORDS, is_starlink, starlink_records

# The entries of a lower triangle, and the places of the diagonal among them.
_ENTRIES, _DIAGONAL = 21, (0, 2, 5, 9, 14, 20)
_KEYWORD_LINE = re.compile(r"(?:EPOCH|COV_REF_FRAME|COMMENT)[^\r\n]*")


def _in_bulk(text: str, segment: int, size: int) -> MatrixArray:
    """It raises ValueError or IndexError if the text does not hold `size` plain triangles."""
    if is_starlink(text):
        words, stride = starlink_records(text)[3], WORDS
    else:
        own = text.split("META_START")[segment + 1]
        triangles = own.partition("COVARIANCE_START")[2].partition("COVARIANCE_STOP")[0]
        words, stride = _KEYWORD_LINE.sub("", triangles).split(), _ENTRIES
    if len(words) != size * stride:
        raise ValueError
    columns = [words[stride - _ENTRIES + place :: stride] for place in _DIAGONAL]
    return np.array(columns, dtype=float).T


def _one_by_one(listing: Listing, size: int) -> MatrixArray:
    variances = np.zeros((size, 6))
    for row in range(size):
        with contextlib.suppress(InputError):
            block = listing.covariance(row)
            variances[row] = [block.number(f"C{axis}_{axis}", "") for axis in AXES]
    return variances


def listed_spreads(text: str, listings: list[Listing], segment: int) -> MatrixArray:
    """(N, 2): the root mean square errors of position and of velocity, in m and m/s.

    They are zero for a covariance that cannot be read.
    """
    size = len(listings[segment].covariance_dates())
    try:
        variances = _in_bulk(text, segment, size)
    except (ValueError, IndexError, InputError):
        variances = _one_by_one(listings[segment], size)
    variances[~np.isfinite(variances).all(1)] = 0.0
    return 1e3 * np.sqrt(variances.reshape(-1, 2, 3).sum(2).clip(0))
