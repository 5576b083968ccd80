"""Fits a Gaussian mixture to a density whose values are known, by Levenberg–Marquardt steps."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import torch

from lightning_fp.numerics.gaussian_sums import GaussianSum, Sample, sobol_points, triangle
from lightning_fp.numerics.normal_equations import NormalEquations
from lightning_fp.tensors import Indices, Matrices, Particles, ParticleValues

# Steps between two splits, and after the last, and the share of the components that a split adds.
_STEPS, _LAST_STEPS, _ADDED = 4, 12, 0.4
_LONGEST_STEP = 0.3  # In a component's σ. Beyond this a step is far from linear.
# The damping over the misfit, and its least value. It then leaves what is not linear under a tenth.
_DAMPING, _LEAST_DAMPING = 0.05, 1e-5
_LARGEST_EXCESS = 3.0  # In nats. Where the mixture is far too low, it first has to get there.


def _slopes(mixture: GaussianSum, sample: Sample, felt: Indices, points: Indices) -> Matrices:
    u = (mixture.whiten[felt] @ (sample.x[points].T - mixture.means[felt, :, None])).float()
    rows, columns = triangle(mixture.dimension)
    traces = torch.eye(mixture.dimension)[rows, columns, None]
    return torch.cat([torch.ones_like(u[:, :1]), u, traces - u[:, rows] * u[:, columns]], 1)


def fitted(
    mixture: GaussianSum,
    log_density: Callable[[Particles], ParticleValues],
    tolerance: float,
    most: int,
) -> GaussianSum:
    """From `mixture`, which grows to `most` components while its TV is over `tolerance`.

    `log_density` need not be normalised. The result is no bound: check it on fresh samples.
    """
    sobol, steps_left = sobol_points(mixture.dimension, 0), _LAST_STEPS
    for step in itertools.count(1):
        sample = mixture.sample(sobol)
        logs = (log_density(sample.x) - sample.log_density).nan_to_num(-torch.inf, -torch.inf)
        logs -= (logs + sample.weights.log()).logsumexp(0)
        errors = -logs.clamp_max(_LARGEST_EXCESS).expm1().float()
        misfit = float(sample.weights @ errors.abs()) / 2
        if misfit < tolerance or not steps_left:
            break
        if len(mixture) >= most:
            steps_left -= 1
        elif not step % _STEPS:
            number = min(math.ceil(_ADDED * len(mixture)), most - len(mixture))
            mixture = GaussianSum(mixture.split(sample, errors, number).applied(mixture.table))
            continue
        damping = mixture.penalty_weights.expand_as(mixture.table) * max(
            _DAMPING * misfit, _LEAST_DAMPING
        )
        equations = NormalEquations(mixture, sample, partial(_slopes, mixture, sample), damping)
        move = equations.solve(errors, 0 * damping)
        move /= (move.abs().amax(1, keepdim=True) / _LONGEST_STEP).clamp_min(1)
        mixture = GaussianSum(mixture.table + mixture.change(move)).normalised()
    return mixture
