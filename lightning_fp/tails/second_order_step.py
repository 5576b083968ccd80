"""A step of weak order 2 under noise that depends on the state, without slopes.

Euler's kicks misshape a far tail, and their error falls only as the step does.
"""

import math

import torch

from lightning_fp.numerics.integrators import just_inside
from lightning_fp.problems.coefficients import at, noise_matrix
from lightning_fp.problems.noise import scaled_noise
from lightning_fp.problems.sde import SDE
from lightning_fp.runtime.deadline import check_deadline
from lightning_fp.tensors import Matrices, Particles, Vector


def _column(sde: SDE, x: Particles, time: float, column: int) -> Particles:
    check_deadline()
    if scaled := scaled_noise(sde, x, at(x, time)):
        return scaled.times(torch.eye(scaled.columns).to(x)[column])
    return noise_matrix(sde, x, at(x, time))[..., column]


def _kick(
    sde: SDE, x: Particles, time: float, duration: float, column: int, shock: Vector
) -> Particles:
    """One column of the noise alone, by Platen's explicit scheme (Kloeden and Platen, 15.1)."""
    root, shock = math.sqrt(duration), shock[:, None]
    middle = _column(sde, x, time, column)
    sides = torch.cat([x.add(middle, alpha=root), x.sub(middle, alpha=root)])
    above, below = _column(sde, sides, time, column).chunk(2)
    move = (above + below + 2 * middle) * shock + (above - below) * (shock.square() - 1)
    return x.add(move, alpha=root / 4)


def second_order_step(
    sde: SDE, x: Particles, start: float, end: float, shocks: Matrices
) -> Particles:
    """Strang's splitting into the drift and each column. `shocks` is (2, N, m), for both halves."""
    (early, late), half = just_inside(start, end), (end - start) / 2
    columns = range(shocks.shape[2])
    for column in columns:
        x = _kick(sde, x, early, half, column, shocks[0, :, column])
    x = sde.make_flow().carry(x, start, end)
    for column in reversed(columns):
        x = _kick(sde, x, late, half, column, shocks[1, :, column])
    return x
