"""A trained mixture's parameters at one time, in NumPy.

For a single time, torch spends ten times longer dispatching operations than computing them.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from lightning_fp.arrays import Array, MatrixArray, StackedArray, VectorArray
from lightning_fp.models.mixture_snapshot import MixtureSnapshot
from lightning_fp.models.networks import MLP
from lightning_fp.problems.densities import GaussianMixture
from lightning_fp.storage.description import class_path

if TYPE_CHECKING:
    from lightning_fp.models.mixture import MixtureDensity

# A subclass may give its parameters in another way.
_KINDS = "lightning_fp.MixtureDensity", "lightning_fp.AnchoredMixture"
_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "sin": np.sin,
    "tanh": np.tanh,
    "silu": lambda x: x * expit(x),
}


class FrozenMixture:
    """`MixtureDensity.mixture` for the default kind of model, from a copy of its weights."""

    @staticmethod
    def applies_to(density: "MixtureDensity") -> bool:
        network = density.network
        plain = density.factor == "precision" and not (density.weight_floor or density.exact_start)
        known = type(network) is MLP and network.activation in _ACTIVATIONS
        return class_path(type(density)) in _KINDS and plain and known

    def __init__(self, density: "MixtureDensity") -> None:
        assert isinstance(density.network, MLP)
        values = [value.detach().cpu().numpy().copy() for value in density.network.parameters()]
        *self._hidden, (self._last, bias) = zip(values[::2], values[1::2], strict=True)
        self._bias = bias + density.start.cpu().numpy()
        self._activation = _ACTIVATIONS[density.network.activation]
        self._clock = density.frame.clock
        self._n = density.dimension
        self._pieces = density.frame.pieces.flatten(2).numpy()
        anchors = getattr(density, "anchors", None)
        self._anchors = None if anchors is None else anchors.cpu().numpy()

    def snapshot(self, time: float) -> MixtureSnapshot:
        return MixtureSnapshot(self(time), time)

    def __call__(self, time: float) -> GaussianMixture:
        n = self._n
        tau = self._clock.tau_of(time)
        hidden = np.array([2 * tau - 1])
        for weight, bias in self._hidden:
            hidden = self._activation(weight.dot(hidden) + bias)
        rows = (self._last.dot(hidden) + self._bias).reshape(1 + n + n * (n + 1) // 2, -1)
        columns = _spline(self._pieces, tau).reshape(n, 1 + n)
        scale = columns[:, 1:]
        logits = rows[0]
        roots = scale.T[..., None].repeat(rows.shape[1], 2)
        if self._anchors is None:
            means = rows[1 : 1 + n].T.dot(scale.T)
        else:
            anchors = _spline(self._anchors, tau).reshape(rows.shape)
            _unwhiten(roots, anchors)
            means = anchors[1 : 1 + n].T.dot(scale.T) + (roots * rows[1 : 1 + n, None]).sum(0).T
            logits = logits + anchors[0]
        _unwhiten(roots, rows)
        weights = np.exp(logits - logits.max())
        weights /= weights.sum()
        return GaussianMixture.from_roots(weights, means + columns[:, 0], roots.T.copy())


def _spline(pieces: StackedArray, tau: float) -> VectorArray:
    """`splines.values_of` for one τ. In torch that alone would outlast the rest of a query."""
    piece = min(max(int(tau * len(pieces)), 0), len(pieces) - 1)
    return ((tau - piece / len(pieces)) ** np.arange(pieces.shape[1])).dot(pieces[piece])


def _unwhiten(roots: StackedArray, rows: MatrixArray) -> None:
    """S becomes S (1 + L)⁻¹ e⁻ᵈ, whose columns each follow from later ones."""
    n = len(roots)
    end = len(rows)
    for j in range(n - 1, 0, -1):
        roots[:j] -= rows[end - j : end, None] * roots[j]
        end -= j
    roots *= np.exp(-rows[1 + n : end, None])
