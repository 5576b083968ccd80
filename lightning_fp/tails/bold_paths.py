"""Paths whose random numbers are all magnified. No margin leads them, so they take any route."""

import math

import torch
from scipy import special

from lightning_fp.tails.open_loop_control import Controls
from lightning_fp.tails.passage_paths import PathSampler, Scouts
from lightning_fp.tails.second_opinion import noise_may_hide_a_route

NEGLIGIBLE = 1e-20  # A probability that no one acts on.
# The magnification puts the event this many deviations away, so that about a twentieth enter. With
# a larger share than the second figure, the paths show their direction too weakly.
_DEPTH, _MOST_ENTERING = 1.6, 0.25
# Noise may act in a small region alone, or scatter paths about a small event. So there are this
# many times the paths, and at least this share of them stands for the routes.
_MORE_PATHS, _NEAREST = 8, 0.01
# Enough paths to fit six clusters to, and a budget of batches for collecting them.
_ENOUGH, _MOST_BATCHES = 48, 8
# In paths, what the true start's spread counts for. It keeps a fit to one path from collapsing.
_START_MEMORY = 0.02


class BoldPaths:
    """For an event of about that `probability`. Those with a margin up to `level` have arrived."""

    def __init__(self, sampler: PathSampler, size: int, probability: float) -> None:
        hidden = noise_may_hide_a_route(sampler.pilot.standard_form.given)
        self._sampler, self._size = sampler, size * (_MORE_PATHS if hidden else 1)
        depth = -float(special.ndtri(min(max(probability, NEGLIGIBLE), 0.5)))
        self._boldness = max(depth / _DEPTH, 1.5)
        while True:
            self._scouts = self._flown()
            self.entered = int((self._scouts.least <= 0).sum())
            if self.entered < _MOST_ENTERING * self._size or self._boldness < 2:
                break
            self._boldness /= 1.5
        level = float(self._scouts.least.kthvalue(math.ceil(_NEAREST * self._size)).values)
        self.level = level if hidden and 0 < level < math.inf else 0.0

    def _flown(self) -> Scouts:
        sampler = self._sampler
        return sampler.scout(sampler.plain, self._size, sampler.detector, self._boldness)

    def overlooked_by(self, controls: Controls) -> Controls | None:
        """A proposal fitted to those that arrive by other routes, or None if none does."""
        scouts, found = self._scouts, []
        for batch in range(1, _MOST_BATCHES + 1):
            rows = scouts.least <= self.level
            rows[rows.clone()] = controls.overlooks(*scouts.paths(rows))
            found.append(scouts.paths(rows))
            if not (size := sum(len(starts) for starts, *_ in found)):
                return None
            if size >= _ENOUGH or batch == _MOST_BATCHES:
                break
            scouts = self._flown()
        starts, moves, times = map(torch.cat, zip(*found, strict=True))
        # A path's steady push is kept. Its swings are mostly of no use, and get their true size.
        steady = times[..., None] * (moves.sum(1) / times.sum(1, keepdim=True))[:, None]
        moves = steady.nan_to_num(0.0).lerp(moves, 1 / self._boldness)
        evenly = starts.new_zeros(size)
        return Controls.toward(starts, moves, times, evenly, self._sampler.generator, _START_MEMORY)
