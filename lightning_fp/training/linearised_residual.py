"""The Fokker–Planck residual of a mixture at one time, and its slopes in the parameters."""

import torch

from lightning_fp.models import closed_form
from lightning_fp.models.marched import in_frame
from lightning_fp.numerics.gaussian_sums import GaussianSum, triangle, unpacked
from lightning_fp.problems.sde import SDE
from lightning_fp.simulation.frame import Frame
from lightning_fp.simulation.slices import Slices, slices_anywhere
from lightning_fp.tensors import Indices, Matrices, Matrix, Particles, Vector


class LinearisedResidual:
    """The residual of any mixture at one time and at the states x (N, n).

    Attributes:
        usable: Marks the states at which the SDE is defined.
    """

    def __init__(self, sde: SDE, frame: Frame, time: float, x: Particles) -> None:
        now = x.new_tensor([time])
        raw = slices_anywhere(sde, now, x[None])
        # Whitened coordinates that stand still, in which float32 is enough.
        self._centre, self._scale = frame.at(now)
        inverse = self._scale[0].inverse()
        z = (raw.points - self._centre) @ inverse.T
        velocity = raw.velocity @ inverse.T
        noise = torch.einsum("ij,mpjk->mpik", inverse, raw.noise)
        whitened = Slices(now, z, velocity, noise, raw.decay)
        usable = whitened.usable()
        self.usable = usable[0]
        self._slices = whitened.only_at(usable).to(torch.float32)
        self._is_additive = bool((noise == noise[:, :1]).all())

    def __call__(self, table: Matrix, rates: Matrix) -> Vector:
        """ρ = D[p̂]/p̂, for a table of parameters and its derivative in time."""
        parts = in_frame(table[None], rates[None], self._centre, self._scale)
        return closed_form.residual(*parts, self._slices)[1][0]

    def slopes(
        self, mixture: GaussianSum, rates: Matrix, gain: float, felt: Indices, points: Indices
    ) -> Matrices:
        """δD[p̂] over each component's density, if a step changes the rates by `gain` times itself.

        For δℓ = h it is (gain + r) h + ∂ₜh + (v − ggᵀ∇ℓ)·∇h − ½ ggᵀ:∇∇h, where r is the
        component's own relative residual.
        """
        n = mixture.dimension
        at = self._slices
        whiten = mixture.whiten[felt]
        growth, drift, change = unpacked(rates[felt])
        turning = (change @ mixture.roots[felt]).float()
        linear = (whiten @ self._scale).float()

        def mapped(vectors: Particles) -> Matrices:
            return (linear.flatten(0, 1) @ vectors.T).view(len(felt), n, len(vectors))

        shifts = (whiten @ (self._centre - mixture.means[felt])[..., None]).float()
        u = mapped(at.points[0, points]) + shifts
        flow = mapped(at.velocity[0, points]) - (whiten @ drift[..., None]).float()
        turned = turning @ u
        own = (gain + growth).float()[:, None] + at.decay[0, points] - (u * (turned + flow)).sum(1)
        rows, columns = triangle(n)
        curvature = u.new_zeros(1, 1, 1)
        for column in at.noise[0, points[:1] if self._is_additive else points].unbind(-1):
            push = mapped(column)
            along = (push * u).sum(1)
            flow.addcmul_(push, along[:, None])
            own += (push.square().sum(1) - along.square()) / 2
            curvature = curvature + push[:, rows] * push[:, columns]
        found = u.new_empty(*rates[felt].shape, len(points))
        leading = (turned + flow).addcmul_(own[:, None], u)
        found[:, 0] = own
        found[:, 1 : 1 + n] = leading.baddbmm(turning.mT, u)
        shape = found[:, 1 + n :].copy_(curvature)
        for i in range(n):
            row = shape[:, i * (i + 1) // 2 :][:, : i + 1]
            row.addcmul_(leading[:, i, None], u[:, : i + 1], value=-1)
            row.addcmul_(u[:, i, None], flow[:, : i + 1], value=-1)[:, i] += own
        return found
