"""A noiseless flow as a cubic in its start, wherever that is as good as integrating."""

from bisect import bisect_right
from dataclasses import dataclass

import torch
from torch.nn.functional import pad

from lightning_fp.numerics.polynomial_flow import PolynomialFlow, monomials
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.simulation.paths import CarryWithVolume
from lightning_fp.tensors import Matrix, Particles, ParticleValues, Vector

# Paths that fit the cubic, which has 84 terms in six dimensions, and that test it.
_FITTED, _HELD_OUT = 224, 32
_STAGES, _MOST_TIMES = 64, 1024  # Times that are always kept, and a limit on memory for the others.
# In standard deviations: how far out the cubic serves, and its largest error on held-out paths.
_REACH, _TOLERANCE = 10.0, 4e-6


@dataclass(frozen=True)
class _Fit:
    """The true paths at one time, with their log volumes in a last column, and their cubic."""

    paths: Particles
    cubic: PolynomialFlow


class FlowMap:
    """`centre` (n,) and `root` (n, n) whiten the states at t = 0."""

    def __init__(
        self, integrate: CarryWithVolume, centre: Vector, root: Matrix, horizon: float
    ) -> None:
        directions = normal((_FITTED + _HELD_OUT, len(centre)), stream(0, "flow map"))
        radii = _REACH * torch.linspace(0, 1, 32).sqrt().repeat(len(directions) // 32)
        white = directions * (radii / directions.norm(dim=1))[:, None]
        self._integrate, self._white, self._basis = integrate, white, monomials(len(centre), 3)
        # Paths always go by these times, so that no answer depends on earlier questions.
        self._stages = (horizon * torch.linspace(0, 1, _STAGES + 1).double()).tolist()
        self._fits = {0.0: self._fitted(pad(centre + white @ root.T, (0, 1)))}

    def _fitted(self, paths: Particles) -> _Fit | None:
        cubic = PolynomialFlow.fitted(self._basis, self._white[:_FITTED], paths[:_FITTED])
        errors = cubic(self._white[_FITTED:]) - paths[_FITTED:]
        worst = torch.cat([errors[:, :-1] @ cubic.whitening, errors[:, -1:]], 1).abs().max()
        return _Fit(paths, cubic) if worst < _TOLERANCE else None

    def _at(self, time: float) -> _Fit | None:
        if time in self._fits or time < 0:
            return self._fits.get(time)
        place = bisect_right(self._stages, time) - 1
        start = self._stages[place - (self._stages[place] == time)]
        if (before := self._at(start)) is None:
            return None
        x, log_growth = self._integrate(before.paths[:, :-1], start, time)
        fit = self._fitted(torch.cat([x, before.paths[:, -1:] + log_growth[:, None]], 1))
        if len(self._fits) < _MOST_TIMES or time in self._stages:
            self._fits[time] = fit
        return fit

    @torch.no_grad()
    def __call__(self, x: Particles, start: float, end: float) -> tuple[Particles, ParticleValues]:
        """As the integrator, which gets the states that the cubic does not reach."""
        if (first := self._at(start)) is None or (last := self._at(end)) is None:
            return self._integrate(x, start, end)
        white, features = first.cubic.inverse(x, _TOLERANCE / 100, _REACH)
        after = features @ last.cubic.coefficients
        moved, log_growth = after[:, :-1], after[:, -1] - features @ first.cubic.coefficients[:, -1]
        if (far := white[:, 0].isnan()).any():
            moved[far], log_growth[far] = self._integrate(x[far], start, end)
        return moved, log_growth
