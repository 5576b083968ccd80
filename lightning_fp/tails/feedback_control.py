"""A control of reversed paths. Girsanov's weights make any control exact, and a good one quiet.

The best push is gᵀ∇log p. It starts as that of p̂, and is corrected by policy iteration: a log
weight is a constant plus ∫Z·dW, and adding Z to the push removes that variance. Z is fitted by
least squares, block by block in time.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_fp.numerics.integrators import just_inside
from lightning_fp.numerics.k_means import k_means
from lightning_fp.problems.coefficients import at
from lightning_fp.runtime.deadline import check_deadline
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.stepping import Stepping
from lightning_fp.tails.guides import Guide, Local
from lightning_fp.tails.thin_features import FeatureProbe
from lightning_fp.tensors import Matrices, Matrix, Particles, ParticleValues, Vector

# Spans of time with their own control, a budget for its regression, and its radial functions.
_BLOCKS, _MOST_UNKNOWNS, _BUMPS = 12, 640, 18
# p̂ counts as unreliable where its log lies this far below that of a Gaussian's bulk.
_TAIL_DEPTH, _GAUSSIAN_ENTROPY = 5.0, 1.42
# The factor on the shocks of the paths that explore.
_BOLDNESS = 1.4
# In standard deviations. A path that is further out has escaped.
_LOST = 300.0
# The largest divergence between two successive controls, in nats.
_LARGEST_CHANGE = 6.0
# A finite difference, in standard deviations of a kick.
_PROBE = 0.05
_MOST_TRACED = 2**20  # A limit on memory, in states.


class _Kick(NamedTuple):
    time: float
    duration: float
    # The share of the duration that lies after `time`.
    later: float


class _Features(NamedTuple):
    """What a push may depend on, with the paths along the last axis."""

    z: Tensor  # (n, N)
    # (k, N): p̂'s push and the drift along each column of g, each also in the tail alone.
    hints: Tensor


@dataclass
class _Block:
    """A push that is linear in the latent state, the hints and some bumps."""

    centres: Matrix
    scale: Vector
    weights: Tensor | None = None

    def features(self, look: _Features) -> Matrix:
        z = (look.z - self.centres.mean(0)[:, None]) / self.scale[:, None]
        centres = (self.centres - self.centres.mean(0)) / self.scale
        sharpness = len(centres) ** (2 / len(z)) / 8
        bumps = (sharpness * (2 * centres @ z - centres.square().sum(1, keepdim=True))).softmax(0)
        return torch.cat([bumps, z.clamp(-6, 6), look.hints])

    def push(self, look: _Features) -> Matrix:
        assert self.weights is not None
        return self.weights @ self.features(look)


@dataclass
class _Trace:
    """The bold twins and as many ordinary paths, with the samples of log p that they gave."""

    twins: int
    logs: Vector = field(default_factory=Tensor)
    # What a probe found on each of the ordinary paths.
    missed: Vector = field(default_factory=Tensor)
    # For each block: what each kick saw, its learned push, its shocks times √h, and h.
    kicks: dict[int, list[tuple[Any, ...]]] = field(default_factory=dict)

    def add(self, block: int, look: _Features, *others: Tensor) -> None:
        if self.twins:
            z, hints, *few = (part[..., : 2 * self.twins] for part in (*look, *others))
            self.kicks.setdefault(block, []).append((_Features(z, hints), *few))


class FeedbackControl:
    def __init__(
        self,
        stepping: Stepping,
        frame: Frame,
        guide: Guide,
        time: float,
        generator: torch.Generator,
    ) -> None:
        self.stepping, self.frame, self.guide, self.generator = stepping, frame, guide, generator
        self.sde, self.flow = stepping.problem.sde, stepping.problem.sde.make_flow()
        columns = stepping.noise_columns
        self._one_varying_column = columns == 1 and not stepping.noise_is_additive
        unknowns = columns * (_BUMPS + stepping.problem.dimension + 4 * columns + 1)
        blocks = min(_BLOCKS, max(_MOST_UNKNOWNS // unknowns, 1))
        self._blocks_per_tau = blocks / stepping.clock.tau_of(time)
        self.blocks: dict[int, _Block] = {}
        # Until something is learned: whether the tail is steered as if the SDE were reversible.
        self.reversible = False

    def _kicks(self, times: list[float]) -> list[list[_Kick]]:
        """At each of the falling times. Two half steps share a kick, unless g may jump there."""
        kicks: list[list[_Kick]] = [[] for _ in times]
        for i, (start, end) in enumerate(pairwise(times)):
            (late, early), half = just_inside(start, end), (start - end) / 2
            if kicks[i] and start not in self.stepping.clock.breakpoints:
                before = kicks[i].pop().duration
                kicks[i].append(_Kick(start, before + half, before / (before + half)))
            else:
                kicks[i].append(_Kick(late, half, 0.0))
            kicks[i + 1].append(_Kick(early, half, 1.0))
        return kicks

    def _first_push(self, look: _Features) -> Matrix:
        score, along = look.hints[:-1].chunk(4)[2:]
        return self.reversible * (2 * along - score)

    def choose_start(self, x: Particles, grid: Vector) -> None:
        """Back in time a restoring drift repels, and p̂'s tail may be too weak to hold paths."""
        typical = []
        for self.reversible in (False, True):
            typical.append(self.run_back(x, grid)[0].nan_to_num(-1e9, -1e9, -1e9))
        # The mean of a log weight is highest where its variance is least.
        self.reversible = bool((typical[1] - typical[0]).clamp(-10, 10).mean() > 0)

    def run_back(
        self, x: Particles, grid: Vector, traced: bool = False, probe: FeatureProbe | None = None
    ) -> tuple[ParticleValues, _Trace]:
        """A sample of log p at each of the states x, from a path back along the grid.

        To be `traced`, some paths get twins with larger shocks, which show what lies further out.
        """
        times, size = grid.flip(0), len(x)
        traced = traced and not self.guide.knows_the_tail
        twins = min(size, max(_MOST_TRACED // len(times), 1024) // 2) * traced
        x, trace = torch.cat([x[:twins], x]), _Trace(twins)
        (centres, scales), nodes, logs = self.frame.at(times), times.tolist(), at(x, 0.0)
        inverses, guides = torch.linalg.inv(scales), self.guide.along(times)
        trace.missed = x.new_zeros(size)
        stops = zip(centres, inverses, guides, self._kicks(nodes), strict=True)
        for i, (centre, inverse, local, kicks) in enumerate(stops):
            check_deadline()
            before = x[twins:]
            if i:
                x, log_growth = self.flow.carry_with_volume(x, nodes[i - 1], nodes[i])
                logs += log_growth
            for kick in kicks:
                x, gain = self._kicked(x, kick, centre, inverse, local, trace)
                logs += gain
            if probe and i:
                trace.missed += probe.missed(before, x[twins:], nodes[i - 1], nodes[i])
        logs += self.stepping.problem.initial.log_prob(x)
        trace.logs = logs[: 2 * twins]
        return logs[twins:], trace

    def _kicked(
        self,
        x: Particles,
        kick: _Kick,
        centre: Vector,
        inverse: Matrix,
        local: Local,
        trace: _Trace,
    ) -> tuple[Particles, ParticleValues]:
        t, root, h = at(x, kick.time), math.sqrt(kick.duration), kick.duration
        noise = self.sde.diffusion(x, t).to(x)
        # (n, m, N), or (n, m, 1) if it is constant.
        noise = noise.reshape(-1, *noise.shape[-2:]).permute(1, 2, 0)
        z = (inverse @ (x - centre).T).float()
        alive = z.abs().amax(0) < _LOST
        z = z.where(alive, 0.0)
        columns = (inverse @ noise.flatten(1)).view(noise.shape).float().nan_to_num(0.0, 0.0, 0.0)
        level, push, bend, third = local(z, columns)
        shocks = torch.randn(push.shape, generator=self.generator)
        shocks[:, : trace.twins] *= _BOLDNESS

        def seen(x: Particles, z: Matrix, level: ParticleValues, slope: Matrix) -> _Features:
            tail = (-level - _GAUSSIAN_ENTROPY * len(z) - _TAIL_DEPTH).sigmoid()
            drift = (inverse @ self.sde.drift(x, t).to(x).T).float()
            along = (columns * drift[:, None]).sum(0) / columns.square().sum(0)
            hints = torch.cat([slope, along.nan_to_num(0.0, 0.0, 0.0)]).clamp(-6 / root, 6 / root)
            return _Features(z, torch.cat([hints, hints * tail, tail[None]]) * alive)

        if not self.guide.knows_the_tail:
            block = int(self.stepping.clock.tau_of(kick.time) * self._blocks_per_tau * (1 - 1e-9))
            correction = self.blocks[block].push if block in self.blocks else self._first_push
            learned, reach = correction(look := seen(x, z, level, push)), _PROBE * root
            for j in range(len(push)):
                # The correction's own slope, from a look a little further along this column.
                further = x + reach * noise[:, j].T, z + reach * columns[:, j]
                there = seen(*further, level + reach * push[j], push - reach * bend[j])
                bend[j] -= (correction(there) - learned) / reach
            push, third = push + learned, third * (1 - look.hints[-1])
            trace.add(block, look, learned, root * shocks * alive, h * alive)
        moves, gain = _drawn(shocks, root * push, h * bend, h * root * third, kick.later)
        moved = x + root * (noise * moves).sum(1).T
        if self._one_varying_column:
            moved += self._second_order(x, t, root * noise[:, 0].T, root, moves.T.double())
        return moved, gain.double().where(alive, -math.inf)

    def _second_order(
        self, x: Particles, t: ParticleValues, step: Particles, root: float, move: Particles
    ) -> Particles:
        """What Platen's scheme adds to Euler's. It gives one column of noise the weak order 2."""
        ahead, behind = (root * self.sde.diffusion(x + s * step, t).to(x)[..., 0] for s in (1, -1))
        return ((ahead + behind - 2 * step) * move + (ahead - behind) * (move.square() - 1)) / 4

    def learn(self, trace: _Trace, log_model: Vector) -> None:
        """`log_model` is log p̂ at the ends of the paths."""
        size, log_model = 2 * trace.twins, log_model[: trace.twins].repeat(2).clamp_min(-1e3)
        gaps = (trace.logs - log_model).nan_to_num(-math.inf, -math.inf, -math.inf)
        if (found := gaps.isfinite()).sum() < 64:
            return
        middle, high = gaps[found].quantile(gaps.new_tensor([0.5, 0.9])).tolist()
        # A path that escaped, or nearly did, counts as poor and no worse.
        gaps = gaps.clamp(middle - (reach := max(3 * (high - middle), 1.0)), middle + 3 * reach)
        fresh, sums, grams, ends = {}, [], [], None
        for index, kicks in trace.kicks.items():
            looks, learned, shocks, durations = zip(*kicks, strict=True)
            look = _Features(*(torch.cat(parts, 1) for parts in zip(*looks, strict=True)))
            duration = torch.cat(durations)
            fresh[index] = block = self._spanning(look.z[:, duration > 0])
            features = block.features(look)
            gram = ((features * duration) @ features.T).double() / size
            gram += torch.diag(1e-4 * gram.diagonal() + 1e-9 * gram.diagonal().mean() + 1e-30)
            # What was learned before, carried over to the new bumps.
            old = (torch.cat(learned, 1) * duration @ features.T).double() / size
            block.weights = torch.linalg.solve(gram, old.T).T.float()
            features = features.view(len(features), -1, size)
            sums.append(torch.einsum("fkn,kmn->mfn", features, torch.stack(shocks)).flatten(0, 1))
            grams += [gram] * len(old)
            ends = features[:, 0] if ends is None else ends
        assert ends is not None
        # p/p̂ itself varies with the end, and that is no variance to remove.
        others = torch.stack([log_model - log_model.mean(), torch.arange(size) < trace.twins])
        design = torch.cat([*sums, ends, others])
        gram = torch.block_diag(*grams)
        normal = design @ design.T / size
        normal[: len(gram), : len(gram)] += gram * (len(gram) / size)
        normal += torch.diag(1e-8 * normal.diagonal() + 1e-30)
        change = torch.linalg.solve(normal, design @ (gaps - middle) / size)[: len(gram)]
        if not change.isfinite().all():
            return
        divergence = max(float(change @ gram @ change), 1e-30) / 2
        change *= min(1.0, math.sqrt(_LARGEST_CHANGE / divergence))
        for block, part in zip(fresh.values(), change.float().chunk(len(fresh)), strict=True):
            assert block.weights is not None
            block.weights += part.view_as(block.weights)
        self.blocks = fresh

    def _spanning(self, z: Matrix) -> _Block:
        """Bumps where the paths are, by a few rounds of k-means."""
        if z.shape[1] < 2:
            return _Block(z.new_zeros(_BUMPS, len(z)), z.new_ones(len(z)))
        z = z[:, torch.randint(z.shape[1], (2048,), generator=self.generator)].T
        low, high = z.quantile(z.new_tensor([0.02, 0.98]), 0)
        scale = ((high - low) / 4).clamp_min(1e-3)
        z = z.clamp(low - scale, high + scale) / scale
        centres = k_means(z, z[:_BUMPS], steps=8, inertia=1.0).centres
        return _Block(centres * scale, scale)


def _drawn(
    shocks: Matrix, push: Matrix, bend: Matrices, third: Matrix, later: float
) -> tuple[Matrix, Vector]:
    """The steered shocks and their log weight, from the guide's derivatives in units of a kick.

    Matching the variance and the skew too leaves little noise from the length of the step.
    """
    bend, lean = bend.clamp(-0.5, 1.0), third.clamp(-0.1, 0.1)
    own, mixed = bend.diagonal().T, shocks + lean * (shocks.square() - 1) / 6
    if len(own) > 1:
        mixed -= (bend.movedim(2, 0).tril(-1).movedim(0, 2) * shocks).sum(1)
    moves = (push / (1 + later * own) + later / 2 * lean).clamp(-6, 6) + mixed * (1 + own).rsqrt()
    stretch = (lean * shocks / 3).log1p() - own.log1p() / 2
    return moves, ((shocks - moves) * (shocks + moves) / 2 + stretch).sum(0)
