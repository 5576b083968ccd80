"""Bounds as functions of time."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class StepFunction:
    """`values[0]` at `times[0]`, and `values[i]` on (`times[i − 1]`, `times[i]`]."""

    times: list[float]
    values: list[float]

    def __call__(self, time: float) -> float:
        return self.values[min(int(np.searchsorted(self.times, time)), len(self.values) - 1)]
