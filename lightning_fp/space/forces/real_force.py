"""What the forces that depend on the date have in common."""

from abc import abstractmethod
from types import ModuleType

import numpy as np
import torch

from lightning_fp.arrays import Array, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.space.forces.basic import Force
from lightning_fp.space.forces.sky import Sky, sky_of
from lightning_fp.tensors import States, Values


def library(needed_by: str) -> ModuleType:
    try:
        import brahe
    except ImportError as error:
        raise InputError(
            f'{needed_by} needs the extra `forces` ({error}): pip install "lightning-fp[forces]"'
        ) from None
    return brahe


class RealForce(Force):
    """It has values and no slopes, so it needs a `RealOrbitProblem`.

    A subclass gives `values` in NumPy, so it may call any library.

    >>> class Outgassing(lfp.orbits.RealForce):
    ...     def values(self, position, velocity, t):
    ...         return 1e-11 * np.exp(-t / 86400)[:, None, None] * velocity
    >>> lfp.check_contract(Outgassing("2024-01-01T00:00:00"))

    Args:
        epoch: The UTC date at t = 0.
        frame: Of positions and velocities: EME2000 or GCRF.
    """

    def __init__(self, epoch: str, frame: str = "EME2000") -> None:
        self.epoch, self.frame = epoch, frame
        sky_of(epoch, frame)

    @property
    def sky(self) -> Sky:
        return sky_of(self.epoch, self.frame)

    def __repr__(self) -> str:
        return type(self).__name__

    @abstractmethod
    def values(self, position: Array, velocity: Array, t: Array) -> Array:
        """The accelerations (M, N, 3) of N objects at each of the times (M,)."""

    def cautions(self, horizon: float) -> list[str]:
        """Sentences on doubtful data up to then. It fails if there are none at all."""
        return []

    def jumps(self, start: float, end: float) -> VectorArray:
        """The times in between at which it may jump."""
        return np.zeros(0)

    def acceleration(self, position: States, velocity: States, t: Values) -> States:
        if position.requires_grad or velocity.requires_grad or position.shape[-1] != 3:
            raise InputError(f"{self!r} has values and no slopes: use it in a RealOrbitProblem")
        times = t.expand(position.shape[:-1]).reshape(-1).numpy()
        rows = 1 if np.ptp(times) == 0 else len(times)
        parts = (part.reshape(rows, -1, 3).numpy() for part in (position, velocity))
        found = self.values(next(parts), next(parts), times[:rows])
        return torch.from_numpy(found).reshape(position.shape)
