"""A proposal for whole paths: where they start, and how their noise is pushed."""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fp.problems.noise import MANY_DIMENSIONS
from lightning_fp.tails.student_t import StudentTMixture, clusters, effective_size, tempered
from lightning_fp.tensors import Indices, Mask, Matrices, Matrix, Particles, ParticleValues, Vector

BLOCKS = 16  # Spans of constant control. More follow a path better, and are fitted with more noise.
# The first component is never fitted, and keeps this share. It bounds the weights of usual paths.
_PLAIN_SHARE, _EVEN_SHARE, _WIDENING = 0.1, 0.3, 1.1

# A component is refitted to at least this many effective paths, or to half of those that it has.
# Its old values count as the second number of paths.
_FITTED_TO, MEMORY = 60, 8
# In many dimensions: the same number of paths, and the standard errors from which a shift counts.
_WIDE_FITTED_TO, _STANDS_OUT = 300, 2.5


def _drifts(weights: Matrix, moves: Matrices, times: Matrix) -> Float[Tensor, "K BLOCKS m"]:
    """W's mean rate in each block, under each row of weights."""
    # A block that few paths reach takes its drift from the one before.
    prior = times.amax(0).clamp_min(1e-300) * 3 / effective_size(weights)[:, None]
    spent, moved = weights @ times, torch.einsum("kn,nbm->kbm", weights, moves)
    drifts = [torch.zeros_like(moved[:, 0])]
    for block in range(BLOCKS):
        own = moved[:, block] + prior[:, block, None] * drifts[-1]
        drifts.append(own / (spent + prior)[:, block, None])
    return torch.stack(drifts[1:], 1)


def _is_large(z: Particles) -> bool:
    return z.shape[1] >= MANY_DIMENSIONS


def _without_noise(
    means: Matrix, drifts: Matrices, lengths: Vector, sizes: Vector
) -> tuple[Matrix, Matrices]:
    """Keeps the shifts of the start and the columns of W that stand out of their sampling noise.

    Each number that is fitted to N paths multiplies the weights' mean square by about exp(1/N), and
    in many dimensions there are thousands. `sizes` are the N of each component.
    """
    evidence = sizes[:, None] * (drifts.square() * lengths[:, None]).sum(1)
    pushed = evidence > BLOCKS + _STANDS_OUT * math.sqrt(2 * BLOCKS)
    shifted = sizes[:, None] * means.square() > _STANDS_OUT**2
    return means * shifted, drifts * pushed[:, None]


@dataclass(frozen=True)
class Controls:
    """Each component has a start, in standard normal numbers, and a drift of W in each block."""

    starts: StudentTMixture
    drifts: Float[Tensor, "K BLOCKS m"]

    @classmethod
    def none(cls, dimension: int, columns: int) -> "Controls":
        unit = torch.eye(dimension, dtype=torch.float64)[None]
        starts = StudentTMixture(unit.new_ones(1), 0 * unit[:, 0], unit, 30)
        return cls(starts, unit.new_zeros(1, BLOCKS, columns))

    @classmethod
    def joined(cls, several: list["Controls"]) -> "Controls":
        """One unpushed component, and the others of each. All have equal shares."""
        plain = cls.none(several[0].starts.means.shape[1], several[0].drifts.shape[2])
        means = torch.cat([plain.starts.means, *(one.starts.means[1:] for one in several)])
        roots = torch.cat([plain.starts.roots, *(one.starts.roots[1:] for one in several)])
        drifts = torch.cat([plain.drifts, *(one.drifts[1:] for one in several)])
        return cls(
            StudentTMixture(means.new_full((len(means),), 1 / len(means)), means, roots), drifts
        )

    def shared_by(self, masses: Vector) -> "Controls":
        """With shares that follow what each component adds to the probability."""
        shares = _EVEN_SHARE / len(masses) + (1 - _EVEN_SHARE) * masses / masses.sum()
        shares = (1 - _PLAIN_SHARE) * shares
        shares[0] += _PLAIN_SHARE
        return replace(self, starts=replace(self.starts, weights=shares))

    @property
    def largest_weight(self) -> float:
        """The first component bounds it. A Gaussian most exceeds Student's t where |z|² = n."""
        z = torch.ones_like(self.starts.means[:1])
        true = -z.shape[1] * (1 + math.log(2 * math.pi)) / 2
        return math.exp(true - float(self.starts.log_parts(z)[0]))

    def drawn(self, size: int, generator: torch.Generator) -> tuple[Indices, Matrix, Matrix]:
        """Labels, starts, and the log of each weighted component over the true density, (K, N)."""
        labels = torch.multinomial(self.starts.weights, size, True, generator=generator)
        z = self.starts.of(labels, generator)
        true = -(z.square().sum(1) + z.shape[1] * math.log(2 * math.pi)) / 2
        return labels, z, self.starts.log_parts(z) - true

    def overlooks(self, z: Particles, moves: Matrices, times: Matrix) -> Mask:
        """Whether each path has gone less than halfway along every component's shift."""
        means, drifts = self.starts.means[1:], self.drifts[1:]
        progress = z @ means.T + moves.flatten(1) @ drifts.flatten(1).T
        lengths = means.square().sum(1) + times @ drifts.square().sum(2).T
        return (progress < lengths / 2).all(1)

    def refitted(
        self, z: Particles, moves: Matrices, times: Matrix, log_weights: Vector, shares: Matrix
    ) -> tuple["Controls", bool]:
        """One step of EM, and whether the components already fitted their `shares` (K, N) of paths.

        Each climbs toward the likeliest path of its own route, however light that still looks.
        """
        counts = shares.sum(1)
        fitted = counts > MEMORY
        fitted[0] = False
        if not fitted.any():
            return self, True
        shares = shares[fitted]
        size = (counts[fitted] / 2).clamp_max(_WIDE_FITTED_TO if _is_large(z) else _FITTED_TO)
        settled = effective_size((shares.log() + log_weights).softmax(1)) >= size
        weights = tempered(log_weights, shares, size)
        means, roots, drifts = map(torch.clone, (self.starts.means, self.starts.roots, self.drifts))
        old = StudentTMixture(counts[fitted], means[fitted], roots[fitted])
        new = old.moved(z, weights, MEMORY + z.shape[1])
        means[fitted], roots[fitted] = new.means, new.roots
        kept = MEMORY / (MEMORY + effective_size(weights))
        drifts[fitted] = _drifts(weights, moves, times).lerp(drifts[fitted], kept[:, None, None])
        if _is_large(z):
            found = weights @ z, _drifts(weights, moves, times), times.amax(0)
            means[fitted], drifts[fitted] = _without_noise(*found, effective_size(weights))
            roots = self.starts.roots[:1].expand_as(roots)
        return Controls(replace(self.starts, means=means, roots=roots), drifts), bool(settled.all())

    @classmethod
    def toward(
        cls,
        z: Particles,
        moves: Matrices,
        times: Matrix,
        log_weights: ParticleValues,
        generator: torch.Generator,
        memory: float = 1e-9,
    ) -> "Controls":
        """Fitted to paths by their starts, and by W's `moves` (N, BLOCKS, m) over `times`.

        A path counts only until it came closest. Each cluster keeps a share, however light it is.
        The true start's spread counts as `memory` paths.
        """
        lengths = times.amax(0).clamp_min(1e-300)
        course = moves.cumsum(1)[:, 3::4].flatten(1) / lengths.sum().sqrt()
        stop = 4 * times.sum(1, keepdim=True) / lengths.sum()
        members = clusters(torch.cat([z, course, stop], 1), generator).members
        members = members[members.sum(1) > 0]
        weights = tempered(log_weights, members, members.sum(1) / 3)
        plain, means = cls.none(z.shape[1], moves.shape[2]), weights @ z
        whole = StudentTMixture(plain.starts.weights, z.mean(0)[None], plain.starts.roots)
        roots = whole.moved(z, z.new_full((1, len(z)), 1 / len(z)), memory).roots
        starts = StudentTMixture(means[:, 0], means, roots.expand(len(means), -1, -1))
        starts = starts.moved(z, weights, 2 * z.shape[1] + 10)
        masses = members @ log_weights.softmax(0)
        shares = (1 - _PLAIN_SHARE) * (_EVEN_SHARE / len(masses) + (1 - _EVEN_SHARE) * masses)
        shares = torch.cat([_PLAIN_SHARE * plain.starts.weights, shares])
        means = torch.cat([plain.starts.means, starts.means])
        roots = torch.cat([plain.starts.roots, _WIDENING * starts.roots])
        controls = torch.cat([plain.drifts, _drifts(weights, moves, times)])
        if _is_large(z):
            found = weights @ z, controls[1:], lengths
            means[1:], controls[1:] = _without_noise(*found, effective_size(weights))
            roots = plain.starts.roots.expand_as(roots)
        return cls(StudentTMixture(shares, means, roots), controls)
