"""Densities at one time: initial conditions, and what a solution returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import special
from torch import Tensor, distributions

from lightning_fp.arrays import Array, MatrixArray, StackedArray, VectorArray
from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import as_array, as_coordinates, as_points, count, point_chunks
from lightning_fp.numerics.covariances import cholesky, flat_root, mean_and_covariance, triangular
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.numerics.whitening import lower_inverse, whitening_factor
from lightning_fp.problems.jacobians import gradient
from lightning_fp.problems.noise import points_at_once
from lightning_fp.problems.scores import even_normals, slopes_along
from lightning_fp.tensors import Matrices, Matrix, Particles, States, Values, Vector

# What stays in the cache; and a share, 1e-26, that changes no sum in float64.
_ELEMENTS_PER_CHUNK, _LEAST_LOG_SHARE = 2**17, -60.0
# More samples would not fit in memory, and so many are drawn in one go.
MAX_SAMPLES, _DRAWS_AT_ONCE = 10**9, 2**20
_FEW_FOR_DRAWS = 16  # Past this dimension, that many draws would take hundreds of megabytes.
# A limit on memory, and budgets: points for an entropy, and draws that scale a difference's step.
_SCORES_AT_ONCE, _ENTROPY_POINTS, _SPREAD_DRAWS = 4096, 2**16, 2048
_FEWEST_EACH = 256  # Of those points, for a light component.
_HALVINGS = 64  # Bisections, a few more than float64 has bits.


def _gathered(shape: tuple[int, ...], parts: Iterable[Tensor]) -> Array:
    """Joins the parts as they come, so that a query needs little more memory than its answer."""
    try:
        whole, done = np.empty(shape), 0
    except MemoryError:
        raise InputError(f"an answer of shape {shape} does not fit in memory") from None
    for part in parts:
        whole[done : done + len(part)] = part.numpy()
        done += len(part)
    return whole


class Density(ABC):
    """A probability density on ℝⁿ. The abstract methods use tensors; the queries use arrays.

    A subclass can be the start of a `Problem`.

    >>> class Logistic(lfp.Density):
    ...     dimension = 1
    ...     def log_prob(self, x):
    ...         return (x - 2 * torch.nn.functional.softplus(x))[..., 0]
    ...     def draw(self, size, generator):
    ...         return torch.rand(size, 1, generator=generator, dtype=torch.float64).logit()
    ...     def as_mixture(self):
    ...         return lfp.Gaussian(0, np.pi**2 / 3)
    >>> lfp.check_contract(Logistic())
    """

    # Whether it is smooth and positive everywhere. If not, a mixture stands in for it.
    is_smooth = True
    # Whether it has the mass 1 and can be drawn from.
    has_samples = True

    @property
    @abstractmethod
    def dimension(self) -> int:
        """n."""

    @abstractmethod
    def log_prob(self, x: States) -> Values:
        """(..., n) → (...), in float64."""

    @abstractmethod
    def draw(self, size: int, generator: torch.Generator) -> Particles:
        """Independent samples, (size, n)."""

    @abstractmethod
    def as_mixture(self) -> "GaussianMixture":
        """A Gaussian mixture that is equal or close to this density."""

    def from_normals(self, z: Particles, generator: torch.Generator) -> Particles:
        """Samples, if z (N, n) is standard normal. Where they follow z, a search can steer them."""
        return self.draw(len(z), generator)

    def log_pdf(self, x: ArrayLike) -> Array:
        """(..., n) → (...)."""
        points = as_points(x, self.dimension)
        logs = (self.log_prob(torch.from_numpy(chunk)) for chunk in point_chunks(points))
        return _gathered((math.prod(points.shape[:-1]),), logs).reshape(points.shape[:-1])

    def pdf(self, x: ArrayLike) -> Array:
        """(..., n) → (...)."""
        logs = self.log_pdf(x)
        return np.exp(logs, out=logs)

    def score(self, x: ArrayLike) -> Array:
        """∇ log p, (..., n) → (..., n). It is NaN where the density is 0."""
        points = as_points(x, self.dimension)
        chunks = (torch.from_numpy(chunk) for chunk in point_chunks(points))
        parts = (part for chunk in chunks for part in chunk.split(_SCORES_AT_ONCE))
        scores = (
            self._score(x).where(self.log_prob(x).isfinite()[:, None], math.nan) for x in parts
        )
        shape = math.prod(points.shape[:-1]), self.dimension
        return _gathered(shape, scores).reshape(points.shape)

    def _score(self, x: Particles) -> Particles:
        """By differences, since autograd may miss a part of `log_prob` without a word."""
        root = self._root_of_spread()
        return torch.linalg.solve(root.T, slopes_along(self.log_prob, x, root).T).T

    def _root_of_spread(self) -> Matrix:
        """Roughly, a root of the covariance."""
        x = self.draw(_SPREAD_DRAWS, stream(0, "spread"))
        return whitening_factor(x[x.isfinite().all(1)])

    def _even_points(self, size: int = _ENTROPY_POINTS) -> Particles:
        return self.from_normals(even_normals(size, self.dimension), stream(0, "entropy"))

    def entropy(self) -> float:
        """−E log p in nats. Unless there is a closed form, it is a mean over 65,536 points."""
        logs = torch.cat([*map(self.log_prob, self._even_points().split(_SCORES_AT_ONCE))])
        return -float(logs[logs.isfinite()].mean())

    def sample(self, size: int, seed: int | None = None) -> MatrixArray:
        """(size, n). The same seed gives the same samples."""
        seed = np.random.default_rng().integers(2**63).item() if seed is None else seed
        generator = stream(count(seed, "seed", minimum=0), "sample")
        size = count(size, "the number of samples", 0, MAX_SAMPLES)
        most = (
            _DRAWS_AT_ONCE if self.dimension <= _FEW_FOR_DRAWS else points_at_once(self.dimension)
        )
        sizes = (min(most, size - done) for done in range(0, size, most))
        return _gathered((size, self.dimension), (self.draw(part, generator) for part in sizes))


class GaussianMixture(Density):
    """Σₖ wₖ N(μₖ, Σₖ).

    >>> lfp.GaussianMixture([0.5, 0.5], [[-1], [3]], [[[1]], [[1]]]).covariance
    array([[5.]])

    Args:
        weights: (K,), not negative, with sum 1.
        means: (K, n).
        covariances: (K, n, n), each symmetric and positive definite.
    """

    # Set where it only approximates a solution's density: a bound on its TV from the true one.
    tv_bound: float | None = None

    def __init__(self, weights: Any, means: Any, covariances: Any) -> None:
        self.weights = as_array(weights, "weights")
        self.means = as_array(means, "means")
        self.covariances = as_array(covariances, "covariances")
        if self.means.shape == self.covariances.shape == self.weights.shape:
            self.means, self.covariances = self.means[..., None], self.covariances[..., None, None]
        self._check_shapes()
        if (self.weights < 0).any() or abs(self.weights.sum() - 1) > 1e-6:
            raise InputError(f"weights must not be negative and must sum to 1: {self.weights}")
        self.weights /= self.weights.sum()
        self._roots = cholesky(self.covariances)

    def _check_shapes(self) -> None:
        weights, means, covariances = self.weights.shape, self.means.shape, self.covariances.shape
        if len(means) != 2 or 0 in means or weights != means[:1]:
            raise InputError(f"weights and means must be (K,) and (K, n), not {weights}, {means}")
        if covariances != (*means, means[1]):
            raise InputError(f"covariances must have shape {(*means, means[1])}, not {covariances}")

    @property
    def dimension(self) -> int:
        return self.means.shape[1]

    @property
    def mean(self) -> VectorArray:
        return self.weights @ self.means

    @property
    def covariance(self) -> MatrixArray:
        offsets = self.means - self.mean
        spread = self.covariances + offsets[:, :, None] * offsets[:, None, :]
        return np.einsum("k,kij->ij", self.weights, spread)

    def as_mixture(self) -> "GaussianMixture":
        return self

    @staticmethod
    def from_roots(
        weights: VectorArray, means: MatrixArray, roots: StackedArray
    ) -> "GaussianMixture":
        """From any S with Σ = S Sᵀ. It checks nothing, and keeps directions too thin for Σ."""
        mixture = GaussianMixture.__new__(GaussianMixture)
        mixture.weights, mixture.means, mixture.covariances = weights, means, roots @ roots.mT
        mixture._roots = roots
        return mixture

    @cached_property
    def factors(self) -> StackedArray:
        """The Cholesky factors of the covariances, (K, n, n)."""
        return triangular(self._roots)

    @cached_property
    def whitening(self) -> tuple[Matrices, Vector]:
        """The inverses of `factors`, and the log of each weighted component at its mean."""
        with torch.inference_mode(False):
            n, factors = self.dimension, torch.from_numpy(self.factors)
            log_peaks = torch.from_numpy(self.weights).log() - n / 2 * math.log(2 * math.pi)
            log_peaks = log_peaks - factors.diagonal(dim1=1, dim2=2).log().sum(1)
            return lower_inverse(factors).contiguous(), log_peaks

    def marginal(self, coordinates: ArrayLike) -> "GaussianMixture":
        """The density of the chosen coordinates, in the order given."""
        keep = as_coordinates(coordinates, self.dimension)
        return GaussianMixture.from_roots(self.weights, self.means[:, keep], self._roots[:, keep])

    def _spreads(self, coordinate: int) -> tuple[VectorArray, VectorArray]:
        (index,) = as_coordinates([coordinate], self.dimension)
        return self.means[:, index], np.sqrt(self.covariances[:, index, index])

    def cdf(self, x: ArrayLike, coordinate: int = 0) -> VectorArray:
        """The probability that the coordinate is at most x, in the shape of x."""
        means, deviations = self._spreads(coordinate)
        levels = as_array(x, "x", allow_infinite=True)[..., None]
        return (special.ndtr((levels - means) / deviations) @ self.weights).clip(0, 1)

    def quantile(self, q: ArrayLike, coordinate: int = 0) -> VectorArray:
        """The inverse of `cdf`, in the shape of q."""
        (means, deviations), shares = self._spreads(coordinate), as_array(q, "q")
        if not ((shares >= 0) & (shares <= 1)).all():
            raise InputError("q must lie between 0 and 1: give 0.95 for 95 %")
        ends = means + deviations * special.ndtri(shares)[..., None]
        # Only the nearer tail keeps its digits.
        side, tail = np.where(shares > 0.5, -1.0, 1.0), np.minimum(shares, 1 - shares)
        low, high = ends.min(-1), ends.max(-1)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            white = side[..., None] * (middle[..., None] - means) / deviations
            below = side * (special.ndtr(white) @ self.weights - tail) < 0
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2

    def _score(self, x: Particles) -> Particles:
        with torch.inference_mode(False), torch.enable_grad():
            return gradient(self.log_prob(probe := x.clone().requires_grad_()), probe)

    def entropy(self) -> float:
        """In nats: each component's own in closed form, less a mean of what overlaps take."""
        if not self.is_smooth:
            return -math.inf
        n, total = self.dimension, 0.0
        z = even_normals(_ENTROPY_POINTS if len(self.weights) > 1 else 1, n)
        for weight, mean, factor, log_peak in zip(
            *tensors_of(self), self.whitening[1], strict=True
        ):
            if weight:
                own = z[: max(2 ** int(math.log2(max(weight * len(z), 1))), _FEWEST_EACH)]
                overlap = self.log_prob(mean + own @ factor.T) - log_peak + own.square().sum(1) / 2
                total += float(weight * (n / 2 - log_peak - overlap.mean()))
        return total

    def distribution(self) -> distributions.Distribution:
        """The same density in `torch.distributions`, in float64, with events of shape (n,)."""
        weights, means, factors = map(torch.tensor, (self.weights, self.means, self.factors))
        return distributions.MixtureSameFamily(
            distributions.Categorical(weights),
            distributions.MultivariateNormal(means, scale_tril=factors),
        )

    def log_prob(self, x: States) -> Values:
        n, centre = self.dimension, torch.from_numpy(self.mean)
        whiten, log_peaks = self.whitening
        shift = -(whiten @ (torch.from_numpy(self.means) - centre)[..., None]).reshape(-1, 1)
        parts = []
        for chunk in x.reshape(-1, n).split(max(_ELEMENTS_PER_CHUNK // len(shift), 1)):
            white = torch.addmm(shift, whiten.reshape(-1, n), (chunk - centre).T)
            logs = log_peaks[:, None].sub(white.square().unflatten(0, (-1, n)).sum(1), alpha=0.5)
            highest = logs.detach().amax(0)
            # Shares that underflow are slow, and change nothing.
            shares = (logs - highest.clamp_min(-1e300)).clamp_min(_LEAST_LOG_SHARE).exp()
            parts.append(shares.sum(0).log() + highest)
        return torch.cat(parts).reshape(x.shape[:-1])

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        return self.from_normals(normal((size, self.dimension), generator), generator)

    def from_normals(self, z: Particles, generator: torch.Generator) -> Particles:
        samples = z.clone()
        if not len(z):
            return samples
        weights, means, factors = tensors_of(self)
        labels = torch.multinomial(weights, len(z), True, generator=generator)
        for k, (mean, factor) in enumerate(zip(means, factors, strict=True)):
            chosen = labels == k
            samples[chosen] = mean + samples[chosen] @ factor.T
        return samples


class Gaussian(GaussianMixture):
    """N(μ, Σ).

    >>> lfp.Gaussian([0, 0], [1, 4]).covariance.tolist()  # A vector stands for a diagonal.
    [[1.0, 0.0], [0.0, 4.0]]

    Args:
        mean: (n,), or a number in one dimension.
        covariance: (n, n), or the n variances of independent coordinates. As a start, it may be
            zero in directions that noise then spreads.
    """

    def __init__(self, mean: Any, covariance: Any) -> None:
        mean, covariance = mean_and_covariance(mean, covariance)
        if (root := flat_root(covariance)) is None:
            super().__init__([1.0], mean[None], covariance[None])
        else:
            self.weights, self.means, self.covariances = np.ones(1), mean[None], covariance[None]
            self._roots, self.is_smooth = root[None], False

    def log_prob(self, x: States) -> Values:
        if not self.is_smooth:
            raise InputError("a Gaussian whose covariance is zero in some direction has no density")
        return super().log_prob(x)

    def from_normals(self, z: Particles, generator: torch.Generator) -> Particles:
        if self.is_smooth:
            return super().from_normals(z, generator)
        return torch.from_numpy(self.mean) + z @ torch.from_numpy(self._roots[0]).T


def mixture_of(weights: Vector, means: Matrix, roots: Matrices) -> GaussianMixture:
    """`GaussianMixture.from_roots`, from tensors."""
    parts = (part.detach().contiguous().numpy() for part in (weights, means, roots))
    return GaussianMixture.from_roots(*parts)


def tensors_of(mixture: GaussianMixture) -> tuple[Vector, Matrix, Matrices]:
    """Its weights, means and Cholesky factors."""
    weights, means, factors = map(
        torch.from_numpy, (mixture.weights, mixture.means, mixture.factors)
    )
    return weights, means, factors


def gaussian_of(mean: ArrayLike | Tensor, root: ArrayLike | Tensor) -> GaussianMixture:
    """N(mean, root rootᵀ), unchecked."""
    return GaussianMixture.from_roots(np.ones(1), np.asarray(mean)[None], np.asarray(root)[None])


def widened(mixture: GaussianMixture, factor: float) -> GaussianMixture:
    """With each component's standard deviations multiplied by the factor."""
    return GaussianMixture.from_roots(mixture.weights, mixture.means, factor * mixture.factors)
