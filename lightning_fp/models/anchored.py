"""A mixture whose components each have a moving frame of their own."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_fp.models import quadratic
from lightning_fp.models.encoders import Encoder
from lightning_fp.models.mixture import MixtureDensity, inverted
from lightning_fp.models.networks import MLP, Network
from lightning_fp.models.placement import grouped_moments
from lightning_fp.numerics.splines import fit_pieces, values_of
from lightning_fp.numerics.whitening import lower_root
from lightning_fp.problems.densities import GaussianMixture, tensors_of
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.stepping import STRONG_NOISE
from lightning_fp.tensors import (
    Indices,
    Matrices,
    Matrix,
    MixtureFactors,
    MixtureMeans,
    MixtureWeights,
    Times,
    Vector,
)

# The anchors' splines: pieces when fitted to particles, when exact, and samples in each.
_FEWEST_PIECES, _EXACT_PIECES, _SAMPLES_PER_PIECE = 16, 32, 6
# Particles for a component and in all, and a limit on memory of 240 MB.
_PARTICLES_EACH, _FEWEST_PARTICLES, _MOST_NUMBERS = 500, 8192, 3e7
# In standard deviations, how far the two halves of a component start from its middle.
_PARTING = 0.3


class AnchoredMixture(MixtureDensity):
    """Each component has an anchor: a weight, a mean and a covariance that are splines in time.

    The network gives only the offsets from it, in the anchor's own whitened coordinates. Anchors
    start as the moments of groups of particles, so training starts with the density's bends.

    >>> density = lfp.DensityPINN(lfp.AnchoredMixture(components=16))

    Args:
        components: K.
        encoder: The frame. A `MovingEncoder` by default.
        network: Maps time to the offsets.
    """

    anchors: Tensor
    # The anchors make the outputs alike, so rotating many of them only costs SOAP time.
    soap = {"betas": (0.9, 0.99), "longest_side": 400}  # noqa: RUF012

    def __init__(
        self, components: int = 32, encoder: Encoder | None = None, network: Network | None = None
    ) -> None:
        super().__init__(components, encoder, network or MLP(activation="sin", time_scale=10.0))

    def build(self) -> None:
        super().build()
        self.register_buffer("anchors", self.start.new_zeros(1, 1, len(self.start)))

    def load_state_dict(
        self, state_dict: Mapping[str, Tensor], *args: bool, **options: bool
    ) -> Any:
        self.anchors = self.anchors.new_zeros(state_dict["anchors"].shape)
        return super().load_state_dict(state_dict, *args, **options)

    def initialise(self, pilot: PilotRun) -> None:
        self.frame = self.encoder.frame(pilot)
        self.build()
        generator = torch.Generator().manual_seed(int(torch.randint(2**31, ())))
        sde = pilot.problem.sde
        snapshots = min(len(pilot.times), 257)
        # Noise makes a group's moments rough in time, and the network would have to undo that.
        each = _PARTICLES_EACH * (4 if pilot.stepping.noise_strength > STRONG_NOISE else 1)
        most = int(_MOST_NUMBERS / snapshots / self.dimension)
        size = max(min(each * self.components, most), _FEWEST_PARTICLES)
        size //= sde.make_flow().cost if pilot.stepping.noise_strength else 1
        cloud = pilot.stepping.cloud(pilot.frame, size, generator)
        weights, means, covariances = grouped_moments(cloud, self.components, generator)
        tau = torch.linspace(0, 1, len(cloud), dtype=torch.float64)
        time = pilot.clock.time(tau)
        roots = pilot.frame.at(time)[1][:, None] @ torch.linalg.cholesky(covariances)
        means = pilot.frame.decode(time, means)
        raw = self._raw_of(time, weights.expand(len(tau), -1), means, roots)
        pieces = min(max(len(self.frame.pieces), _FEWEST_PIECES), len(tau) // 2)
        self.anchors = fit_pieces(tau, raw, pieces)

    def _raw_of(self, time: Times, weights: Matrix, means: Matrices, roots: Matrices) -> Matrix:
        """The outputs (M, ·) for weights (M, K), and means and roots in the problem's units."""
        roots = lower_root(torch.linalg.solve(self.frame.at(time)[1][:, None], roots).mT)
        shapes = self._raw(roots.flatten(0, 1)).unflatten(0, roots.shape[:2])
        logs = weights.clamp_min(1e-30).log()[..., None]
        return torch.cat([logs, self.frame.encode(time, means), shapes], 2).mT.flatten(1)

    @classmethod
    def _on(cls, frame: Frame, encoder: Encoder, components: int) -> tuple[Self, Vector, int]:
        """A model without offsets, and the times and pieces for anchors that follow any curve."""
        model = cls(components, encoder)
        model.frame = frame
        model.build()
        for weights in [*model.network.parameters()][-2:]:
            weights.detach().zero_()
        pieces = len(frame.pieces) * -(-max(_EXACT_PIECES, frame.clock.cells) // len(frame.pieces))
        tau = torch.linspace(0, 1, _SAMPLES_PER_PIECE * pieces + 1, dtype=torch.float64)
        return model, tau, pieces

    @classmethod
    def following(
        cls, mixtures: Callable[[Tensor], list[GaussianMixture]], like: MixtureDensity
    ) -> Self:
        """In the frame of `like`, the model of the mixtures that there are at any times (M,)."""
        frame = like.frame
        (first,) = mixtures(torch.zeros(1).double())
        model, tau, pieces = cls._on(frame, like.encoder, len(first.weights))
        found = mixtures(time := frame.clock.time(tau))
        parts = map(torch.stack, zip(*map(tensors_of, found), strict=True))
        model.anchors = fit_pieces(tau, model._raw_of(time, *parts), pieces, frame.clock.marks)
        return model

    @classmethod
    @torch.no_grad()
    def split_from(cls, old: MixtureDensity, parents: Indices, directions: Matrix) -> Self:
        """Anchored where `old` is, with each of the `parents` in two halves of the same moments.

        They part along `directions` (·, n), unit vectors in each one's whitened coordinates.
        """
        kept = old.components
        n = old.dimension
        model, tau, pieces = cls._on(old.frame, old.encoder, kept + len(parents))
        logs, means, whiten = (part.cpu() for part in old.latent_parameters(tau))
        diagonal = whiten.diagonal(dim1=1, dim2=2).mT
        rows, columns = torch.tril_indices(n, n, -1)
        below = whiten[:, rows, columns] / diagonal[:, rows]
        raw = torch.cat([logs[:, None], means, diagonal.log(), below], 1)
        raw = torch.cat([raw, raw[..., parents]], 2).flatten(1)
        model.anchors = fit_pieces(tau, raw, pieces, old.frame.clock.marks)
        shifts = _PARTING * directions.double()
        narrowed = torch.eye(n) - shifts[:, :, None] * shifts[:, None]
        shapes = model._raw(torch.linalg.cholesky(narrowed))
        halved = shifts.new_full((len(shifts), 1), 0.5).log()
        start = model.start.view(-1, model.components)
        start[:, parents] = torch.cat([halved, shifts, shapes], 1).T
        start[:, kept:] = torch.cat([halved, -shifts, shapes], 1).T
        return model

    def _both(self, tau: Times) -> tuple[Matrix, Matrices, Matrices, Matrices, Matrices]:
        """log w, the anchors' means and whitening, and the offsets' means and whitening."""
        tau = tau.to(self.start)
        first, *anchors = self._unpacked(values_of(self.anchors, tau))
        second, *offsets = self._unpacked(self.start + self.network(2 * tau[:, None] - 1))
        return (first + second).log_softmax(1), anchors[0], anchors[1], offsets[0], offsets[1]

    def latent_parameters(self, tau: Times) -> tuple[MixtureWeights, MixtureMeans, MixtureFactors]:
        log_weights, centres, outer, moves, inner = self._both(tau)
        means = centres + (inverted(outer).movedim(1, 3) * moves[:, None]).sum(2)
        return log_weights, means, quadratic.product(inner, outer)

    def _parts(self, tau: Times) -> quadratic.Components:
        log_weights, centres, outer, moves, inner = self._both(tau)
        anchor = quadratic.components(log_weights, centres, outer)
        affine = anchor.affine - pad(moves[:, :, None], (0, 0, 0, self.dimension))
        stretch = inner.diagonal(dim1=1, dim2=2).log().sum(-1)
        return quadratic.Components(anchor.log_peaks + stretch, quadratic.product(inner, affine))
