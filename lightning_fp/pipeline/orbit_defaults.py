"""The defaults that differ for an `OrbitProblem`.

Its coordinates leave the density nearly still, and each of its paths is costly. So it needs fewer
steps and can afford fewer paths.
"""

from typing import Any

from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.orbits.problem import OrbitProblem
from lightning_fp.training.losses import RobustLoss
from lightning_fp.training.optimisation import Optimisation
from lightning_fp.training.proposals import CloudProposal
from lightning_fp.training.sampler import AdaptivePool


def orbit_defaults(problem: OrbitProblem) -> dict[str, Any]:
    # Without noise most particles are interpolated, and cost next to nothing.
    particles = 32768 if problem.sde.is_deterministic else 1024
    return {
        "data.slices": 8,
        "data.points": 128,
        "data.initial_points": 512,
        "data.steps_per_epoch": 50,
        "data.refresh_every": 1000,
        "data.pool": AdaptivePool(candidates=8000),
        "data.proposal": CloudProposal(particles),
        "density.steps": 800,
        "density.tolerance": 5e-3,
        "density.model": MixtureDensity(components=16),
        "density.loss": RobustLoss(probe_slices=3),
        "density.optimisation": Optimisation("soap", 2e-3, warmup_steps=30),
        "error.steps": 500,
        "error.path_slices": 16,
        "error_bound.intervals": 64,
        "tv_bound.paths": 8192,
        "measures.points": 512,
        "measures.audit_times": 12,
    }
