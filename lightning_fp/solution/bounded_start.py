"""A density at one time with a bound on its error, and what can be done to it between two runs.

Neither an SDE nor a map raises a total variation, so the bounds of a chain of steps add up.
"""

import math
import warnings
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_fp.arrays import MatrixArray, VectorArray
from lightning_fp.errors import BoundWarning, InputError
from lightning_fp.inputs.arguments import as_array
from lightning_fp.numerics.confidence import upper_mean_bound
from lightning_fp.numerics.covariances import triangular
from lightning_fp.numerics.gaussian_sums import GaussianSum, parameters_in
from lightning_fp.numerics.mixture_fit import fitted
from lightning_fp.numerics.randomness import stream
from lightning_fp.numerics.whitening import whitening_factor
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.densities import (
    Density,
    Gaussian,
    GaussianMixture,
    mixture_of,
    tensors_of,
)
from lightning_fp.problems.starts import InheritedStart
from lightning_fp.simulation.start_mixture import LogPdf, from_samples
from lightning_fp.solution.bayes import evidence_of, kalman, misfit_of, tempered_samples
from lightning_fp.solution.start_moments import WeightedStates
from lightning_fp.solution.user_map import UserMap
from lightning_fp.tensors import Matrix, Particles, ParticleValues, States, Values

_RISK = 1e-5  # Of each bound that is sampled here. A hundred of them add as much as one ε(t).
_CLOUD = 2048  # A budget: the states on which a function is first tried, and a fit starts.
# A fit may cost this share of the bound so far, or else the second figure.
_FIT_SHARE, _CLOSE_ENOUGH = 0.1, 2e-5
# Budgets: a fit's parameters and components, and the fresh samples that bound its error.
_MOST_PARAMETERS, _MOST_COMPONENTS, _SAMPLES = 900, 48, (2**15, 2**18)
_USELESS = 0.5  # From this bound on, no interval tells a likely event from an unlikely one.
_LOST_BEFORE = "It was lost in an earlier step, and never comes back"
_SHARP = 100  # A measurement that multiplies the bound by this would lose it alone.
# In σ, and a ratio of singular values. Differences resolve both.
_SAME_ROOT, _SINGULAR = 1e-4, 1e-7
_FINER = 1 / 16  # The share of a difference's step that checks it, still far above rounding.
_TRIED_SLOPES = 64  # A budget: the states among which one is sought where f is not flat.
_FOLDED = 0.005  # A map that loses this much is worth a second fit. A smooth one loses 0.0002.


class _Pushed(Density):
    """Of f(x), by one root for each point. It lacks the mass of any other root."""

    def __init__(self, inner: Density, function: UserMap) -> None:
        self.inner, self.function = inner, function

    @property
    def dimension(self) -> int:
        return self.inner.dimension

    def log_prob(self, x: States) -> Values:
        self.function.check_unchanged()
        roots = self.function.inverse(x.reshape(-1, self.dimension))
        found, logs = roots.isfinite().all(1), at(roots, -math.inf)
        if found.any():
            volumes = torch.linalg.slogdet(self.function.jacobian(roots[found])).logabsdet
            logs[found] = self.inner.log_prob(roots[found]) - volumes
        return logs.nan_to_num(-math.inf, -math.inf, -math.inf).reshape(x.shape[:-1])

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        self.function.check_unchanged()
        return self.function(self.inner.draw(size, generator))

    def as_mixture(self) -> GaussianMixture:
        return from_samples(self.function.image)

    def lost(self, size: int) -> float:
        """A bound on the mass that `log_prob` lacks, or misstates by its Jacobian."""
        x, function = self.inner.draw(size, stream(0, "roots")), self.function
        gaps = (function.inverse(function(x)) - x) / function.cloud.std(0)
        # Differences that straddle a kink or a jump change with their step.
        usual, fine = (
            torch.linalg.slogdet(function.jacobian(x, share)).logabsdet for share in (1.0, _FINER)
        )
        misstated = (fine - usual).expm1().abs().nan_to_num(1.0).clamp_max(1)
        return upper_mean_bound(misstated.where(gaps.norm(dim=1) < _SAME_ROOT, 1.0), _RISK)


class _WithShocks(Density):
    """A state, and after it some independent standard normal numbers."""

    def __init__(self, inner: Density, shocks: int) -> None:
        self.inner, self.shocks = inner, Gaussian(np.zeros(shocks), np.ones(shocks))

    @property
    def dimension(self) -> int:
        return self.inner.dimension + self.shocks.dimension

    def log_prob(self, x: States) -> Values:
        state, shocks = x.tensor_split([self.inner.dimension], -1)
        return self.inner.log_prob(state) + self.shocks.log_prob(shocks)

    def draw(self, size: int, generator: torch.Generator) -> Particles:
        return torch.cat([one.draw(size, generator) for one in (self.inner, self.shocks)], 1)

    def as_mixture(self) -> GaussianMixture:
        return from_samples(_cloud_of(self))


def _cloud_of(density: Density) -> Particles:
    x = density.draw(_CLOUD, stream(0, "cloud"))
    return x[x.isfinite().all(1)]


def _noise_root(covariance: ArrayLike, size: int, name: str) -> MatrixArray:
    """(size, rank)."""
    if (shape := np.shape(as_array(covariance, "covariance"))) not in [(size,), (size, size), ()]:
        raise InputError(
            f"{name} gives {size} values, so covariance must be ({size}, {size}), {size} variances "
            f"or one for all, not {shape}"
        )
    root = Gaussian(np.zeros(size), covariance if shape else np.full(size, covariance))._roots[0]
    return root[:, root.any(0)]


def _with_noise(
    mixture: GaussianMixture, matrix: MatrixArray, shift: VectorArray, root: MatrixArray
) -> GaussianMixture:
    """Of matrix @ x + shift + root @ noise."""
    added = root[None].repeat(len(mixture.weights), 0)
    roots = triangular(np.concatenate([matrix @ mixture.factors, added], 2))
    return GaussianMixture.from_roots(mixture.weights, mixture.means @ matrix.T + shift, roots)


def _has_full_rank(rows: Matrix) -> bool:
    values = torch.linalg.svdvals(rows / rows.norm(dim=1, keepdim=True).clamp_min(1e-300))
    return len(values) == len(rows) and bool(values[-1] > _SINGULAR)


def _slopes_of(function: UserMap, spread: Matrix) -> Matrix:
    """For each σ of the state, where they have full rank if that can be found."""
    tried = function.jacobian(function.cloud[:_TRIED_SLOPES]).nan_to_num(0.0, 0.0, 0.0) @ spread
    return next(filter(_has_full_rank, tried), tried[0])


class BoundedStart(InheritedStart):
    """A density that is within `tv_bound` of the true one. `Solution.at` gives one.

    It starts any `Problem`, whose ε(t) and intervals then include that bound. Each measurement
    multiplies the bound, so a filter loses it after a handful of them, and then warns.

    >>> start = lfp.BoundedStart(lfp.Gaussian([0], [1]), tv_bound=0.001)
    >>> after = start.map(lambda x: x + 2).update([3], lambda x: x, [1])
    >>> after.mean.round(3), round(after.evidence, 4), round(after.tv_bound, 4)
    (array([2.5]), 0.2197, 0.0018)

    Args:
        density: Such as a `GaussianMixture`.
        tv_bound: A bound on its total variation from the true density, as a fraction.
    """

    # After `update`: the log of ∫ L p̂, which is the density of the measurement before it was seen.
    log_evidence: float | None = None
    # After a step that was fitted: states that took the steps themselves, for the moments.
    _states: WeightedStates | None = None

    def __repr__(self) -> str:
        about = f"BoundedStart about {self._moments.mean}"
        if self.tv_bound > _USELESS:
            return f"<{about}, with NO USEFUL BOUND: it may be off by {100 * self.tv_bound:.3g} %>"
        return f"<{about}, within {100 * self.tv_bound:.3g} %>"

    @cached_property
    def _moments(self) -> GaussianMixture:
        if self._states is None:
            return super()._moments
        own = self.density
        is_right = isinstance(own, GaussianMixture) and self._states.agrees_with(own)
        return own.as_mixture() if is_right else self._states.moments

    def _checked_moments(self) -> GaussianMixture:
        if self._states is not None and (doubt := self._states.doubt):
            warnings.warn(doubt, BoundWarning, 3)
        return self._moments

    @property
    def mean(self) -> VectorArray:
        """Exact after affine steps, and else sampled. It warns if the samples do not settle it."""
        return self._checked_moments().mean

    @property
    def covariance(self) -> MatrixArray:
        """Exact after affine steps, and else sampled. It warns if the samples do not settle it."""
        return self._checked_moments().covariance

    @property
    def evidence(self) -> float | None:
        """After `update`: ∫ L p̂, the density of the measurement before it was seen."""
        return None if self.log_evidence is None else math.exp(self.log_evidence)

    @property
    def _samples(self) -> int:
        """Their sampling error is about 16 over their number, and is to add little to the bound."""
        return int(np.clip(64 / max(self.tv_bound, 1e-9), *_SAMPLES))

    def _fitted(self, samples: Particles, log_density: LogPdf, bound: float) -> GaussianMixture:
        first = from_samples(samples, _CLOUD // 4)
        most = min(max(_MOST_PARAMETERS // parameters_in(first.dimension), 8), _MOST_COMPONENTS)
        tolerance = max(_FIT_SHARE * min(bound, 0.1), _CLOSE_ENOUGH)
        try:
            found = fitted(GaussianSum.of(*tensors_of(first)), log_density, tolerance, most)
        except torch.linalg.LinAlgError:
            return first
        return mixture_of(found.log_weights.softmax(0), found.means, found.roots)

    @cached_property
    def _stand_in(self) -> tuple[GaussianMixture, float]:
        if isinstance(density := self.density, GaussianMixture):
            return density, self.tv_bound
        mixture = self._fitted(_cloud_of(density), density.log_prob, self.tv_bound)
        x = density.draw(self._samples, stream(0, "misfit"))
        shortfalls = -(mixture.log_prob(x) - density.log_prob(x)).expm1()
        misfit = upper_mean_bound(shortfalls.nan_to_num(1.0, neginf=1.0).clamp_min(0), _RISK)
        return mixture, min(self.tv_bound + misfit, 1.0)

    def stand_in(self) -> tuple[GaussianMixture, float]:
        return self._stand_in

    def map(
        self, f: Callable[[Tensor], object], covariance: ArrayLike | None = None
    ) -> "BoundedStart":
        """The start after x → f(x) + noise: an impulse, a reset or a change of coordinates.

        Args:
            f: Takes a float64 tensor of states (N, n) to new states (N, m).
            covariance: Of a Gaussian error of execution, or its variances. It may be 0 in some
                directions.
        """
        function = UserMap(f, "f", _cloud_of(self.density))
        size, spread = function.image.shape[1], whitening_factor(function.cloud)
        root = _noise_root(0.0 if covariance is None else covariance, size, "f")
        slopes = _slopes_of(function, spread)
        if not _has_full_rank(torch.cat([slopes, torch.from_numpy(root)], 1)):
            raise InputError(
                "f leaves the state no spread in some direction, so the result has no density: "
                "give a `covariance` for the error of execution in that direction"
            )
        density, states = self.density, self._states
        if isinstance(density, GaussianMixture) and (affine := function.affine_on(density, _RISK)):
            moved = _with_noise(density, affine.matrix, affine.shift, root)
            after = BoundedStart(moved, min(self.tv_bound + affine.doubt, 1.0))
        else:
            after = self._pushed(function, root, slopes, spread)
            states = states or WeightedStates.of(density)
        after._states = states and states.mapped(function, root)
        if after.tv_bound > _USELESS:
            cause = "The map folds, saturates or bends too much of the density"
            _warn_of_lost_bound(after, cause if self.tv_bound <= _USELESS else _LOST_BEFORE)
        return after

    def _pushed(
        self, function: UserMap, root: MatrixArray, slopes: Matrix, spread: Matrix
    ) -> "BoundedStart":
        """After a map that is not affine."""
        size = len(root)
        if size == self.dimension and _has_full_rank(slopes):
            moved = self._through(self.density, function)
            if not root.size:
                return moved
            found = [moved._first_values(root)]
        else:
            moved = self._through(*self._completed(function, root, slopes, spread))
            found = [moved._first_values(0 * root)]
        if moved.tv_bound - self.tv_bound > _FOLDED and root.shape[1] == size:
            # With the old state beside it, the noisy new one can be inverted however f folds.
            beside = self._through(*self._completed(function, root, 0 * slopes, spread))
            found.append(beside._first_values(0 * root))
        return min(found, key=lambda one: one.tv_bound)

    def _through(self, density: Density, function: UserMap) -> "BoundedStart":
        pushed = _Pushed(density, function)
        lost = pushed.lost(min(self._samples, 2 * _SAMPLES[0]))
        return BoundedStart(pushed, min(self.tv_bound + lost, 1.0))

    def _first_values(self, root: MatrixArray) -> "BoundedStart":
        """A mixture for as many coordinates as the root has rows, with that noise added."""
        mixture, bound = self.stand_in()
        kept = np.eye(len(root), self.dimension)
        return BoundedStart(_with_noise(mixture, kept, np.zeros(len(root)), root), bound)

    def _completed(
        self, function: UserMap, root: MatrixArray, slopes: Matrix, spread: Matrix
    ) -> tuple[Density, UserMap]:
        """An invertible map of the state and the shocks, whose first values are f's."""
        n, rank = self.dimension, root.shape[1]
        density = _WithShocks(self.density, rank) if rank else self.density
        joint = torch.cat([slopes, torch.from_numpy(root)], 1)
        unseen = torch.linalg.svd(joint / joint.norm(dim=1, keepdim=True)).Vh[len(joint) :]
        unseen = unseen @ torch.block_diag(spread.inverse(), torch.eye(rank))

        def whole(x: Particles) -> Particles:
            values = function(x[:, :n]) + x[:, n:] @ torch.from_numpy(root).T
            return torch.cat([values, x @ unseen.T], 1)

        return density, UserMap(whole, "f", _cloud_of(density))

    def update(
        self, y: ArrayLike, h: Callable[[Tensor], object], covariance: ArrayLike
    ) -> "BoundedStart":
        """Bayes' rule for the measurement y = h(x) + noise. The result has an `.evidence`.

        With the likelihood L, the bound grows by the factor sup L ÷ ∫ L p̂, and it never shrinks.
        Once it is of no use, which takes only a few measurements, there is a `BoundWarning`.

        Args:
            y: The measured values, (m,).
            h: Takes a float64 tensor of states (N, n) to what they would measure, (N, m).
            covariance: Of the Gaussian noise, or its variances.
        """
        prior, values = self.density, np.atleast_1d(as_array(y, "y"))
        function = UserMap(h, "h", _cloud_of(prior))
        if values.shape != (size := function.image.shape[1],):
            raise InputError(f"h gives {size} values, and y has the shape {values.shape}")
        if (root := _noise_root(covariance, size, "h")).shape[1] < size:
            raise InputError("a measurement's covariance must be positive definite")
        noise, whiten = Gaussian(values, root @ root.T), torch.from_numpy(root).inverse().T
        log_top = noise.log_pdf(values).item()

        def log_likelihood(x: Particles, undefined: float = -math.inf) -> ParticleValues:
            white = (function(x) - torch.from_numpy(values)) @ whiten
            return (-white.square().sum(1) / 2).nan_to_num(undefined, neginf=-math.inf)

        states = self._states
        if isinstance(prior, GaussianMixture) and (affine := function.affine_on(prior, _RISK)):
            posterior, log_evidence = kalman(prior, affine.matrix, values - affine.shift, root)
            found = least = log_evidence - log_top
            misfit = affine.doubt
        else:
            samples = tempered_samples(prior, log_likelihood)
            posterior = self._fitted(
                samples, lambda x: prior.log_prob(x) + log_likelihood(x), self.tv_bound
            )
            found, least = evidence_of(prior, log_likelihood, posterior, _SAMPLES[0], _RISK)
            # A state at which h fails might have explained the measurement as well as any.
            at_most = partial(log_likelihood, undefined=0.0)
            misfit = misfit_of(prior, at_most, posterior, least, self._samples, _RISK)
            states = states or WeightedStates.of(prior)
        factor = math.exp(min(-least, 700))
        after = BoundedStart(posterior, min((self.tv_bound + misfit) * factor, 1.0))
        after.log_evidence = found + log_top
        after._states = states and states.updated(log_likelihood, prior, posterior)
        if after.tv_bound > _USELESS:
            cause = _growth(self.tv_bound + misfit, factor)
            _warn_of_lost_bound(after, cause if self.tv_bound <= _USELESS else _LOST_BEFORE)
        return after


def _growth(before: float, factor: float) -> str:
    """Why a measurement has lost the bound."""
    growth = f"multiplies a bound of {100 * before:.2g} % by {factor:.3g}"
    if factor > _SHARP:
        return f"The measurement is too surprising or too sharp for one: it {growth}"
    return (
        f"This measurement {growth}. Every measurement does the like, so a filter's bound "
        "reaches 100 % after a handful of them, and a finer accuracy only delays that"
    )


def _warn_of_lost_bound(start: BoundedStart, cause: str) -> None:
    warnings.warn(
        f"there is no useful bound: the total variation may be {100 * start.tv_bound:.3g} %. "
        f"{cause}. The density and its moments may still be good, but nothing vouches for them "
        "or for any run that starts from them",
        BoundWarning,
        3,
    )
