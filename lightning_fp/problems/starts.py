"""Starts that are no Gaussian mixture: a point, a box, samples, or one of torch's distributions."""

import contextlib
import math
import zlib
from abc import abstractmethod
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import distributions
from torch.distributions import constraints

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.errors import InputError, brief
from lightning_fp.events.convex import Box
from lightning_fp.inputs.arguments import as_array
from lightning_fp.numerics.randomness import stream, uniform
from lightning_fp.problems.densities import Density, Gaussian, GaussianMixture
from lightning_fp.tensors import Matrices, Matrix, Particles, States, Values, Vector, Vectors

# Samples for each coordinate, numbers that a config may hold, and draws for the moments.
_FEWEST_SAMPLES, _MOST_WRITTEN, _MOMENT_DRAWS = 10, 4096, 8192


class Point(Gaussian):
    """A start that is known exactly. The noise must spread it in every direction.

    >>> problem = lfp.Problem(lfp.PolynomialSDE([0, -1], noise=0.5), lfp.Point([1]), 1.0)

    Args:
        state: (n,), or a number in one dimension.
    """

    def __init__(self, state: Any) -> None:
        self.state = np.atleast_1d(as_array(state, "a point"))
        if self.state.ndim != 1 or not self.state.size:
            raise InputError(f"a point must have shape (n,), not {self.state.shape}")
        super().__init__(self.state, np.zeros(len(self.state)))


class _Rough(Density):
    is_smooth = False

    def as_mixture(self) -> GaussianMixture:
        x = self.draw(_MOMENT_DRAWS, stream(0, "moments")).numpy()
        return Gaussian(x.mean(0), np.atleast_2d(np.cov(x.T)))


class Uniform(_Rough):
    """The same density everywhere in lower ≤ x ≤ upper.

    >>> lfp.Uniform([0, 0], [2, 1]).pdf([[1, 0.5], [3, 0.5]])
    array([0.5, 0. ])
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        self._box = Box(lower, upper)
        self.lower, self.upper = self._box.lower, self._box.upper
        if not 0 < self._box.volume < math.inf:
            raise InputError(
                f"a uniform start needs finite sides that are longer than 0, unlike {self._box!r}"
            )

    @property
    def dimension(self) -> int:
        return self._box.dimension

    def log_prob(self, x: States) -> Values:
        return self._box.contains(x).to(x).log() - math.log(self._box.volume)

    def _at(self, shares: Matrix) -> Matrix:
        return torch.from_numpy(self.lower).lerp(torch.from_numpy(self.upper), shares)

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        return self._at(uniform((size, self.dimension), generator))

    def from_normals(self, z: Particles, generator: torch.Generator) -> Particles:
        return self._at(torch.special.ndtr(z))


class Samples(_Rough):
    """A start of which only independent samples are known.

    >>> lfp.Samples(np.random.default_rng(0).gamma(9, size=(500, 2))).dimension
    2

    Args:
        states: (N, n), or (N,) in one dimension.
    """

    def __init__(self, states: Any) -> None:
        x = as_array(states, "the start's samples")
        self.states = x = x[:, None] if x.ndim == 1 else x
        if x.ndim != 2 or not x.size or len(x) < _FEWEST_SAMPLES * (x.shape[1] + 1):
            raise InputError(
                f"samples must have shape (N, n) with N ≥ {_FEWEST_SAMPLES} (n + 1), not "
                f"{x.shape}. For one known state, give Point(state)"
            )
        if x.size > _MOST_WRITTEN:
            self._described = {"states": f"{x.shape}, with CRC-32 {zlib.crc32(x.tobytes())}"}
        if not self.as_mixture().is_smooth:
            raise InputError(
                "the samples do not vary in some direction, so they have no density. Add a small "
                "jitter to them, or give Gaussian(mean, covariance), which may be flat"
            )

    @property
    def dimension(self) -> int:
        return self.states.shape[1]

    def as_mixture(self) -> GaussianMixture:
        return Gaussian(self.states.mean(0), np.atleast_2d(np.cov(self.states.T)))

    def log_prob(self, x: States) -> Values:
        raise InputError("samples have no density: ask a solution for the one that it started from")

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        rows = torch.randint(len(self.states), (size,), generator=generator)
        return torch.from_numpy(self.states)[rows]


class TorchStart(_Rough):
    """One of torch's distributions. A batch of scalar ones gives independent coordinates."""

    def __init__(self, distribution: distributions.Distribution) -> None:
        self.distribution, self._described = distribution, {"distribution": brief(distribution)}
        self._shape = (*distribution.batch_shape, *distribution.event_shape)
        if sum(size > 1 for size in self._shape) > 1:
            raise InputError(f"a start must draw states of shape (n,), not {self._shape}")
        self._support: Any = constraints.real
        with contextlib.suppress(NotImplementedError):
            self._support = distribution.support or constraints.real
        if self._support.is_discrete:
            raise InputError(
                f"{type(distribution).__name__} is discrete, and has no density: give "
                "Point(state), or a GaussianMixture of narrow components"
            )

    @property
    def dimension(self) -> int:
        return math.prod(self._shape)

    def _sampled(self, size: int, seed: int) -> Vector:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self.distribution.sample((size,))

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        seed = int(torch.randint(2**31, (), generator=generator))
        return self._sampled(size, seed).reshape(size, self.dimension).double().cpu()

    def log_prob(self, x: States) -> Values:
        valid = self._sampled(1, 0)
        points = x.reshape(-1, *self._shape).to(valid, copy=True)
        inside = self._support.check(points).reshape(len(points), -1).all(1)
        points[~inside] = valid
        logs = self.distribution.log_prob(points).detach().reshape(len(points), -1).sum(1)
        return logs.where(inside, -math.inf).to(x).reshape(x.shape[:-1])


class InheritedStart(Density):
    """A density that is only within `tv_bound` of the true start. A mixture stands in for it."""

    is_smooth = False

    def __init__(self, density: Density, tv_bound: float = 0.0) -> None:
        if not (isinstance(density, Density) and density.is_smooth):
            raise InputError(
                f"density must be a smooth one, such as a Gaussian, not {brief(density)}"
            )
        if not (isinstance(tv_bound, int | float) and 0 <= tv_bound <= 1):
            raise InputError(f"tv_bound must lie between 0 and 1, not {brief(tv_bound)}")
        self.density, self.tv_bound = density, float(tv_bound)
        if not isinstance(density, GaussianMixture):
            self._described = {"density": type(density).__name__}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} about {self.mean}, within {100 * self.tv_bound:.3g} %>"

    @abstractmethod
    def stand_in(self) -> tuple[GaussianMixture, float]:
        """A mixture, and a bound on its total variation from the true start."""

    @property
    def dimension(self) -> int:
        return self.density.dimension

    def log_prob(self, x: States) -> Values:
        return self.density.log_prob(x)

    def _score(self, x: Particles) -> Particles:
        return self.density._score(x)

    def entropy(self) -> float:
        return self.density.entropy()

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        return self.density.draw(size, generator)

    def from_normals(self, z: Particles, generator: torch.Generator) -> Particles:
        return self.density.from_normals(z, generator)

    def as_mixture(self) -> GaussianMixture:
        return self.stand_in()[0]

    @cached_property
    def _moments(self) -> GaussianMixture:
        if hasattr(self.density, "covariance"):
            return cast(GaussianMixture, self.density)
        return Samples(self.sample(8 * _MOMENT_DRAWS, seed=0)).as_mixture()

    @property
    def mean(self) -> VectorArray:
        return self._moments.mean

    @property
    def covariance(self) -> MatrixArray:
        return self._moments.covariance


def _gaussian_parts(one: distributions.Distribution) -> tuple[Vectors, Matrices] | None:
    """The means and covariances of each of a batch of normal distributions."""
    if isinstance(one, distributions.Independent) and type(one.base_dist) is distributions.Normal:
        return one.mean, one.variance.diag_embed()
    if isinstance(one, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal):
        root = one.scale_tril.double()
        return one.mean, root @ root.mT
    if type(one) is distributions.Normal:
        return one.mean[..., None], one.variance[..., None, None]
    return None


def exact_mixture(one: distributions.Distribution) -> GaussianMixture | None:
    """The distribution itself, if it is a Gaussian mixture."""
    if type(one) is distributions.Normal:
        return Gaussian(one.mean.flatten(), one.variance.flatten())
    mixed = isinstance(one, distributions.MixtureSameFamily)
    parts = _gaussian_parts(one.component_distribution if mixed else one)  # type: ignore[attr-defined]
    if parts is None or one.batch_shape or parts[0].ndim != 1 + mixed:
        return None
    if isinstance(one, distributions.MixtureSameFamily):
        weights = one.mixture_distribution.probs.double()
        return GaussianMixture(weights / weights.sum(), *parts)
    return Gaussian(*parts)


def as_start(initial: object) -> Density:
    if isinstance(initial, Density):
        return initial
    if isinstance(initial, Box) and initial.coordinates is None:
        return Uniform(initial.lower, initial.upper)
    if isinstance(initial, distributions.Distribution):
        start = TorchStart(initial)
        return exact_mixture(initial) or start
    if isinstance(initial, list | tuple) or hasattr(initial, "__array__"):
        return Samples(initial)
    raise InputError(
        "initial must be a Gaussian, a GaussianMixture, a Point, a Box, samples of shape (N, n) or "
        f"a torch distribution, not {brief(initial)}"
    )
