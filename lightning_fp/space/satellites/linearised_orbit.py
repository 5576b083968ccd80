"""The Gaussians that operators propagate, for an `OrbitProblem`."""

from itertools import pairwise

import numpy as np
import torch

from lightning_fp.problems.chart import linearised
from lightning_fp.problems.coefficients import at, at_time, noise_matrix
from lightning_fp.problems.densities import gaussian_of, tensors_of
from lightning_fp.problems.outputs import JointChart
from lightning_fp.runtime.deadline import check_deadline
from lightning_fp.space.satellites.first_order import SatelliteProblem, linear_roots
from lightning_fp.space.satellites.nominal_integration import DIFFERENCE_STEP, units_of
from lightning_fp.space.satellites.real_satellite import RealSatellite
from lightning_fp.space.satellites.satellite import Satellite
from lightning_fp.tensors import Matrix, SliceStates, SliceValues, Times


class LinearisedOrbit:
    """One Gaussian in the elements, moved by the state transition matrix, at rising `times` from 0.

    Mapped linearly to position and velocity, it is the Gaussian that the same method gives there.
    """

    def __init__(self, problem: SatelliteProblem, sde: Satellite, times: Times) -> None:
        self.chart = sde.chart
        _, (mean,), (root,) = tensors_of(problem.gaussian)
        sizes = DIFFERENCE_STEP * units_of(mean)
        steps, self.gaussians = times, {0.0: problem.gaussian}
        if not sde.is_deterministic:
            kicks = torch.arange(0, problem.horizon, sde.longest_step / 2).double()
            steps = torch.cat([times, kicks]).unique()

        def with_noise(root: Matrix, time: float, duration: float) -> Matrix:
            z = self.chart.nominal_orbit.forward(mean, now := at(mean, time))
            added = self.chart.nominal_orbit.linearised(z, now)[1] @ noise_matrix(sde, z, now)
            return torch.linalg.qr(torch.cat([root, added * duration**0.5], 1).T, mode="r").R.T

        for start, end in pairwise(steps.tolist()):
            check_deadline()
            root = with_noise(root, start, (end - start) / 2)
            near = torch.cat([mean[None], mean + sizes.diag(), mean - sizes.diag()])
            moved = sde.make_flow().of_elements(near, start, end)[0]
            mean, transition = moved[0], (moved[1:7] - moved[7:]).T / (2 * sizes)
            root = with_noise(transition @ root, end, (end - start) / 2)
            self.gaussians[end] = gaussian_of(mean, root)

    def in_elements(self, time: Times, z: SliceStates) -> SliceValues:
        """The log density (M, P) of the states z (M, P, 6)."""
        nominal_orbit, now = self.chart.nominal_orbit, at(z, time)
        pairs = zip(time.tolist(), nominal_orbit.inverse(z, now), strict=True)
        logs = [self.gaussians[t].log_prob(x) for t, x in pairs]
        return torch.stack(logs) + nominal_orbit.log_jacobian(z, now)

    def in_cartesian(self, time: Times, z: SliceStates) -> SliceValues:
        now, elements = at(z, time), self.chart.elements
        logs = [
            linearised(self.gaussians[t], at_time(elements.inverse, 0.0)).log_prob(x)
            for t, x in zip(time.tolist(), self.chart.inverse(z, now), strict=True)
        ]
        return torch.stack(logs) + self.chart.log_jacobian(z, now)


class LinearisedExpansion:
    """The same for a `RealOrbitProblem`, jointly with its parameters."""

    def __init__(self, problem: SatelliteProblem, sde: RealSatellite, times: Times) -> None:
        self.sde, roots = sde, linear_roots(problem, times.numpy())
        gaussians = (gaussian_of(np.zeros(problem.dimension), root) for root in roots)
        self.gaussians = dict(zip(times.tolist(), gaussians, strict=True))

    def _in(self, chart: JointChart, time: Times, z: SliceStates) -> SliceValues:
        now = at(z, time)
        logs = [
            linearised(self.gaussians[t], at_time(chart.inverse, t)).log_prob(x)
            for t, x in zip(time.tolist(), chart.inverse(z, now), strict=True)
        ]
        return torch.stack(logs) + chart.log_jacobian(z, now)

    def in_elements(self, time: Times, z: SliceStates) -> SliceValues:
        return self._in(JointChart(self.sde.offsets.nominal_orbit, self.sde.output_chart), time, z)

    def in_cartesian(self, time: Times, z: SliceStates) -> SliceValues:
        return self._in(self.sde.joint, time, z)


def linearised_orbit(
    problem: SatelliteProblem, times: Times
) -> LinearisedOrbit | LinearisedExpansion:
    if isinstance(problem.sde, RealSatellite):
        return LinearisedExpansion(problem, problem.sde, times)
    return LinearisedOrbit(problem, problem.sde, times)
