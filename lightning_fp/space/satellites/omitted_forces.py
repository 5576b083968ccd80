"""How far the forces that a run leaves out would move its object."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from lightning_fp.errors import InputError
from lightning_fp.space.forces.real_force import RealForce
from lightning_fp.space.messages.frames import local_axes
from lightning_fp.space.messages.request import FULL, Request
from lightning_fp.space.satellites.expansion_fit import piece_length
from lightning_fp.space.satellites.first_order import linear_covariances, nominal_states
from lightning_fp.space.satellites.force_model import ForceModel, Reentry
from lightning_fp.space.satellites.from_request import forces_of, problem_of
from lightning_fp.space.satellites.orbit_problem import OrbitProblem

_TIMES = 97  # A budget. The result is only an order of magnitude.


def _fullest(request: Request) -> tuple[ForceModel, list[str]]:
    """The model with all the forces that can be had, and the names of those that cannot."""
    full, lacking = request, []
    for name, value in ("drag", "ballistic_coefficient"), ("radiation", "radiation_coefficient"):
        with contextlib.suppress(InputError):
            full = replace(full, **{value: getattr(full, value) or getattr(full.message, value)()})
        lacking += [name] * (not getattr(full, value))
    for name in FULL:
        try:
            forces = forces_of(more := replace(full, forces=full.forces | {name}))
            for force in forces:
                if isinstance(force, RealForce):
                    force.cautions(request.horizon)
            full = more
        except InputError:
            lacking += ["the geopotential, which is often kilometres"] * (name == "geopotential")
    return ForceModel(forces_of(full), request.burns), lacking


def _metres(values: np.ndarray) -> str:
    return ", ".join(f"{float(f'{value:.2g}'):,.10g}" for value in values) + " m"


def left_out(request: Request, problem: OrbitProblem) -> str:
    model, lacking = _fullest(request)
    edges = model.edges(0.0, request.horizon, piece_length(model, problem.state))
    try:
        track = model.fly(problem.state[None], edges, tolerance=math.inf)
    except Reentry:
        return "Under the forces left out this object RE-ENTERS by then: use --forces full."
    t = np.linspace(0, request.horizon, _TIMES)
    ours = nominal_states(problem, t)
    axes = np.stack([local_axes("RTN", state)[:3, :3] for state in ours])
    # As arcs, since a chord along the track also points inward.
    radius, theirs = np.linalg.norm(ours[:, :3], axis=1), (track.at(t)[:, :1, :3] @ axes)[:, 0]
    up = np.linalg.norm(theirs, axis=1) - radius
    along = radius * np.arctan2(theirs[:, 1], theirs[:, 0])
    moves = np.abs([up, along, theirs[:, 2]]).max(1)
    last = axes[-1].T @ linear_covariances(problem, t[-1:])[0, :3, :3] @ axes[-1]
    uncounted = f" That does not count {', nor '.join(lacking)}." if lacking else ""
    return (
        f"The forces left out would move this object by up to {_metres(moves)} along R, T and N, "
        f"beside a final σ of {_metres(last.diagonal() ** 0.5)}: --forces full has them.{uncounted}"
    )


def problem_to_run(request: Request) -> OrbitProblem:
    problem = problem_of(request)
    if not request.forces >= set(FULL):
        problem.remarks.append(left_out(request, problem))
    return problem
