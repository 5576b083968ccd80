"""The baseline that fits one polynomial to the flow, and learns nothing."""

import warnings

import torch

from lightning_fp.errors import InputError, ModelWarning, brief
from lightning_fp.inputs.arguments import count
from lightning_fp.models.mixture_snapshot import MixtureSnapshot
from lightning_fp.models.queries import Propagation
from lightning_fp.models.snapshot import Snapshot
from lightning_fp.problems.problem import Problem
from lightning_fp.simulation.flow_choice import has_noise
from lightning_fp.simulation.flow_fit import FlowTrial
from lightning_fp.simulation.standard_form import in_standard_form

_HIGHEST_DEGREE = 20  # Beyond this, the monomials are too alike for float64.


class PolynomialChaos(Propagation):
    """The start pushed through a polynomial in it, which is fitted to true paths by least squares.

    x(t) = Σₐ cₐ(t) wᵃ over all |a| ≤ `degree`, where w is the whitened start. At the degrees 2 and
    3 it also stands for state transition tensors. It leaves out any noise. See Jones, Doostan and
    Born, "Nonlinear propagation of orbit uncertainty using non-intrusive polynomial chaos".

    >>> problem = lfp.Problem(lfp.PolynomialSDE([0, -1]), lfp.Gaussian([1], [0.04]), 1.0)
    >>> lfp.PolynomialChaos(problem, degree=2).mean(1.0).round(4)  # 1/e
    array([0.3679])
    """

    @torch.no_grad()
    def __init__(self, problem: Problem, degree: int = 2) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"expected a Problem, not {brief(problem)}")
        self.degree = count(degree, "degree", maximum=_HIGHEST_DEGREE)
        form = in_standard_form(problem)
        if form.reduction.positive:
            raise InputError("PolynomialChaos takes no `positive` coordinates: leave that out")
        if has_noise(form.solved):
            warnings.warn("PolynomialChaos leaves out the problem's noise", ModelWarning, 3)
        self.reduction, self.chart = form.reduction, form.solved.extension.cartesian_chart
        self._start = form.solved.initial.as_mixture()
        try:
            self._flow = FlowTrial(form.solved).polynomial(degree, degree)
        except InputError as error:
            raise InputError(f"PolynomialChaos fails on this problem: {error}") from None

    def _snapshot_at(self, time: float) -> Snapshot:
        return MixtureSnapshot(self._start, time).through(self._flow)
