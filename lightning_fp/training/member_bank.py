"""Training points of a family: members from all over its box, each with a few paths."""

from itertools import pairwise

import torch

from lightning_fp.errors import InputError
from lightning_fp.models.family_density import FamilyDensity, MemberSlices
from lightning_fp.numerics.integrators import runge_kutta
from lightning_fp.numerics.randomness import stratified, stream, uniform
from lightning_fp.problems.logarithms import Logarithms
from lightning_fp.problems.member_dynamics import MemberDynamics, Members
from lightning_fp.problems.path_checks import check_along_paths
from lightning_fp.simulation.paths import independent_shocks
from lightning_fp.tensors import Matrices, Matrix, Particles

# Budgets: the times at which a member is seen, and its paths' steps, at least and for a frame's.
TIMES, _FEWEST_STEPS, _STEPS_PER_FRAME_STEP = 4, 16, 3
# A member's last u lies between these, so that all times are met and the horizon is no edge.
_LAST_TIMES = 0.9, 1.03
_MOST_LOST = 0.05  # The share of the points at which the SDE may be undefined.
_CHECKED_ROWS, _CHECKED_STARTS = 4, 512  # Budgets: values of the parameters, and starts for each.


def _advance(
    dynamics: MemberDynamics, x: Particles, rows: Matrix, length: Matrix, generator: torch.Generator
) -> Particles:
    """Half the noise, the drift and half the noise, each state with its own step (N, 1)."""

    def kicked(x: Particles) -> Particles:
        noise = dynamics.diffusion(x, rows)
        draws = independent_shocks(generator)(x, noise.shape[-1])
        return x + (length / 2).sqrt() * (noise * draws[:, None]).sum(-1)

    return kicked(runge_kutta(lambda x, _: length * dynamics.drift(x, rows), kicked(x), 0.0, 1.0))


def _paths(
    model: FamilyDensity, members: Matrix, u: Matrix, size: int, generator: torch.Generator
) -> Matrices:
    """The states (steps, M, size, n) at the times u (steps, M), which rise from above 0."""
    scope = model.scope
    x, rows = scope.split(members.repeat_interleave(size, 0))
    times = scope.horizon * torch.cat([0 * u[:1], u]).square().repeat_interleave(size, 1)
    found = []
    for start, end in pairwise(times[..., None]):
        x = _advance(model.linearisation.dynamics, x, rows, end - start, generator)
        found.append(x.view(len(members), size, -1))
    return torch.stack(found)


@torch.no_grad()
def check_dynamics(model: FamilyDensity) -> None:
    """Refuses a jump or a wrong slope as for one problem, on paths from all over the box."""
    scope, generator = model.scope, stream(0, "family checks")
    logs, n = Logarithms(scope.positive), scope.dimension
    steps = max(_FEWEST_STEPS, _STEPS_PER_FRAME_STEP * model.linearisation.steps)
    u = torch.arange(1, steps + 1).double() / steps
    rows = scope.draw(_CHECKED_ROWS, generator)[:, n:]
    rows[:2] = rows.new_tensor([scope.lower[n:], scope.upper[n:]])
    for row in rows:
        members = scope.draw(_CHECKED_STARTS, generator)
        members[:, n:] = row
        x = _paths(model, members, u[:, None].expand(-1, len(members)), 1, generator)
        y = logs.forward(x[[0, -1], :, 0])
        y = y[:, y.isfinite().all(2).all(0)]
        if y.shape[1] < len(members) / 2:
            continue  # The bank says where the paths are lost, if that is common.
        sde = Members(model.linearisation.dynamics, row[None], scope.positive)
        try:
            check_along_paths(sde, scope.horizon * u[[0, -1]].square(), y, scope.horizon)
        except InputError as error:
            note = ". A `positive` coordinate is given by its logarithm" * bool(scope.positive)
            raise InputError(f"{error}{note}") from None


@torch.no_grad()
def draw_bank(
    model: FamilyDensity, members: int, size: int, generator: torch.Generator
) -> MemberSlices:
    """`TIMES` slices of `size` points for each member. One with a lost path is left out."""
    chosen = model.scope.draw(members, generator)
    steps = max(_FEWEST_STEPS, _STEPS_PER_FRAME_STEP * model.linearisation.steps)
    last = _LAST_TIMES[0] + (_LAST_TIMES[1] - _LAST_TIMES[0]) * uniform((members,), generator)
    u = last * torch.arange(1, steps + 1)[:, None] / steps
    x = _paths(model, chosen, u, size, generator)
    nodes, rows = (stratified(members, TIMES, generator) * steps).long(), torch.arange(members)
    where = model.locate(chosen.repeat_interleave(TIMES, 0), u[nodes, rows[:, None]].flatten())
    y = Logarithms(model.scope.positive).forward(x[nodes, rows[:, None]].flatten(0, 1))
    slices = model.slices(where, model.encode(where.members, where.frames, y))
    usable = slices.usable() & slices.input_rates.isfinite().all(-1)
    if (lost := 1 - float(usable.double().mean())) > _MOST_LOST:
        worst = where.members[usable.sum(1).argmin()]
        raise InputError(
            f"{100 * lost:.0f} % of the family's paths go where the SDE is not defined, or reach 0 "
            f"in a `positive` coordinate, as from {model.scope.described(worst)}. Narrow the "
            "starts or the ranges, or name the coordinates that stay `positive`"
        )
    return slices[usable.all(1)].to(torch.float32)
