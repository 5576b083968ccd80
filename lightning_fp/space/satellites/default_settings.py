"""The defaults that differ for an `OrbitProblem`.

Its coordinates leave the density nearly still, and each of its paths is costly. So it needs fewer
steps and can afford fewer paths.
"""

import math

import torch

import lightning_fp as lfp
from lightning_fp.numerics.randomness import stream
from lightning_fp.plain import PlainDict
from lightning_fp.space.satellites.first_order import SatelliteProblem
from lightning_fp.space.satellites.real_satellite import RealSatellite

# Of the problem's nonlinearity, which is about twice the TV of a Gaussian.
_NEARLY_GAUSSIAN, _STRONGLY_BENT = 2e-3, 0.25
# They give it to about 6 %.
_TRIAL_PATHS = 256


def nonlinearity(problem: SatelliteProblem) -> float:
    """How far p₀ is from a Gaussian, in log density, or the flow from linear, in deviations."""
    first = problem.initial.draw(_TRIAL_PATHS, stream(0, "nonlinearity"))
    bend = problem.initial.log_prob(first) - problem.initial.as_mixture().log_prob(first)
    ends = first, problem.sde.make_flow().carry(first, 0.0, problem.horizon)
    if not ends[1].isfinite().all():
        return math.inf
    before, after = (torch.linalg.qr(x - x.mean(0)).Q for x in ends)
    return max(float(bend.abs().mean()), float((after - before @ (before.T @ after)).norm()))


def orbit_defaults(problem: SatelliteProblem) -> PlainDict:
    """The parts go by their public names, which load the training's modules only now."""
    noiseless, real = problem.sde.is_deterministic, isinstance(problem.sde, RealSatellite)
    defaults = {
        "data.slices": 8,
        "data.points": 128,
        "data.initial_points": 512,
        "data.steps_per_epoch": 100,
        "data.refresh_every": 1000,
        "data.pool": lfp.AdaptivePool(candidates=8000),
        # Without noise most particles are interpolated, and cost next to nothing.
        "data.proposal": lfp.CloudProposal((8192 if real else 32768) if noiseless else 2048),
        "density.steps": 800,
        "density.model": lfp.MixtureDensity(components=16),
        "density.loss": lfp.RobustLoss(probe_slices=3),
        "density.optimisation": lfp.Optimisation("soap", 2e-3, warmup_steps=30),
        "error.steps": 500,
        "error.path_slices": 16,
        "error_bound.intervals": 64,
        "tv_bound.paths": 8192,
        "measures.points": 512,
        "measures.audit_times": 11,
    }
    if real:
        # In up to 16 dimensions a steeper network takes hundreds of steps to find its error.
        defaults["error.model"] = lfp.RelativeError(
            lfp.MLP(activation="sin", time_scale=3.0, input_scale=2.0)
        )
    if (bend := nonlinearity(problem)) < _NEARLY_GAUSSIAN:
        defaults |= {
            "density.steps": 100 if noiseless else 300,
            "density.model": lfp.MixtureDensity(components=4, spread=0.15),
            "density.optimisation": lfp.Optimisation("soap", 3e-4, warmup_steps=10),
            "error.steps": 250,
            "error.batch_share": 0.5 if noiseless else 1.0,
            "error_bound.intervals": 32,
            "measures.points": 256,
        }
    elif bend > _STRONGLY_BENT:
        defaults |= {
            "data.points": 256,
            "density.steps": 2000,
            "density.model": lfp.MixtureDensity(components=48),
            "error.steps": 1000,
        }
    if not noiseless:
        # Each point of the reference takes many paths of many steps.
        defaults |= {"measures.times": 5, "measures.points": 256, "measures.audit_times": 4}
        defaults["data.refresh_every"] = 400
    return defaults
