"""A satellite's SDE under real forces, in the coordinates u of its `Expansion`."""

from functools import partial

from torch import Tensor
from torch.nn.functional import pad

from lightning_fp.numerics.piecewise import in_slices
from lightning_fp.problems.coefficients import noise_matrix
from lightning_fp.problems.flows import Flow
from lightning_fp.problems.outputs import JointChart
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import SDE, Written
from lightning_fp.simulation.stepping import Stepping
from lightning_fp.space.satellites.cartesian_sde import CartesianSDE
from lightning_fp.space.satellites.expansion import Expansion
from lightning_fp.space.satellites.expansion_check import crosscheck
from lightning_fp.space.satellites.expansion_fit import Design
from lightning_fp.space.satellites.expansion_stepping import ExpandedStepping, NoisyExpandedStepping
from lightning_fp.space.satellites.satellite import check_forces, in_words, model_summary
from lightning_fp.tensors import Matrices, Matrix, Particles, ParticleValues, States, Values


class _Coasting(CartesianSDE):
    """The forces' values on (position, velocity, θ), by which a run knows its dynamics again."""

    def drift(self, x: States, t: Values) -> States:
        return pad(super().drift(x[..., :6], t), (0, x.shape[-1] - 6))

    def diffusion(self, x: States, t: Values) -> Matrices:
        return pad(super().diffusion(x[..., :6], t), (0, 0, 0, x.shape[-1] - 6))


class RealSatellite(SDE):
    """Noise enters as it does for a `Satellite`."""

    def __init__(self, design: Design, expansion: Expansion, noise: list[float]) -> None:
        self.design, self.expansion, self.noise = design, expansion, noise
        self.output_chart, self.offsets = expansion.output_chart, design.offsets
        self.joint = JointChart(self.offsets, self.output_chart)
        self.longest_step = design.longest_step
        self._driven = [axis for axis, strength in enumerate(noise) if strength]

    @property
    def is_deterministic(self) -> bool:
        return not self._driven

    def cartesian(self, z: Particles, t: ParticleValues) -> Matrix:
        return self.joint.inverse(z, t)[..., :6]

    def forces_in_words(self) -> str:
        model, spreads = self.design.model, self.design.root[6:].norm(dim=1)
        doubts = zip(model.uncertain, spreads.tolist(), strict=False)
        errors = [f"a constant error of {name} with σ {100 * size:.3g} %" for name, size in doubts]
        return in_words([*map(repr, model.forces), *errors, *map(repr, model.burns)], self.noise)

    def summary(self) -> list[str]:
        return model_summary(self.forces_in_words())

    def drift(self, x: States, t: Values) -> States:
        return self.drift_and_divergence(x, t)[0]

    def drift_and_divergence(self, x: States, t: Values) -> tuple[States, Values]:
        return self.expansion.drift_and_divergence(x, t, partial(self.expansion.bends, rate=True))

    def diffusion(self, x: States, t: Values) -> Matrices:
        if not self._driven:
            return super().diffusion(x, t)
        offsets = self.output_chart.inverse(x, t)[..., :6]
        kicks = self.offsets.response(offsets, t) * x.new_tensor(self.noise)
        times, points = in_slices(x, t)
        back = self.output_chart.at(times)[1].inverse()[:, None, :, :6]
        noise = back @ kicks[..., self._driven].reshape(*points.shape[:2], 6, -1)
        return noise.reshape(*x.shape, -1)

    def make_flow(self) -> "ExpandedFlow":
        return ExpandedFlow(self)

    def as_written(self) -> Written:
        return Written(
            _Coasting(self.design.model.forces, self.noise),
            self.joint.inverse,
            self.joint.forward_near,
            own_paths=partial(crosscheck, self.design, self.expansion, self.joint, self.noise),
        )


class ExpandedFlow(Flow):
    """Exact over any span."""

    sde: RealSatellite
    cost = 4

    def __init__(self, sde: RealSatellite) -> None:
        super().__init__(sde)
        self.longest_step = sde.longest_step

    def carry(self, x: Particles, start: float, end: float) -> Particles:
        return self.sde.expansion.carried(x, start, end) if len(x) else x

    def carry_with_volume(
        self, x: Particles, start: float, end: float
    ) -> tuple[Particles, ParticleValues]:
        w, before = self.sde.expansion.start_of(x, start)
        moved, after = self.sde.expansion.state_of(w, end)
        return moved, after - before

    def noise_terms(
        self, x: Particles, t: ParticleValues
    ) -> tuple[Matrices, Tensor | float, Tensor | float]:
        """The noise is taken as locally constant."""
        return noise_matrix(self.sde, x, t), 0.0, 0.0

    def stepping(self, problem: Problem) -> Stepping:
        kind = ExpandedStepping if self.sde.is_deterministic else NoisyExpandedStepping
        # These forces have no slopes, so there are none to check.
        return kind.of(problem, partial(check_forces, []))
