"""Refuses what would make training, ε(t) and the references agree on the wrong equation.

They all take an SDE's slopes from autograd, on batches. So the slopes must be those of its values,
and a point's value must be its own. `clouds` (M, P, n) are particles at the `times` (M,).
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from lightning_fp.errors import InputError
from lightning_fp.numerics.randomness import normal, stream, uniform
from lightning_fp.numerics.whitening import whiteners
from lightning_fp.problems.coefficients import (
    at,
    gradient,
    noise_columns,
    noise_matrix,
    numbers_per_point,
    sparse_divergence,
)
from lightning_fp.problems.dependence import reads_state, reads_time
from lightning_fp.problems.noise import is_wide, points_at_once, scaled_noise
from lightning_fp.problems.sde import SDE
from lightning_fp.problems.sde_checks import called, place
from lightning_fp.problems.whitened_coefficients import (
    NEGLIGIBLE,
    known,
    matters,
    white_drift,
    white_spreading,
)
from lightning_fp.tensors import Indices, Matrices, SliceStates, SliceValues, Times, Vector

# x (M, P, n), t (M, P) and whitening matrices (M, n, n) → (M, P, k)
WhiteField = Callable[[Tensor, Tensor, Tensor], Tensor]

# At each time, and at all times together.
_LEAST_CHORDS, _MOST_CHORDS, _PATH_CHORDS, _CHORDS_IN_ALL = 8, 256, 4, 1024
# A chord is cut into cells, and the four about the oddest one are cut again.
_CELLS, _ZOOMS, _FOLLOWED = 32, 3, 256
# Over two zooms a jump keeps its size, while a kink's falls to a thirtieth or less.
_LASTING = 0.6
_POINTS_ALONE = 24  # A budget: each costs one call of the SDE.
# A slope is fitted to values within this many standard deviations.
_REACH, _STENCIL = 2e-3, 10


def check_along_paths(sde: SDE, times: Times, clouds: SliceStates, horizon: float) -> None:
    with torch.no_grad():
        probe = _Probe(sde, times, clouds, horizon)
        fields: dict[str, WhiteField] = {"drift": partial(white_drift, sde)}
        if noise_columns(sde, probe.x, probe.t) and not _has_one_noise(sde, probe.x, probe.t):
            fields["diffusion"] = partial(white_spreading, sde)
        for name, field in fields.items():
            called(getattr(sde, name), name, probe.x, probe.t)
            probe.refuse_coupling(name, field)
        for name, field in fields.items():
            probe.refuse_jumps(name, field)
            probe.refuse_missed_slopes(name, field)
        if "diffusion" in fields:
            # The equation holds the second derivative of ggᵀ, so there a kink is a jump.
            probe.refuse_jumps("slope", partial(_white_flux, sde))
        probe.refuse_wrong_divergence()


def _has_one_noise(sde: SDE, x: SliceStates, t: SliceValues) -> bool:
    """Whether, in many dimensions, g is certain to be one matrix that reads neither x nor t."""
    x, t = x[:2, :2], t[:2, :2]
    if not is_wide(x.shape[-1]) or reads_state(sde.diffusion, x, t):
        return False
    steady = sde.diffusion(x, t).equal(sde.diffusion(x, t))
    return steady and not reads_time(sde.diffusion, x, t)


def _white_flux(sde: SDE, x: SliceStates, t: SliceValues, whiten: Matrices) -> Matrices:
    """∇·(ggᵀ) along one slanted direction, which takes n passes of autograd and not n²."""
    direction = (torch.arange(1, x.shape[-1] + 1).to(x).rsqrt() @ whiten)[:, None, None]
    with torch.inference_mode(False), torch.enable_grad():
        x = x.clone().requires_grad_()
        if (scaled := scaled_noise(sde, x, t.clone())) and scaled.is_independent:
            field = scaled.variances() * direction[:, 0].clone()
        else:
            noise = noise_matrix(sde, x, t.clone())
            field = (noise * (direction.clone() @ noise)).sum(-1)
        return sparse_divergence(sde, "slanted flux", field, x)[..., None]


_JUMP_REMEDIES = {
    "drift": "the drift jumps at {place}. Autograd takes a jump's slope for zero, which would "
    "solve another equation. Smooth it: write tanh(v / δ) for sign(v), and sigmoid(v / δ) for a "
    "step at v = 0, with δ about {width:.1g}",
    "diffusion": "the diffusion jumps at {place}. Autograd takes a jump's slope for zero, which "
    "would solve another equation. Smooth it: write sigmoid(v / δ) for a step at v = 0, with δ "
    "about {width:.1g}",
    "slope": "the diffusion has a kink at {place}. The equation needs its second derivative, "
    "which autograd takes for zero. Smooth it: write sqrt(v² + δ²) for abs(v), and "
    "δ · softplus(v / δ) for relu(v), with δ about {width:.1g}",
}


class _Probe:
    def __init__(self, sde: SDE, times: Times, clouds: SliceStates, horizon: float) -> None:
        self.sde, self.horizon, self.generator = sde, horizon, stream(0, "path checks")
        self.times, self.clouds, self.whiten = times, clouds, whiteners(clouds)
        rows, size = torch.arange(len(times))[:, None], _CHORDS_IN_ALL // len(times)
        # The outermost particles, and some others.
        shape = len(times), min(max(size, _LEAST_CHORDS), _MOST_CHORDS)
        others = torch.randint(clouds.shape[1], shape, generator=self.generator)
        outermost = torch.cat([clouds.argmin(1), clouds.argmax(1)], 1)
        if is_wide(clouds.shape[2]):
            # The coordinates take turns, so that each has its extremes tried at some of the times.
            each = min(max(size, _LEAST_CHORDS), outermost.shape[1])
            outermost = outermost[rows, (each * rows + torch.arange(each)) % outermost.shape[1]]
        self.x = clouds[rows, torch.cat([outermost, others], 1)]
        self.partners = clouds[rows, self._picks(clouds.shape[1])]
        self.t = at(self.x, times).contiguous()
        direction = self.partners - clouds.mean(1, keepdim=True)
        self.direction = direction / (direction @ self.whiten.mT).norm(dim=-1, keepdim=True)
        jitter = (uniform((_STENCIL,), self.generator) - 0.5) / _STENCIL
        self.stencil = torch.linspace(-1, 1, _STENCIL).double() + jitter
        self._fits: dict[WhiteField, tuple[Tensor, Tensor]] = {}

    def _picks(self, size: int) -> Indices:
        return torch.randint(size, self.x.shape[:-1], generator=self.generator)

    def _fitted(self, field: WhiteField) -> tuple[Matrices, Matrices]:
        """The slope of a cubic through values along `direction`, and its misfit. Each (M, P, k)."""
        if field not in self._fits:
            points = (self.x + _REACH * step * self.direction for step in self.stencil)
            values = torch.stack([field(x, self.t, self.whiten) for x in points], -1)
            size, values = values[..., 0].abs(), values - values[..., :1]
            powers = torch.linalg.vander(self.stencil, N=4)
            cubic = values @ torch.linalg.pinv(powers).T
            misfit = (values - cubic @ powers.T).abs().amax(-1) + 1e-15 * size
            self._fits[field] = cubic[..., 1] / _REACH, misfit
        return self._fits[field]

    def _grain(self, field: WhiteField) -> float:
        """How much the field's values jitter at most places, through rounding."""
        return float(known(self._fitted(field)[1]).amax(-1).flatten().quantile(0.75))

    def refuse_coupling(self, name: str, field: WhiteField) -> None:
        """Compares each point's value in the batch, in a batch of another shape, and alone."""
        whole, (rows, size, _) = field(self.x, self.t, self.whiten), self.x.shape

        grain = self._grain(field)

        def compare(others: Matrices, row: slice, column: slice, complaint: str) -> None:
            own = whole[row, column]
            gaps, sizes = known(others - own).abs(), own.norm(dim=-1, keepdim=True)
            if (changed := matters(gaps, sizes, grain, self.horizon).any(-1)).any():
                x, t = self.x[row, column][changed][0], self.t[row, column][changed][0]
                raise InputError(complaint.format(name=name, place=place(x, t)))

        everything = slice(None)
        compare(field(self.x, self.t, self.whiten), everything, everything, _UNSTEADY)
        flipped = field(self.x.flip(0, 1), self.t.flip(0, 1), self.whiten.flip(0))
        compare(flipped.flip(0, 1), everything, everything, _COUPLED)
        for turn in range(max(_POINTS_ALONE, rows)):
            row, column = slice(turn % rows, turn % rows + 1), slice(turn % size, turn % size + 1)
            alone = field(self.x[row, column], self.t[row, column], self.whiten[row])
            compare(alone, row, column, _COUPLED)

    def refuse_jumps(self, name: str, field: WhiteField) -> None:
        """Zooms in along chords between particles, and from each time to the next along paths."""
        rows = torch.arange(len(self.times))
        paths = self.clouds[:, :_PATH_CHORDS]
        start = torch.cat([self.x, paths], 1)
        end = torch.cat([self.partners, paths[(rows + 1).clamp_max(len(rows) - 1)]], 1)
        rows = rows.repeat_interleave(start.shape[1])
        start, end = start.flatten(0, 1), end.flatten(0, 1)
        # One cell more at either end, since a cell is judged by its neighbours.
        cuts = torch.arange(-1, _CELLS + 2).double()[:, None] / _CELLS
        history = start.new_zeros(len(start), 0)
        for zoom in range(_ZOOMS + 1):
            x = start[:, None] + cuts * (end - start)[:, None]
            odd, cell, sizes = self._oddest_cells(field, x, rows)
            odd = odd * matters(odd, sizes, self._grain(field), self.horizon)
            # Later zooms are cheap, and a jump's chord leads only once curvature has faded.
            kept = odd.topk(min(len(odd), _FOLLOWED) if zoom else len(odd)).indices
            if not len(kept := kept[odd[kept] > 0]):
                return
            history, rows = torch.cat([history, odd[:, None]], 1)[kept], rows[kept]
            width, middle = (end - start)[kept] / _CELLS, x[kept, cell[kept] + 1]
            start, end = middle - 1.5 * width, middle + 2.5 * width
        lasting = history[:, -1] * (history[:, -1] > _LASTING * history[:, -3])
        if lasting.any():
            first = int(rows.where(lasting > lasting.max() / 100, len(self.times)).argmin())
            x, spread = (start + end)[first] / 2, self.clouds[rows[first]].std(0)
            t = self.times[rows[first]]
            axis = self._steepest_axis(field, x, int(rows[first]), spread)
            # Digits that the search did not resolve would hide a round number.
            unit = 10 ** (spread / 100 + 10 * (end - start)[first].abs()).log10().floor()
            where = place((x / unit).round() * unit + 0.0, t)
            where += f", along coordinate {axis}" * (len(x) > 1)
            delta = float(self.clouds[:, :, axis].std(1).mean()) / 5
            raise InputError(_JUMP_REMEDIES[name].format(place=where, width=delta))

    def _oddest_cells(
        self, field: WhiteField, x: SliceStates, rows: Indices
    ) -> tuple[Vector, Indices, Vector]:
        """On each chord: the largest third difference, its cell, and the largest value."""
        n, size = x.shape[-1], len(x)
        if is_wide(n):
            each = x.shape[1] * numbers_per_point(self.sde, x, at(x, self.times[rows]))
            size = points_at_once(n, 4 * max(each, n))
        found = []
        for chords, own in zip(x.split(size), rows.split(size), strict=True):
            values = field(chords, at(chords, self.times[own]), self.whiten[own])
            odd, cell = known(values.diff(3, 1)).abs().amax(2).div(2).max(1)
            found.append((odd, cell, known(values).abs().amax((1, 2))))
        odd, cell, sizes = map(torch.cat, zip(*found, strict=True))
        return odd, cell, sizes

    def _steepest_axis(self, field: WhiteField, x: Vector, row: int, spread: Vector) -> int:
        near = x + torch.cat([spread.diag(), -spread.diag()])[None] * _REACH
        values = field(near, self.times[row].expand(near.shape[:-1]), self.whiten[row, None])
        return int(known(torch.sub(*values[0].chunk(2))).abs().amax(1).argmax())

    def refuse_missed_slopes(self, name: str, field: WhiteField) -> None:
        """Against a cubic through values on a short line. Its misfit allows for kinks."""
        slopes, misfits = self._fitted(field)
        mix = normal(tuple(slopes.shape), self.generator)
        with torch.inference_mode(False), torch.enable_grad():
            x, t = self.x.clone().requires_grad_(), self.t.clone()
            called(getattr(self.sde, name), name, x, t)
            slope = gradient(field(x, t, self.whiten.clone()) * mix.clone(), x)
        gap = (slope * self.direction).sum(-1) - (slopes * mix).sum(-1)
        allowed = ((50 * misfits / _REACH + 1e-5 * slopes.abs()) * mix.abs()).sum(-1)
        if (wrong := gap.abs() > allowed + 10 * NEGLIGIBLE / self.horizon).any():
            raise InputError(
                f"{name} must be differentiable torch code: autograd gets its slope wrong at "
                f"{place(self.x[wrong][0], self.t[wrong][0])}. Write every term that depends on x "
                "with torch's functions, without NumPy, detach, item, round or no_grad"
            )

    def refuse_wrong_divergence(self) -> None:
        if type(self.sde).drift_and_divergence is SDE.drift_and_divergence:
            return
        drift, claimed = self.sde.drift_and_divergence(self.x, self.t)
        with torch.inference_mode(False), torch.enable_grad():
            x = self.x.clone().requires_grad_()
            true = sparse_divergence(self.sde, "drift", own := self.sde.drift(x, self.t.clone()), x)
        gap = ((drift - own).to(x) @ self.whiten.mT).norm(dim=-1)
        wrong = matters(gap, (own.to(x) @ self.whiten.mT).norm(dim=-1), math.inf, self.horizon)
        if (wrong := wrong | matters((claimed - true).abs(), true, math.inf, self.horizon)).any():
            raise InputError(
                f"drift_and_divergence disagrees with drift at "
                f"{place(self.x[wrong][0], self.t[wrong][0])}: mend it, or leave it out"
            )


_UNSTEADY = (
    "{name} gives another value each time at {place}. It must be a function of x and t alone: "
    "put noise in diffusion, and switch off dropout with eval()"
)
_COUPLED = (
    "{name} couples the points of a batch: its value at {place} changes with the other points. "
    "Give norm, sum, mean and max their dim=-1, index the state as x[..., i], and use each "
    "point's own t"
)
