"""A user's function of the state, known by its values alone."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.errors import InputError, brief, cause_of
from lightning_fp.numerics.newton import iterated, newton_step
from lightning_fp.numerics.randomness import stream
from lightning_fp.numerics.whitening import whiteners, whitening_factor
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.tensors import Indices, Matrices, Matrix, Particles

# Of a coordinate's σ, and at least of its size: the step of a central difference, good to 1e-6.
_STEP, _LEAST_STEP = 1e-3, 1e-7
# Affine means to this share of the values' spread, or to what float64 rounds them by.
_STRAIGHT, _ROUNDING = 1e-9, 1e-13
# Newton's steps from the nearest known point, and the step in σ at which it has settled.
_MOST_ITERATIONS, _SETTLED = 16, 1e-7
_POINTS_AT_ONCE, _GUESSES = 8192, 256  # A limit on memory, and a budget of known points.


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
        if not torch.allclose(
            self(cloud[:3]), self.image[:3], 1e-5, 1e-5 * float(self.image.std(0).max())
        ):
            raise InputError(f"{name} must not be random, and must act on each row alone")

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

    def jacobian(self, x: Particles) -> Matrices:
        columns = [self(x + step) - self(x - step) for step in self._steps.diag()]
        return torch.stack(columns, -1) / (2 * self._steps)

    def affine_on(self, mixture: GaussianMixture) -> tuple[MatrixArray, VectorArray] | None:
        """A and b, if f(x) = A x + b far into the tails of every component."""
        weights = np.full_like(mixture.weights, 1 / len(mixture.weights))
        even = GaussianMixture.from_roots(weights, mixture.means, 3 * mixture.factors)
        x = even.draw(len(self.cloud), stream(0, "affine"))
        y, centre, whiten = self(x), x.mean(0), whiteners(x).T
        white = (x - centre) @ whiten
        slopes = white.T @ (y - y.mean(0)) / len(x)
        sizes = (y.abs() + x.abs() @ (whiten @ slopes).abs()).amax(0)
        allowed = _STRAIGHT * y.std(0) + _ROUNDING * sizes
        if not ((y - y.mean(0) - white @ slopes).abs() <= allowed).all():
            return None
        return (whiten @ slopes).T.numpy(), (y.mean(0) - centre @ whiten @ slopes).numpy()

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
