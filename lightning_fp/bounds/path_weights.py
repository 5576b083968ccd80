"""The weights W = (p̂/p₀)(X₀) · exp ∫ρ of fresh paths, where the residual is rough in time.

A marched density's residual jumps at the edges of its windows. In a short window it can be a
thousand times its usual size, which even steps pass over. So each window gets a rule of its own.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch

from lightning_fp.models.density_model import DensityModel
from lightning_fp.simulation.pilot_run import PilotRun
from lightning_fp.simulation.stepping import AlongPaths
from lightning_fp.tensors import Particles, ParticleValues, Vector

# The two nodes of Gauss's rule on [0, 1]. It is exact for a cubic, as a window's parameters are.
_NODES = 0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)
_POINTS_AT_ONCE = 2**14  # A limit on memory.


class Arrival(NamedTuple):
    """Paths at the end of an interval: their states, log W, and its extremes in the interval."""

    states: Particles
    log_weight: ParticleValues
    least: ParticleValues
    largest: ParticleValues


def _quadrature(density: DensityModel, pilot: PilotRun, intervals: int) -> tuple[Vector, Vector]:
    """Times and their weights in τ. No cell of the rule spans two windows or two intervals."""
    clock = density.frame.clock
    # Two nodes in each of these cells are as many as the paths have steps.
    edges = [clock.grid(intervals), clock.grid(max(pilot.stepping.steps // 2, intervals))]
    if density.window_edges is not None:
        edges.append(density.window_edges)
    tau = clock.tau(torch.cat(edges).unique())
    widths = tau.diff()[:, None]
    nodes = tau[:-1, None] + widths * tau.new_tensor(_NODES)
    return clock.time(nodes.flatten()), (widths / 2).expand_as(nodes).flatten()


@torch.no_grad()
def arrivals(
    density: DensityModel,
    along: AlongPaths,
    pilot: PilotRun,
    intervals: int,
    size: int,
    generator: torch.Generator,
) -> Iterator[Arrival]:
    """At the start, and then at the end of each of that many even intervals of τ."""
    ends = density.frame.clock.grid(intervals)
    nodes, weights = _quadrature(density, pilot, intervals)
    times, places = torch.cat([nodes, ends, pilot.stepping.grid()]).unique(return_inverse=True)
    weights = torch.zeros_like(times).index_add(0, places[: len(nodes)], weights)
    last_steps = set(places[len(nodes) :][: len(ends)].tolist())

    states = pilot.stepping.paths(size, times, generator)
    x = next(states)
    log_weight = along.log_density(times[0], x) - pilot.problem.initial.log_prob(x)
    least = largest = log_weight
    yield Arrival(x, log_weight, least, largest)
    for steps in torch.arange(1, len(times)).split(max(_POINTS_AT_ONCE // size, 1)):
        reached = torch.stack([*islice(states, len(steps))])
        gains = reached.new_zeros(reached.shape[:2])
        if (counts := weights[steps] > 0).any():
            counted = steps[counts]
            gains[counts] = weights[counted, None] * along.residual(times[counted], reached[counts])
        for step, x, gain in zip(steps.tolist(), reached, gains, strict=True):
            log_weight = log_weight + gain
            least = least.minimum(log_weight)
            largest = largest.maximum(log_weight)
            if step in last_steps:
                yield Arrival(x, log_weight, least, largest)
                least = largest = log_weight
