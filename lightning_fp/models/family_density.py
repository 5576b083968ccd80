"""p̂(x, t | start, parameters): a Gaussian mixture whose parameters one network gives.

It stands in each member's linearised Gaussian, and its time is u = √(t / horizon). At u = 0 all
components are that Gaussian, so a point start is exact, and every member has the mass 1.
"""

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_fp.inputs.arguments import count
from lightning_fp.models import closed_form, quadratic
from lightning_fp.models.quadratic import Components
from lightning_fp.plain import PlainDict
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.family_scope import Scope
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.problems.member_dynamics import MemberDynamics, Members
from lightning_fp.simulation.member_frames import Frames, Linearisation
from lightning_fp.simulation.slices import Slices
from lightning_fp.tensors import Matrices, Matrix, Particles, SliceStates, SliceValues, Vector

# Shares of u for central differences: of the frame in float64, and of the network in float32.
_FRAME_STEP, _NETWORK_STEP = 1e-5, 1e-2
# In σ, how far apart the components start at the horizon. Equal ones could never part.
_SPREAD = 0.3
_INPUT_SCALE = 1.5  # Inputs then have about a unit variance over the box.


@dataclass
class MemberSlices(Slices):
    """Each slice is of one member at one u. The network's inputs are the same at all its points."""

    inputs: Tensor
    input_rates: Tensor


class Located(NamedTuple):
    """M members after their steps: all that the operator needs and that depends on no point."""

    members: Matrix
    u: Vector
    frames: Frames
    # In u.
    rates: Frames
    inputs: Matrix
    input_rates: Matrix


class FamilyDensity(nn.Module):
    """The network runs on any device. The SDE and the frames stay on the CPU, in float64."""

    linearisation: Linearisation
    untrainable = None
    soap = {"betas": (0.95, 0.99), "longest_side": 512}  # noqa: RUF012

    def __init__(self, components: int = 12, width: int = 96, depth: int = 3) -> None:
        super().__init__()
        self.components = count(components, "components", 1, 128)
        self.width = count(width, "width", 1, 2048)
        self.depth = count(depth, "depth", 1, 16)

    @property
    def is_built(self) -> bool:
        return hasattr(self, "linearisation")

    @property
    def scope(self) -> Scope:
        return self.linearisation.scope

    def build(self, linearisation: Linearisation) -> None:
        self.linearisation = linearisation
        n = self.scope.dimension
        self.first = nn.Linear(len(self.scope.lower) + 1 + n, self.width)
        self.hidden = nn.ModuleList(
            nn.Linear(self.width, self.width) for _ in range(self.depth - 1)
        )
        # For the logit, the shift and the triangle of each component, and then of all together.
        self.last = nn.Linear(self.width, (1 + n + n * (n + 1) // 2) * (self.components + 1))
        with torch.no_grad():
            self.first.weight.mul_(2)
            self.last.weight.mul_(0.02)
            bias = self.last.bias.zero_().view(-1, self.components + 1)
            bias[1 : 1 + n, :-1].normal_(std=_SPREAD)
            bias[1 + n : 1 + 2 * n, :-1] = _SPREAD**2 / 2
        rows, columns = torch.tril_indices(n, n, -1)
        places = torch.eye(n * n)[:, rows * n + columns]
        self.register_buffer("below_diagonal", places, persistent=False)

    def _inputs(self, members: Matrix, u: Vector, shift: Particles) -> Matrix:
        """The member, the time, and where the mean has got to."""
        unit, n = self.scope.to_unit(members), self.scope.dimension
        low, high = self.scope.sides[:, :n]
        reached = unit[:, :n] + shift / (high - low)
        return _INPUT_SCALE * (2 * torch.cat([unit, u[:, None], reached], 1) - 1)

    def forward(self, inputs: Matrix, u: Vector) -> Components:
        """In the members' frames, in the type of the inputs."""

        def applied(layer: nn.Module, x: Tensor) -> Tensor:
            return nn.functional.linear(x, *(one.to(x.dtype) for one in layer.parameters()))

        hidden = nn.functional.silu(applied(self.first, inputs))
        for layer in self.hidden:
            hidden = hidden + nn.functional.silu(applied(layer, hidden))
        n, raw = self.scope.dimension, applied(self.last, hidden)
        raw, u = raw.unflatten(1, (-1, self.components + 1)), u[:, None, None]
        log_weights = raw[:, 0, :-1].log_softmax(1)
        own, common = raw[:, 1:].split([self.components, 1], 2)
        # Components part as √u, which a skew of the order u needs. About their mean, that changes
        # the density only as u does.
        own = own - (own * log_weights.exp()[:, None]).sum(2, keepdim=True)
        shift, diagonal, below = (u.sqrt() * own + u * common).tensor_split([n, 2 * n], 1)
        below = (self.get_buffer("below_diagonal").to(raw.dtype) @ below).unflatten(1, (n, n))
        identity = torch.eye(n, dtype=raw.dtype, device=raw.device)[..., None]
        whiten = below + identity * diagonal.exp()[:, None]
        log_peaks = log_weights + diagonal.sum(1) - n / 2 * math.log(2 * math.pi)
        return Components(log_peaks, torch.cat([shift[:, :, None], whiten], 2))

    def in_frames(self, members: Matrix, t: Vector) -> tuple[Frames, Components]:
        """On the CPU in float64. It can be differentiated."""
        frames, u = self.linearisation.frames(members, t), (t / self.scope.horizon).sqrt()
        device = self.last.weight.device
        parts = self(self._inputs(members, u, frames.shift).to(device), u.to(device))
        return frames, Components(*(part.cpu() for part in parts))

    def encode(self, members: Matrix, frames: Frames, y: SliceStates) -> SliceStates:
        """States (M, P, n), in logarithms where they are positive → latent points."""
        start = Logarithms(self.scope.positive).forward(self.scope.split(members)[0])
        offsets = y - start[:, None] - frames.shift[:, None]
        return torch.linalg.solve_triangular(frames.root, offsets.mT, upper=False).mT

    def decode(self, members: Matrix, frames: Frames, z: SliceStates) -> SliceStates:
        start = Logarithms(self.scope.positive).forward(self.scope.split(members)[0])
        return (start + frames.shift)[:, None] + z @ frames.root.mT

    def log_density(self, members: Matrix, t: Vector, x: SliceStates) -> SliceValues:
        """At the states (M, P, n), in the user's own coordinates."""
        frames, parts = self.in_frames(members, t)
        logs = Logarithms(self.scope.positive)
        is_inside = (x[..., logs.positive] > 0).all(-1)
        y = logs.forward(x.where(is_inside[..., None], 1.0))
        volume = frames.root.diagonal(0, 1, 2).log().sum(1, True) + y[..., logs.positive].sum(-1)
        latent = latent_logs(parts, self.encode(members, frames, y)).logsumexp(-1)
        return (latent - volume).where(is_inside, -math.inf)

    @torch.no_grad()
    def locate(self, members: Matrix, u: Vector) -> Located:
        shares = u.new_tensor([1, 1 + _FRAME_STEP, 1 - _FRAME_STEP])[:, None]
        times, thrice = (shares * u).flatten(), members.repeat(3, 1)
        frames = self.linearisation.frames(thrice, self.scope.horizon * times.square())
        values, rates = [], []
        for field in (*frames, self._inputs(thrice, times, frames.shift)):
            now, later, earlier = field.chunk(3)
            values.append(now)
            rates.append(((later - earlier).movedim(0, -1) / (2 * _FRAME_STEP * u)).movedim(-1, 0))
        return Located(members, u, Frames(*values[:2]), Frames(*rates[:2]), values[2], rates[2])

    @torch.no_grad()
    def slices(self, where: Located, z: SliceStates) -> MemberSlices:
        """The equation at the latent points (M, P, n), in z and u."""
        scope, y = self.scope, self.decode(where.members, where.frames, z)
        sde = Members(self.linearisation.dynamics, scope.split(where.members)[1], scope.positive)
        velocity, noise, decay = sde.make_flow().coefficients(y, at(y, 0.0))
        pace = (2 * scope.horizon * where.u)[:, None, None]
        identity = torch.eye(scope.dimension).to(z)
        inverse = torch.linalg.solve_triangular(where.frames.root, identity, upper=False)
        turning = inverse @ where.rates.root
        velocity = (pace * velocity - where.rates.shift[:, None]) @ inverse.mT - z @ turning.mT
        noise = torch.einsum("mij,mpjk->mpik", pace.sqrt() * inverse, noise)
        decay = pace[:, 0] * decay - turning.diagonal(0, 1, 2).sum(1, True)
        inputs = (one[:, None].expand(-1, z.shape[1], -1) for one in where[-2:])
        return MemberSlices(where.u, z, velocity, noise, decay, *inputs)

    def parts_and_rates(self, slices: MemberSlices) -> tuple[Components, Components]:
        step = _NETWORK_STEP * slices.time
        move = step[:, None] * slices.input_rates[:, 0]
        inputs = torch.cat([slices.inputs[:, 0] + move, slices.inputs[:, 0] - move])
        peaks, affine = self(inputs, torch.cat([slices.time + step, slices.time - step]))
        (peak, earlier_peak), (later, earlier) = peaks.chunk(2), affine.chunk(2)
        twice = 2 * step[:, None]
        rates = Components(
            (peak - earlier_peak) / twice, (later - earlier) / twice[..., None, None]
        )
        return Components((peak + earlier_peak) / 2, (later + earlier) / 2), rates

    def residual(self, slices: MemberSlices) -> tuple[SliceValues, SliceValues]:
        """The latent log density, and ρ = D[p̂]/p̂ for a unit of u."""
        return closed_form.residual(*self.parts_and_rates(slices), slices)

    def residual_and_score(self, slices: MemberSlices) -> tuple[SliceValues, SliceStates]:
        parts, rates = self.parts_and_rates(slices)
        return closed_form.residual(parts, rates, slices)[1], quadratic.score(parts, slices.points)

    def export(self) -> PlainDict:
        """Plain values and tensors from which `restored` makes it again."""
        return {
            "sizes": [self.components, self.width, self.depth],
            "scope": asdict(self.scope),
            "dynamics": self.linearisation.dynamics.export(),
            "steps": self.linearisation.steps,
            "weights": {name: value.cpu().clone() for name, value in self.state_dict().items()},
        }

    @classmethod
    def restored(cls, saved: PlainDict) -> "FamilyDensity":
        model, dynamics = cls(*saved["sizes"]), MemberDynamics.restored(saved["dynamics"])
        with torch.random.fork_rng(devices=[]):
            model.build(Linearisation(Scope(**saved["scope"]), dynamics, saved["steps"]))
        model.load_state_dict(saved["weights"])
        return model


def whitened(parts: Components, z: SliceStates) -> Tensor:
    """The latent points (M, P, n) in each component's own σ, (M, P, n, K)."""
    white = parts.affine[:, None, :, 0]
    for column, coordinate in zip(parts.affine.unbind(2)[1:], z.unbind(2), strict=True):
        white = white.addcmul(column[:, None], coordinate[..., None, None])
    return white


def latent_logs(parts: Components, z: SliceStates) -> Matrices:
    """The log of each weighted component, (M, P, K)."""
    return parts.log_peaks[:, None] - whitened(parts, z).square().sum(2) / 2


def latent_gaussians(parts: Components) -> tuple[Matrix, Matrices, Tensor]:
    """The weights (M, K), the means (M, K, n) and the Cholesky factors (M, K, n, n)."""
    shift, whiten = parts.affine.movedim(3, 1).tensor_split([1], -1)
    identity = torch.eye(whiten.shape[-1]).to(whiten)
    roots = torch.linalg.solve_triangular(whiten, identity, upper=False)
    weights = (parts.log_peaks + roots.diagonal(0, 2, 3).log().sum(-1)).softmax(1)
    return weights, -(roots @ shift)[..., 0], roots
