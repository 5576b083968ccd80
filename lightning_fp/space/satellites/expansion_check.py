"""The witness of an expansion: fresh paths under the real forces, each beside the model's own."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from lightning_fp.arrays import MatrixArray
from lightning_fp.numerics.randomness import normal
from lightning_fp.problems.chart import Chart
from lightning_fp.problems.coefficients import at
from lightning_fp.problems.sde import Gap, OwnPaths
from lightning_fp.space.satellites.expansion import Expansion
from lightning_fp.space.satellites.expansion_fit import Design
from lightning_fp.space.satellites.force_model import in_inertial_axes
from lightning_fp.tensors import Matrix

REAL_PATHS = 30  # A budget: each is a flight under all the forces.
# For every three of those, one more goes this many times as far out, for rare events.
_FAR = 2.5
# Other pieces and another order than those of the paths that were fitted.
_SHARE_OF_LENGTH, _NODES = 1.13, 16
# With noise the pieces are shorter, since it is applied between them.
_NOISY_SHARE, _NOISY_NODES = 0.5, 7
# Budgets: paths under the cheap forces, without and with noise, and the times compared.
_MODEL_PATHS, _NOISY_MODEL_PATHS, _MOST_COMPARISONS = 8192, 512, 160


def _kicked(x: MatrixArray, kicks: MatrixArray) -> MatrixArray:
    change = in_inertial_axes("RTN", kicks, x[:, :3], x[:, 3:6])
    return x + np.pad(change, ((0, 0), (3, x.shape[1] - 6)))


def _size(gaps: Matrix) -> float:
    """Their root mean square at the worst time, with two standard errors."""
    squares = gaps.square().nan_to_num(math.inf, math.inf)
    worst = (squares.mean(1) + 2 * squares.std(1) / squares.shape[1] ** 0.5).max().sqrt()
    return float(worst.nan_to_num(math.inf, math.inf))


@torch.no_grad()
def crosscheck(
    design: Design,
    expansion: Expansion,
    joint: Chart,
    noise: list[float],
    times: Sequence[float],
    paths: int | None,
    generator: torch.Generator,
    real: int = REAL_PATHS,
) -> OwnPaths:
    """Both kinds of path have the same starts and kicks. More of the model's fill the sample."""
    n, noisy, far = expansion.dimension, any(noise), real // 3
    size = far + (paths or (_NOISY_MODEL_PATHS if noisy else _MODEL_PATHS))
    scales = torch.ones(size, 1).double().index_fill(0, torch.arange(far), _FAR)
    w, paired = scales * normal((size, n), generator), slice(far + real)
    edges = design.edges(max(times), _NOISY_SHARE if noisy else _SHARE_OF_LENGTH, tuple(times))
    if noisy:
        # Each piece's noise comes as one kick in its middle.
        kicks = (scales * normal((len(edges) - 1, size, 3), generator)).numpy() * noise
        kicks *= np.sqrt(np.diff(edges))[:, None, None]
        edges = np.insert(edges, range(1, len(edges)), (edges[:-1] + edges[1:]) / 2)
    x, theta = design.starts(w[paired])
    first = torch.from_numpy(np.hstack([x, theta]))

    def kick(done: int, x: MatrixArray) -> MatrixArray:
        return _kicked(x, kicks[done // 2, paired]) if noisy and done % 2 else x

    nodes = _NOISY_NODES if noisy else _NODES
    track = design.model.fly(x, edges, theta, design.guide, design.tolerance / 2, nodes, kick)
    wanted = {int(np.abs(edges - time).argmin()): time for time in times}
    compared = {*wanted, *range(0, len(edges), math.ceil(len(edges) / _MOST_COMPARISONS))}
    states, gaps = {0.0: expansion.state_of(w[far:], 0.0)[0]}, []
    for done, time in enumerate(edges.tolist()):
        if noisy and done % 2:
            u = expansion.state_of(w, time)[0]
            x = _kicked(joint.inverse(u, t := at(u, time)).numpy(), kicks[done // 2])
            w = expansion.start_of(joint.forward_near(torch.from_numpy(x), t, u), time)[0]
        if done not in compared:
            continue
        u = expansion.state_of(w if done in wanted else w[paired], time)[0]
        true = torch.cat([torch.from_numpy(track.states[done]), first[:, 6:]], 1)
        true = joint.forward_near(true, at(true, time), u[paired])
        root = torch.eye(n).double()
        if noisy:
            root = torch.linalg.cholesky(w[far:].nan_to_num(0.0, 0.0, 0.0).T.cov())
        offsets = expansion.start_of(true, time)[0] - w[paired]
        gaps.append(torch.linalg.solve_triangular(root, offsets.T, upper=False).norm(dim=0))
        if done in wanted:
            states[wanted[done]] = torch.cat([true[far:], u[far + real :]])
    outer, usual = torch.stack(gaps).tensor_split([far], 1)
    gap = Gap(real, _size(usual), max(_size(outer), _size(usual)))
    return OwnPaths(states, len(edges) - 1, gap)
