"""The defaults that differ for an `OrbitProblem`.

Its coordinates leave the density nearly still, and each of its paths is costly. So it needs fewer
steps and can afford fewer paths.
"""

from typing import Any

from lightning_fp.models.error_models import RelativeError
from lightning_fp.models.mixture import MixtureDensity
from lightning_fp.models.networks import MLP
from lightning_fp.satellites.orbit_problem import OrbitProblem
from lightning_fp.satellites.real_problem import RealOrbitProblem
from lightning_fp.training.losses import RobustLoss
from lightning_fp.training.optimisation import Optimisation
from lightning_fp.training.proposals import CloudProposal
from lightning_fp.training.sampler import AdaptivePool

# Of the problem's nonlinearity, which is about twice the TV of a Gaussian.
_NEARLY_GAUSSIAN, _STRONGLY_BENT = 2e-3, 0.25


def orbit_defaults(problem: OrbitProblem) -> dict[str, Any]:
    noiseless = problem.sde.is_deterministic
    defaults = {
        "data.slices": 8,
        "data.points": 128,
        "data.initial_points": 512,
        "data.steps_per_epoch": 100,
        "data.refresh_every": 1000,
        "data.pool": AdaptivePool(candidates=8000),
        # Without noise most particles are interpolated, and cost next to nothing.
        "data.proposal": CloudProposal(
            (8192 if isinstance(problem, RealOrbitProblem) else 32768) if noiseless else 2048
        ),
        "density.steps": 800,
        "density.model": MixtureDensity(components=16),
        "density.loss": RobustLoss(probe_slices=3),
        "density.optimisation": Optimisation("soap", 2e-3, warmup_steps=30),
        "error.steps": 500,
        "error.path_slices": 16,
        "error_bound.intervals": 64,
        "tv_bound.paths": 8192,
        "measures.points": 512,
        "measures.audit_times": 11,
    }
    if isinstance(problem, RealOrbitProblem):
        # In up to 16 dimensions a steeper network takes hundreds of steps to find its error.
        defaults["error.model"] = RelativeError(
            MLP(activation="sin", time_scale=3.0, input_scale=2.0)
        )
    nonlinearity = problem.nonlinearity()
    if nonlinearity < _NEARLY_GAUSSIAN:
        defaults |= {
            "density.steps": 100 if noiseless else 300,
            "density.model": MixtureDensity(components=4, spread=0.15),
            "density.optimisation": Optimisation("soap", 3e-4, warmup_steps=10),
            "error.steps": 250,
            "error.batch_share": 0.5 if noiseless else 1.0,
            "error_bound.intervals": 32,
            "measures.points": 256,
        }
    elif nonlinearity > _STRONGLY_BENT:
        defaults |= {
            "data.points": 256,
            "density.steps": 2000,
            "density.model": MixtureDensity(components=48),
            "error.steps": 1000,
        }
    if not noiseless:
        # Each point of the reference takes many paths of many steps.
        defaults |= {"measures.times": 5, "measures.points": 256, "measures.audit_times": 4}
        defaults["data.refresh_every"] = 400
    return defaults
