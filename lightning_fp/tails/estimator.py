"""What every estimator of a probability from paths takes and gives."""

from dataclasses import dataclass
from typing import Protocol

from lightning_fp.tails.weight_statistics import Estimate

REVERSED, SHIFTED = "reversed paths", "shifted forward paths"
OUT_OF_TIME = "it stopped at its time limit, max_time"


@dataclass(frozen=True)
class Correction:
    # None if no point of the event was found, or no batch was finished in time.
    estimate: Estimate | None
    reached: bool
    # Why not, if it was not.
    trouble: str = ""
    estimator: str = REVERSED


class Estimator(Protocol):
    """Of one event at one time."""

    def estimate(self, wanted: float, seconds: float) -> Correction:
        """To the relative error `wanted`, or as near to it as the time and the method allow."""
