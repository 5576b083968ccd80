"""The time-conditioned Gaussian mixture."""

from collections.abc import Callable
from functools import partial
from typing import Literal, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from lightning_fp.errors import InputError
from lightning_fp.inputs.arguments import count
from lightning_fp.models import closed_form, quadratic
from lightning_fp.models.density_model import WIDENING, AtOneTime, DensityModel
from lightning_fp.models.encoders import Encoder
from lightning_fp.models.frozen import FrozenMixture
from lightning_fp.models.mixture_snapshot import MixtureSnapshot
from lightning_fp.models.networks import MLP, Network
from lightning_fp.models.quadratic import Components
from lightning_fp.models.splitting import split_components
from lightning_fp.numerics.randomness import normal
from lightning_fp.numerics.whitening import lower_inverse, lower_root
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.slices import Slices
from lightning_fp.tensors import (
    Matrices,
    Matrix,
    MixtureFactors,
    MixtureMeans,
    MixtureWeights,
    Particles,
    ParticleValues,
    SliceStates,
    SliceValues,
    Times,
)

MAX_COMPONENTS = 1024  # Beyond this, a setting is taken as a slip.
# In float64, a central difference over this step is exact to about 1e-10.
_TIME_STEP = 1e-5
_LEAST_DIAGONAL = 1e-4  # In the frame's σ. It keeps a covariance invertible in float32.
_WIDEST_SPREAD = 1.6  # The error has heavier tails than p̂, so its search starts this much wider.
# Adam with these follows a mean that travels 80σ to within a few.
_TRAVEL_TIMES, _TRAVEL_STEPS, _TRAVEL_RATE = 64, 2000, 5e-3


def inverted(triangles: Matrices) -> Matrices:
    """Lower-triangular matrices (M, n, n, K) → their inverses (M, K, n, n)."""
    return lower_inverse(triangles.movedim(3, 1))


def _drawn(
    log_weights: Matrix, means: Matrices, whiten: Matrices, size: int, generator: torch.Generator
) -> SliceStates:
    rows, shares = torch.arange(len(means))[:, None], log_weights.exp().nan_to_num(1.0)
    owners = torch.multinomial(shares, size, True, generator=generator)
    shocks = normal((len(means), size, 1, means.shape[1]), generator)
    return means.mT[rows, owners] + (inverted(whiten)[rows, owners] * shocks).sum(-1)


class MixtureDensity(DensityModel):
    """p̂ = Σₖ wₖ(t) N(μₖ(t), Σₖ(t)), with the parameters given by a network of time.

    It is the paper's PINN-GMM.

    >>> density = lfp.DensityPINN(lfp.MixtureDensity(components=8, weight_floor=0.1))

    Args:
        components: K. It is raised to the number of components of the initial density.
        encoder: The frame. A `MovingEncoder` by default.
        network: Maps time to the weights, means and Cholesky factors.
        spread: How far apart the components start, in standard deviations. Equal ones cannot bend.
        factor: Which matrix the network gives the Cholesky factor of.
        weight_floor: α, the share of the weight that is spread evenly.
        exact_start: Multiplies the network by τ, so that p̂ starts as the initial density exactly.
        narrowest: With a covariance factor, no component is narrower in the encoder's units. One
            that has lost its weight can shrink to a needle, which float32 cannot evaluate.
        start_travelling: Fits the network, before training, so that the means travel with the
            pilot run's mean. Under a fixed encoder most would otherwise fall behind a long way.
    """

    is_mixture = True
    start: Tensor
    below_diagonal: Tensor

    def __init__(
        self,
        components: int = 32,
        encoder: Encoder | None = None,
        network: Network | None = None,
        spread: float = 0.45,
        factor: Literal["precision", "covariance"] = "precision",
        weight_floor: float = 0.0,
        exact_start: bool = False,
        narrowest: float = 0.0,
        start_travelling: bool = False,
    ) -> None:
        super().__init__(encoder)
        if not (0 <= spread < 1 and 0 <= weight_floor < 1 and 0 <= narrowest < 1):
            raise InputError("spread, weight_floor and narrowest must be at least 0 and below 1")
        self.components = count(components, "components", maximum=MAX_COMPONENTS)
        self.network = network or MLP(activation="sin", time_scale=5.0)
        self.spread, self.factor, self.narrowest = spread, factor, narrowest
        self.weight_floor, self.exact_start = weight_floor, exact_start
        self.start_travelling = start_travelling

    def build(self) -> None:
        n = self.dimension
        sizes = [self.components * size for size in (1, n, n * (n + 1) // 2)]
        self.network.build(1, sizes)
        self.network.double()
        rows, columns = torch.tril_indices(n, n, -1)
        places = torch.eye(n * n, dtype=torch.float64)[:, rows * n + columns]
        self.register_buffer("below_diagonal", places, persistent=False)
        self.register_buffer("start", torch.zeros(sum(sizes), dtype=torch.float64))

    def initialise(self, pilot: PilotRun) -> None:
        initial = pilot.problem.initial.as_mixture()
        self.components = max(self.components, len(initial.weights))
        super().initialise(pilot)
        spread = 0.0 if self.exact_start else self.spread
        weights, means, factors = split_components(initial, self.components, spread)
        zero = self.start.new_zeros(1)
        factors = lower_root(torch.linalg.solve(self.frame.at(zero)[1], factors).mT)
        means = self.frame.encode(zero, means[None])
        rows = torch.cat([weights.log()[:, None], means[0], self._raw(factors)], 1)
        self.start.copy_(rows.T.flatten())
        if self.start_travelling:
            self._fit_to_mean(pilot)

    @torch.enable_grad()
    def _fit_to_mean(self, pilot: PilotRun) -> None:
        time = self.frame.clock.grid(_TRAVEL_TIMES)
        path = self.path_of_mean(pilot, time)
        rows = functional.pad(path - path[0], (1, self.dimension * (self.dimension + 1) // 2))
        tau, wanted = self.frame.clock.tau(time), rows.repeat_interleave(self.components, 1)
        adam = torch.optim.Adam(self.network.parameters(), fused=True)
        for step in range(_TRAVEL_STEPS):
            adam.param_groups[0]["lr"] = _TRAVEL_RATE * (1 - step / _TRAVEL_STEPS)
            functional.mse_loss(self._change(tau), wanted).backward()
            adam.step()
            adam.zero_grad()

    def locate(self, pilot: PilotRun) -> None:
        """Its own components say where the mass is."""

    def served(self, pilot: PilotRun, seed: int) -> Self:
        return self

    @property
    def guide(self) -> Self:
        return self

    def snapshot(self, time: float) -> MixtureSnapshot:
        return MixtureSnapshot(self.mixture(time), time)

    def snapshots(self) -> Callable[[float], MixtureSnapshot]:
        if not FrozenMixture.applies_to(self):
            return self.snapshot
        return FrozenMixture(self).snapshot

    def _change(self, tau: Times) -> Matrix:
        """What the network adds to the start."""
        tau = tau.to(self.start)[:, None]
        change = self.network(2 * tau - 1)
        return tau * change if self.exact_start else change

    def _raw(self, factors: Matrices) -> Matrix:
        """The outputs for which the covariances have these Cholesky factors."""
        if self.factor == "precision":
            factors = torch.linalg.inv(factors)
            diagonal = factors.diagonal(dim1=1, dim2=2)
            raw, factors = diagonal.log(), factors / diagonal[..., None]
        else:
            factors = self._widened(factors, -1)
            diagonal = (factors.diagonal(dim1=1, dim2=2) - _LEAST_DIAGONAL).clamp_min(1e-12)
            raw = diagonal + (-(-diagonal).expm1()).log()
        return torch.cat([raw, factors.flatten(1) @ self.below_diagonal], 1)

    def latent_parameters(self, tau: Times) -> tuple[MixtureWeights, MixtureMeans, MixtureFactors]:
        """log w, μ, and lower-triangular U with Σ⁻¹ = UᵀU."""
        logits, means, whiten = self._unpacked(self.start + self._change(tau))
        log_weights = logits.log_softmax(1)
        if floor := self.weight_floor:
            log_weights = ((1 - floor) * log_weights.exp() + floor / self.components).log()
        return log_weights, means, whiten

    def _unpacked(self, raw: Matrix) -> tuple[Matrix, Matrices, Matrices]:
        n, rows = self.dimension, raw.unflatten(1, (-1, self.components))
        logits, means, diagonal, below = rows.split([1, n, n, n * (n - 1) // 2], 1)
        below = (self.below_diagonal @ below).unflatten(1, (n, n))
        identity = torch.eye(n, dtype=raw.dtype, device=raw.device)[..., None]
        if self.factor == "precision":
            return logits[:, 0], means, diagonal.exp()[:, :, None] * (below + identity)
        factors = below + identity * (functional.softplus(diagonal) + _LEAST_DIAGONAL)[:, None]
        factors = self._widened(factors.movedim(3, 1), 1).movedim(1, 3)
        return logits[:, 0], means, inverted(factors).movedim(1, 3)

    def _widened(self, factors: Matrices, sign: int) -> Matrices:
        if not self.narrowest:
            return factors
        floor = sign * self.narrowest**2 * torch.eye(self.dimension).to(factors)
        # A start that is itself too narrow stays as it is.
        widened, failed = torch.linalg.cholesky_ex(factors @ factors.mT + floor)
        return factors.where(failed[..., None, None] > 0, widened)

    def _parts(self, tau: Times) -> Components:
        return quadratic.components(*self.latent_parameters(tau))

    def forward(self, tau: Times, z: SliceStates) -> SliceValues:
        return quadratic.log_density(self._parts(tau), z)

    def score(self, tau: Times, z: SliceStates) -> SliceStates:
        return quadratic.score(self._parts(tau), z)

    def responsibilities(self, tau: Times, z: SliceStates) -> tuple[Matrices, SliceValues]:
        """Each component's share of p̂ (M, P, K), and log p̂."""
        return quadratic.responsibilities(self._parts(tau), z)

    @property
    def feature_count(self) -> int:
        return self.components

    def error_features(self, tau: Times, z: SliceStates) -> tuple[Matrices, SliceValues]:
        """Which components carry p̂ at each point, since the error has their shapes and sizes."""
        shares, log_density = self.responsibilities(tau, z)
        return (shares + 1e-12).sqrt(), log_density

    def at_one_time(self, tau: Times) -> AtOneTime:
        parts, rates = self.parts_and_rates(tau)
        return AtOneTime(
            partial(quadratic.score, parts), partial(closed_form.residual, parts, rates)
        )

    def parts_and_rates(self, tau: Times) -> tuple[Components, Components]:
        # One pass over twice the times takes half the operations of forward-mode autograd.
        tau = tau.to(self.start)
        both = self._parts(torch.cat([tau - _TIME_STEP, tau + _TIME_STEP]))
        pairs = [part.chunk(2) for part in both]
        rates = [(after - before) / (2 * _TIME_STEP) for before, after in pairs]
        values = [
            pair[0].add(rate, alpha=_TIME_STEP) for pair, rate in zip(pairs, rates, strict=True)
        ]
        return Components(*values), Components(*rates)

    def residual(self, slices: Slices) -> tuple[SliceValues, SliceValues]:
        return closed_form.residual(*self.parts_and_rates(slices.time), slices)

    def start_and_residual(
        self, start: Particles, slices: Slices
    ) -> tuple[ParticleValues, SliceValues, SliceValues]:
        # The initial points ride along as slices at τ = 0, which saves them a pass of their own.
        size = slices.points.shape[1]
        rows = -(-len(start) // size)
        if rows > len(slices) // 2:
            return super().start_and_residual(start, slices)
        joined = slices.map(
            lambda field: functional.pad(field, (0, 0) * (field.ndim - 1) + (0, rows))
        )
        joined.points[len(slices) :].flatten(0, 1)[: len(start)] = start
        log_density, residual = self.residual(joined)
        interior, at_start = log_density.tensor_split([len(slices)])
        return at_start.flatten()[: len(start)], interior, residual[: len(slices)]

    @torch.no_grad()
    def spread_points(
        self, tau: Times, size: int, generator: torch.Generator
    ) -> tuple[Matrices, Matrices]:
        """Latent points in and around every component, light ones too, and each one's root of Σ."""
        _, means, whiten = (part.cpu() for part in self.latent_parameters(tau))
        owners = torch.arange(size) % self.components
        roots = inverted(whiten)[:, owners]
        reach = _WIDEST_SPREAD * torch.linspace(0, 1, size)[:, None]
        offsets = reach * normal((len(tau), size, self.dimension), generator)
        return means.mT[:, owners] + (roots * offsets[..., None, :]).sum(-1), roots

    @torch.no_grad()
    def draw_broadly(
        self, tau: Times, size: int, generator: torch.Generator
    ) -> tuple[Matrices, Matrix]:
        """Latent samples of a wider p̂ that favours light components, and their log density."""
        log_weights, means, whiten = (part.cpu() for part in self.latent_parameters(tau))
        log_weights = (log_weights / 2).log_softmax(1)
        whiten = whiten / (1 + WIDENING / self.dimension)
        z = _drawn(log_weights, means, whiten, size, generator)
        return z, quadratic.log_density(quadratic.components(log_weights, means, whiten), z.float())

    @torch.no_grad()
    def draw(self, time: Times, size: int, generator: torch.Generator) -> SliceStates:
        """Samples of p̂ in the problem's own units."""
        logs, means, whiten = (
            part.cpu() for part in self.latent_parameters(self.frame.clock.tau(time))
        )
        return self.frame.decode(time, _drawn(logs, means, whiten, size, generator))

    @torch.no_grad()
    def mixture(self, time: float) -> GaussianMixture:
        """p̂ at one time, in the problem's own units."""
        t = torch.tensor([time], dtype=torch.float64)
        parameters = self.latent_parameters(self.frame.clock.tau(t))
        log_weights, means, whiten = (part[0].movedim(-1, 0).cpu().numpy() for part in parameters)
        centre, scale = (part[0].numpy() for part in self.frame.at(t))
        factors = scale @ np.linalg.inv(whiten)
        return GaussianMixture.from_roots(np.exp(log_weights), centre + means @ scale.T, factors)
