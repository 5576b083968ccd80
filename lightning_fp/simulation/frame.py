"""A moving affine frame x = m(t) + S(t) z, in which a density stays near the unit Gaussian."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fp.numerics.splines import evaluate, fit_pieces, values_of
from lightning_fp.problems.noise import distinct, is_wide
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.slices import Slices
from lightning_fp.tensors import Matrices, Matrix, SliceStates, Times, Vector

# Misfits of the spline, in standard deviations of the state.
_EXACT_ENOUGH, TOO_COARSE = 1e-5, 0.03


@dataclass(frozen=True)
class Frame:
    """The columns (m, S) as a piecewise polynomial in τ, on pieces of equal length. All float64."""

    clock: Clock
    pieces: Matrices  # (pieces, powers, n, 1 + n)

    @classmethod
    def constant(cls, clock: Clock, centre: Vector, scale: Matrix) -> "Frame":
        return cls(clock, torch.cat([centre[:, None], scale], 1)[None, None])

    @classmethod
    def fitted(cls, clock: Clock, centres: Matrix, scales: Matrices, pieces: int) -> "Frame":
        """A least-squares spline through frames that are evenly spaced in τ."""
        columns = torch.cat([centres[..., None], scales], -1)
        tau = torch.linspace(0, 1, len(columns), dtype=torch.float64)
        return cls(clock, fit_pieces(tau, columns, pieces, clock.marks))

    @classmethod
    def through(cls, clock: Clock, centres: Matrix, scales: Matrices, least: int = 1) -> "Frame":
        """`fitted`, with `least` pieces or more.

        The network must undo every wiggle of its frame, so knots are added only while they catch
        real motion. That shrinks the misfit quickly; catching sampling noise does not.
        """
        columns = torch.cat([centres[..., None], scales], -1)
        tau = torch.linspace(0, 1, len(columns), dtype=torch.float64)
        wide = is_wide(centres.shape[1])

        def fit(pieces: int) -> tuple[float, Frame]:
            frame = cls.fitted(clock, centres, scales, pieces)
            if wide:
                fitted = values_of(frame.pieces.flatten(2), tau).view_as(columns)
            else:
                fitted = evaluate(frame.pieces, tau)[0]
            gaps = torch.linalg.solve(scales, fitted - columns)
            return float(gaps.abs().max()), frame

        misfit, frame = fit(least := max(least, clock.cells))
        for power in range(least.bit_length(), (len(tau) // 2).bit_length()):
            pieces = 2**power
            if misfit < _EXACT_ENOUGH:
                break
            finer_misfit, finer = fit(pieces)
            if misfit > TOO_COARSE or finer_misfit < misfit * (len(frame.pieces) / pieces) ** 2:
                misfit, frame = finer_misfit, finer
            elif wide and pieces > 2 * len(frame.pieces):
                break
        return frame

    def at(self, time: Times) -> tuple[Float[Tensor, "M n"], Float[Tensor, "M n n"]]:
        """m (M, n) and S (M, n, n) at the times (M,)."""
        columns = evaluate(self.pieces, self.clock.tau(time))[0]
        return columns[..., 0], columns[..., 1:]

    def log_volume(self, time: Times) -> Vector:
        """log |det S|, (M,): a density in z is this much above the one in x."""
        return torch.linalg.slogdet(self.at(time)[1]).logabsdet

    def encode(self, time: Times, x: SliceStates) -> SliceStates:
        """(M, P, n) states → latent points."""
        centre, scale = self.at(time)
        return (x - centre[:, None]) @ torch.linalg.inv(scale).mT

    def decode(self, time: Times, z: SliceStates) -> SliceStates:
        centre, scale = self.at(time)
        return centre[:, None] + z.to(scale) @ scale.mT

    def encode_slices(self, slices: Slices) -> Slices:
        """The same equation in z and τ, by the exact derivatives of this frame's own curves."""
        tau = self.clock.tau(slices.time)
        rate = self.clock.rate(tau)[:, None, None]
        columns, slopes = evaluate(self.pieces, tau)
        inverse = torch.linalg.inv(columns[..., 1:])
        motion = inverse @ slopes
        z = (slices.points - columns[:, None, :, 0]) @ inverse.mT
        velocity = slices.velocity @ (rate * inverse).mT
        velocity = velocity - motion[:, None, :, 0] - z @ motion[..., 1:].mT
        noise = torch.einsum("mij,mpjk->mpik", rate.sqrt() * inverse, distinct(slices.noise))
        noise = noise.expand_as(slices.noise)
        expansion = motion[..., 1:].diagonal(dim1=1, dim2=2).sum(1, keepdim=True)
        return Slices(tau, z, velocity, noise, rate[:, 0] * slices.decay - expansion)

    def decode_slices(self, slices: Slices) -> Slices:
        """The inverse of `encode_slices`."""
        rate = self.clock.rate(slices.time)[:, None, None]
        columns, slopes = evaluate(self.pieces, slices.time)
        scale, z = columns[..., 1:], slices.points
        x = columns[:, None, :, 0] + z @ scale.mT
        velocity = slices.velocity @ scale.mT + slopes[:, None, :, 0] + z @ slopes[..., 1:].mT
        noise = torch.einsum("mij,mpjk->mpik", scale / rate.sqrt(), distinct(slices.noise))
        expansion = torch.linalg.solve(scale, slopes[..., 1:]).diagonal(0, 1, 2).sum(1, True)
        decay = (slices.decay + expansion) / rate[:, 0]
        time = self.clock.time(slices.time)
        return Slices(time, x, velocity / rate, noise.expand_as(slices.noise), decay)
