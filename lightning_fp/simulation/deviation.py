"""Coordinates that measure the deviation from a reference trajectory."""

import torch

from lightning_fp.errors import InputError
from lightning_fp.numerics.splines import evaluate, fit_pieces
from lightning_fp.problems.chart import Chart
from lightning_fp.problems.problem import Problem
from lightning_fp.simulation.paths import carried
from lightning_fp.simulation.step_size import stepping_of
from lightning_fp.tensors import States, Values, Vectors


class Deviation(Chart):
    """z = x − x_ref(t), where x_ref follows the drift alone from the initial mean.

    x_ref is a spline. Itô's lemma uses that spline's own slope, so the chart is exact even where
    the spline is not.

    >>> chart = lfp.Deviation(lfp.Problem(lfp.PolynomialSDE([2]), lfp.Gaussian([0], [1]), 1.0))
    >>> chart.forward(torch.tensor([5.0]).double(), torch.tensor(1.0).double())  # x_ref = 2t
    tensor([3.0000], dtype=torch.float64)
    """

    def __init__(self, problem: Problem) -> None:
        if not problem.is_plain:
            raise InputError("Deviation needs a Gaussian start at t = 0, and no `positive`")
        self.horizon = problem.horizon
        stepping = stepping_of(problem)
        steps = max(4 * stepping.steps, 128)
        stops = stepping.grid().tolist() if stepping.clock.breakpoints else []
        tau = torch.linspace(0, 1, steps + 1, dtype=torch.float64)
        states = [torch.from_numpy(problem.initial.as_mixture().mean)[None]]
        for step in range(steps):
            start, end = (self.horizon * tau[step : step + 2]).tolist()
            nodes = tau.new_tensor([start, *(time for time in stops if start < time < end), end])
            *_, last = carried(problem.sde.make_flow().carry, states[-1], nodes)
            states.append(last)
        self._pieces = fit_pieces(tau, torch.cat(states), steps // 4)

    def reference(self, t: Values) -> Vectors:
        """x_ref, (..., n)."""
        return evaluate(self._pieces, t.flatten() / self.horizon)[0].reshape(*t.shape, -1)

    def forward(self, x: States, t: Values) -> States:
        return x - self.reference(t)

    def inverse(self, z: States, t: Values) -> States:
        return z + self.reference(t)

    def log_jacobian(self, z: States, t: Values) -> Values:
        return torch.zeros_like(t)
