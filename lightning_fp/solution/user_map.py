"""A user's function of the state, of which only the values are needed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.errors import InputError, brief, cause_of
from lightning_fp.numerics.confidence import clopper_pearson
from lightning_fp.numerics.newton import iterated, newton_step
from lightning_fp.numerics.randomness import stream
from lightning_fp.numerics.whitening import whiteners, whitening_factor
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.solution.affine_proof import is_proved_affine
from lightning_fp.tensors import Indices, Mask, Matrices, Matrix, Particles

# Of a coordinate's σ, and at least of its size: the step of a central difference, good to 1e-6.
_STEP, _LEAST_STEP = 1e-3, 1e-7
# Affine means to this share of the values' spread, or to what float64 rounds them by.
_STRAIGHT, _ROUNDING = 1e-9, 1e-13
# Newton's steps from the nearest known point, and the step in σ at which it has settled.
_MOST_ITERATIONS, _SETTLED = 16, 1e-7
_POINTS_AT_ONCE, _GUESSES = 8192, 256  # A limit on memory, and a budget of known points.
# Budgets: the batches of states that test a function which only seems affine, and their size.
_TESTED_BATCHES, _TESTED_AT_ONCE = 16, 2**16


@dataclass(frozen=True)
class Affine:
    """f(x) = matrix @ x + shift, except on states whose probability is at most `doubt`."""

    matrix: MatrixArray
    shift: VectorArray
    doubt: float


class UserMap:
    """y = f(x) for rows x (N, n). `cloud` holds states at which it is to be used."""

    def __init__(self, function: Callable[[Tensor], object], name: str, cloud: Particles) -> None:
        if not callable(function):
            raise InputError(f"{name} must be a function of states (N, n), not {brief(function)}")
        self._function, self._name, self.cloud = function, name, cloud
        self._steps = (_STEP * cloud.std(0)).maximum(_LEAST_STEP * cloud.abs().mean(0))
        self.image = self(cloud)
        if not self.image.isfinite().all():
            raise InputError(f"{name} gives NaN or infinity at states that the start can take")
        if not self._repeats():
            raise InputError(f"{name} must not be random, and must act on each row alone")

    def _repeats(self) -> bool:
        allowed = 1e-5 * float(self.image.std(0).max())
        return torch.allclose(self(self.cloud[:3]), self.image[:3], 1e-5, allowed)

    def check_unchanged(self) -> None:
        """For a function that is kept and called later."""
        if not self._repeats():
            raise InputError(
                f"{self._name} gives other values than when it was passed to `map`. If it uses a "
                "loop's variable, bind that, as in `lambda x, k=k: ...`"
            )

    @torch.no_grad()
    def __call__(self, x: Particles) -> Matrix:
        try:
            y = torch.as_tensor(self._function(x.clone()), dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError, IndexError) as error:
            raise InputError(
                f"{self._name} failed on a float64 tensor of shape {(*x.shape,)}: {cause_of(error)}"
            ) from error
        if y.ndim not in (1, 2) or len(y) != len(x):
            raise InputError(
                f"{self._name} must take states {(*x.shape,)} to values ({len(x)}, m), "
                f"not {(*y.shape,)}"
            )
        return y.reshape(len(x), -1)

    def jacobian(self, x: Particles, share_of_step: float = 1.0) -> Matrices:
        steps = share_of_step * self._steps
        columns = [self(x + step) - self(x - step) for step in steps.diag()]
        return torch.stack(columns, -1) / (2 * steps)

    def affine_on(self, mixture: GaussianMixture, risk: float) -> Affine | None:
        """If f is proved affine, or is so on many fresh draws. Their doubt fails with `risk`."""
        weights = np.full_like(mixture.weights, 1 / len(mixture.weights))
        even = GaussianMixture.from_roots(weights, mixture.means, 3 * mixture.factors)
        x = even.draw(len(self.cloud), generator := stream(0, "affine"))
        y, centre, whiten = self(x), x.mean(0), whiteners(x).T
        middle = y.mean(0)
        slopes = whiten @ (((x - centre) @ whiten).T @ (y - middle) / len(x))
        allowed = _STRAIGHT * y.std(0) + _ROUNDING * (y.abs() + x.abs() @ slopes.abs()).amax(0)

        def fits(states: Particles) -> Mask:
            return (self(states) - middle - (states - centre) @ slopes).abs() <= allowed

        if not fits(x).all():
            return None
        doubt = 0.0
        if not is_proved_affine(self._function, self.cloud):
            batches = (mixture.draw(_TESTED_AT_ONCE, generator) for _ in range(_TESTED_BATCHES))
            if not all(fits(states).all() for states in batches):
                return None
            doubt = clopper_pearson(0, _TESTED_BATCHES * _TESTED_AT_ONCE, risk)[1]
        return Affine(slopes.T.numpy(), (middle - centre @ slopes).numpy(), doubt)

    def inverse(self, y: Particles) -> Particles:
        """One root for each row, or NaN."""
        return torch.cat([self._roots(part) for part in y.split(_POINTS_AT_ONCE)])

    def _roots(self, y: Particles) -> Particles:
        centre, whiten = self.image.mean(0), whitening_factor(self.image).inverse().T
        known = (self.image[:_GUESSES] - centre) @ whiten
        guess = self.cloud[torch.cdist((y - centre) @ whiten, known).argmin(1)]

        def step(x: Particles, rows: Indices) -> Particles:
            return newton_step(self.jacobian(x), y[rows] - self(x))

        x, unsettled = iterated(step, guess, _SETTLED, _MOST_ITERATIONS, 1.0, self._steps / _STEP)
        x[unsettled] = torch.nan
        return x
