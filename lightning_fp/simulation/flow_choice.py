"""Whether a problem is solved in the coordinates of its flow, by a short measurement."""

from dataclasses import dataclass

import torch

from lightning_fp.errors import InputError
from lightning_fp.numerics.randomness import stratified, stream
from lightning_fp.problems.coefficients import noise_matrix
from lightning_fp.problems.flows import Flow
from lightning_fp.problems.problem import Problem
from lightning_fp.problems.sde import SDE
from lightning_fp.simulation.flow_charts import FlowChart
from lightning_fp.simulation.flow_coordinates import FlowCoordinates, in_flow_coordinates
from lightning_fp.simulation.flow_fit import FlowTrial
from lightning_fp.simulation.standard_form import StandardForm

# In total variation: what the integrator is to reach, which is under the least ε that paths can
# show, and what is still taken where rounding allows no better.
_INTEGRATED, _LAST_RESORT = 1e-5, 0.01
_PROBES = 512  # A budget: the states and times at which noise is looked for first.


@dataclass(frozen=True)
class Choice:
    """The problem that the solver gets, and a sentence on why."""

    problem: Problem
    reason: str | None = None
    coordinates: FlowCoordinates | None = None


class _Unsuited(Exception):
    """The flow cannot serve this problem."""


def has_noise(problem: Problem) -> bool:
    """At the start's states, over the horizon. A g of zeros is no noise."""
    x = problem.initial.draw(_PROBES, generator := stream(0, "pilot"))
    return bool(
        noise_matrix(problem.sde, x, problem.horizon * stratified(1, _PROBES, generator)[0]).any()
    )


def _meets_noise(sde: SDE, trial: FlowTrial) -> bool:
    """Along the paths, within every step. The steps stop at the edges of a pulse."""
    middles = (trial.times[1:] + trial.times[:-1])[:, None] / 2
    return bool(noise_matrix(sde, trial.paths[1:], middles.expand(-1, trial.paths.shape[1])).any())


def choose_flow(form: StandardForm, tolerance: float, least_bend: float | None) -> Choice:
    """Without a `least_bend` the flow was asked for, and it is an error if it cannot serve."""
    try:
        return _measured(form, tolerance, least_bend)
    except _Unsuited as cause:
        if least_bend is None:
            raise InputError(f"the flow cannot be the encoder, since {cause}") from None
        return Choice(form.solved, f"The encoder is the moving frame, since {cause}.")


def _measured(form: StandardForm, tolerance: float, least_bend: float | None) -> Choice:
    problem = form.solved
    if type(problem.sde.make_flow()) is not Flow or problem.extension.outputs:
        raise _Unsuited("the problem brings a flow of its own")
    if has_noise(problem):
        raise _Unsuited("the problem has noise")
    if form.reduction.positive:
        raise _Unsuited("the problem has `positive` coordinates")
    if least_bend is not None and problem.dimension == 1:
        raise _Unsuited("a density of one dimension cannot bend")
    try:
        trial = FlowTrial(problem)
        if _meets_noise(problem.sde, trial):
            raise _Unsuited("the problem has noise")
        bend = f"a Gaussian would lose {max(trial.bend, 0.0):.2g} nats"
        if least_bend is not None and trial.bend < least_bend:
            raise _Unsuited(f"the density hardly bends: {bend}")
        integrated = trial.settled(min(_INTEGRATED, tolerance / 10 or 1))
    except (InputError, torch.linalg.LinAlgError) as error:
        raise _Unsuited(f"the flow was not found: {error}") from None
    if not integrated.total_variation < _LAST_RESORT:
        raise _Unsuited(
            "the flow makes the density thinner than float64 can follow: shorten the horizon"
        )
    chart: FlowChart = trial.flow
    kind, misfit = "integrated for each point, as no polynomial was accurate enough", None
    if tolerance and (degrees := trial.least_degrees(0.8 * tolerance)):
        polynomial = trial.polynomial(*degrees)
        if (found := trial.misfit(polynomial)).total_variation < tolerance:
            chart, misfit = polynomial, found
            kind = "as a polynomial of degree {} along the most stretched direction and {} across"
            kind = kind.format(*degrees)
    misfit = misfit or integrated
    domain = problem.domain or trial.domain()
    coordinates = FlowCoordinates(chart, trial.flow, misfit, domain, trial.stops.tolist())
    reason = (
        f"The encoder is the drift's flow, {kind}. Without it, {bend}. "
        f"It misplaces about {100 * misfit.total_variation:.1g} % of the mass, which ε(t) counts."
    )
    return Choice(in_flow_coordinates(problem, coordinates), reason, coordinates)
