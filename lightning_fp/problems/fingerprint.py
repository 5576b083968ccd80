"""Tells whether dynamics are the same as before by their values. Arguments do not show an edit."""

from dataclasses import dataclass, replace

import torch

from lightning_fp.problems.coefficients import noise_matrix
from lightning_fp.problems.densities import Density
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.sde_checks import called
from lightning_fp.tensors import Matrix, Particles, ParticleValues

_SAME = 1e-6  # Ten units of float32, in which a user's code may round.


@dataclass(frozen=True)
class Fingerprint:
    """f, and ggᵀ in brief, at the states (N, n) and times (N,)."""

    states: Particles
    times: ParticleValues
    drift: Particles
    diffusion: Matrix
    # Samples of the initial density, with its log there in one more column.
    initial: Matrix | None = None

    @classmethod
    @torch.no_grad()
    def of(cls, sde: SDE, states: Particles, times: ParticleValues) -> "Fingerprint":
        drift = called(sde.drift, "drift", states, times).to(states).clone()
        called(sde.diffusion, "diffusion", states, times)
        noise = noise_matrix(sde, states, times)
        neighbours = (noise * noise.roll(1, -2)).sum(-1)
        spreading = torch.cat([noise.square().sum(-1), neighbours], -1)
        return cls(states, times, drift, spreading.float())

    def with_start(self, initial: Density, samples: Particles) -> "Fingerprint":
        return replace(self, initial=torch.cat([samples, initial.log_prob(samples)[:, None]], 1))

    def has_start(self, initial: Density) -> bool:
        if self.initial is None:
            return True
        gaps = initial.log_prob(self.initial[:, :-1]) - self.initial[:, -1]
        return bool(gaps.abs().max() < 1e-4)

    def change_in(self, sde: SDE) -> str | None:
        """Which of its functions is not what it was, and where. None if both are."""
        now = Fingerprint.of(sde, self.states, self.times)
        for name in ("drift", "diffusion"):
            old, new = getattr(self, name), getattr(now, name)
            scale = old.nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
            same = ((new - old).abs() <= _SAME * scale) | ~(old.isfinite() | new.isfinite())
            if not same.all():
                return f"the {name} has other values, as at t = {self.times[~same.all(1)][0]:.6g}"
        return None
