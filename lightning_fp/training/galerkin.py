"""The optimiser of a `LogDensity`: one least-squares problem, and one step in time, per window.

The residual ρ is linear in the rate of the coefficients. Conjugate gradients find the rate that
makes it least on the particles, and the Adams–Bashforth rule of order 3 then moves the coefficients
on. The coordinates' terms are orthogonal under p̂, so their own Gram matrices precondition it well.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_fp.models.autoregression import Autoregression, Evaluation, Weights
from lightning_fp.models.log_density import LogDensity
from lightning_fp.models.ordered_axes import Motion
from lightning_fp.plain import PlainDict
from lightning_fp.tensors import Matrices, Matrix, Scalar, Vector
from lightning_fp.training.windows import Window

# The mean of a tensor over the ranks.
Mean = Callable[[Tensor], Tensor]

# For one, two and three known rates, with the latest first.
_ADAMS_BASHFORTH = (1.0,), (3 / 2, -1 / 2), (23 / 12, -16 / 12, 5 / 12)
# Each iteration about halves the error. A window starts from the line through the last two rates.
_ITERATIONS, _ITERATIONS_FROM_NOTHING = 3, 12
# Budgets: the windows between two renewals of the Gram matrices, and their points for each term.
_RENEWED_EVERY, _GRAM_POINTS_PER_TERM = 8, 24
_RIDGE = 1e-4  # Of the diagonal: enough for the Cholesky factor of sums in float32.
# In medians of |ρ|: where the loss turns from square to linear.
_ROBUST_FROM = 4.5
# A point's weight halves at this squared distance, plus what the largest of n adds to a usual one.
# Without that, a few far points would rule the terms of a high degree, and the march would blow up.
_REMOTE = 20.0
_START_ROUNDS = 5  # Gauss–Newton steps toward a start that is no Gaussian.


class LeastSquares:
    """The change of the coefficients that best cancels a misfit at one branch's particles."""

    def __init__(self, terms: Autoregression, found: Sequence[Evaluation], misfit: Vector) -> None:
        self._terms = terms
        self._parts = [part for one in found for part in one.sensitivities]
        self._sizes = [len(part.remoteness) for part in self._parts]
        remoteness = torch.cat([part.remoteness for part in self._parts])
        usable = misfit.isfinite() & remoteness.isfinite()
        self.misfit = misfit.where(usable, 0.0)
        # A sort, since a device would report a median's place to the host.
        scale = _ROBUST_FROM * self.misfit.abs().sort().values[len(misfit) // 2] + 1e-12
        far = (remoteness / (_REMOTE + 2 * math.log(terms.dimension))) ** 4
        weights = (1 + (self.misfit / scale).square()).rsqrt() / (1 + far) / len(misfit)
        self._weights = weights.where(usable & (far < 1e3), 0.0)
        for part, kept in zip(self._parts, (self._weights > 0).split(self._sizes), strict=True):
            part.in_heads.masked_fill_(~kept, 0.0)
            part.in_linear.masked_fill_(~kept, 0.0)

    @property
    def size(self) -> Scalar:
        """The weighted mean of the misfit's size."""
        return self._weights @ self.misfit.abs()

    def effect(self, change: Matrix) -> Vector:
        """Of a change of the coefficients on log p̂, or of their rate on ρ."""
        heads, linear = self._terms.unpacked(change)
        effects = [
            ((heads @ part.monomials) * part.in_heads).sum((0, 1))
            + ((linear @ part.z) * part.in_linear).sum(0)
            for part in self._parts
        ]
        return torch.cat(effects)

    def gradient(self, misfit: Vector) -> Matrix:
        """Of half the weighted sum of its squares."""
        pairs = [*zip(self._parts, (self._weights * misfit).split(self._sizes), strict=True)]
        heads: Any = sum((part.in_heads * one) @ part.monomials.mT for part, one in pairs)
        linear: Any = sum((part.in_linear * one) @ part.z.T for part, one in pairs)
        return self._terms.packed(Weights(heads, linear))

    def grams(self) -> Matrices:
        """Each coordinate's Gram matrix (n, width, width), from as many points as it needs."""
        terms, roots = self._terms, self._weights.sqrt().split(self._sizes)
        grams = self.misfit.new_zeros(terms.dimension, terms.width, terms.width)
        for i in range(terms.dimension):
            columns = terms.columns(i)
            taken = min(math.ceil(_GRAM_POINTS_PER_TERM * terms.width / self._sizes[0]), len(roots))
            pairs = zip(self._parts[:taken], roots, strict=False)
            rows = torch.cat([terms.gradients(part, i) * root for part, root in pairs], 1)
            grams[i, columns[:, None], columns] = rows @ rows.T * (len(self.misfit) / rows.shape[1])
        return grams

    def solve(self, gradient: Matrix, inverses: Matrices, iterations: int, mean: Mean) -> Matrix:
        """Preconditioned conjugate gradients, from the `gradient` of `misfit` over all ranks."""
        change = direction = torch.zeros_like(gradient)
        before = gradient.new_ones(())
        for left in reversed(range(iterations)):
            scaled = (inverses @ gradient[..., None])[..., 0]
            now = (gradient * scaled).sum()
            direction = direction * (now / before.clamp_min(1e-30)) - scaled
            effect = self.effect(direction)
            curvature = (self._weights @ effect.square())[None]
            pushed = self.gradient(effect) if left else torch.zeros_like(gradient)
            # In one message, since the ranks wait for each other at each.
            curvature, pushed = mean(torch.cat([curvature, pushed.flatten()])).tensor_split([1])
            length = now / curvature.clamp_min(1e-30)
            change = change + length * direction
            gradient = gradient + length * pushed.view_as(gradient)
            before = now
        return change


def mean_over_ranks(tensor: Tensor) -> Tensor:
    """Lightning's own `reduce` adds a barrier, which doubles the messages."""
    torch.distributed.all_reduce(tensor := tensor.contiguous())
    return tensor / torch.distributed.get_world_size()


def _inverses(grams: Matrices) -> Matrices:
    grams = grams.double()
    diagonal = grams.diagonal(0, -2, -1)
    factor = torch.linalg.cholesky_ex(grams + (_RIDGE * diagonal + 1e-6).diag_embed()).L
    identity = torch.eye(grams.shape[-1], device=grams.device).to(grams)
    root = torch.linalg.solve_triangular(factor, identity, upper=False).float()
    return root.mT @ root


class GalerkinMarch(torch.optim.Optimizer):
    """Its state holds the coefficients at the edges of the windows so far.

    After the last window it gives them to the model.
    """

    def __init__(self, model: LogDensity, mean: Mean = lambda tensor: tensor) -> None:
        super().__init__([model.rate], {"window": 0, "lr": 1 / max(model.windows, 1)})
        self._model = model
        self._mean = mean
        self._problems: list[LeastSquares] = []
        self._inverses: Matrices | None = None
        marks = (0.0, *model.clock.marks)
        # The rates jump with the SDE, so the rule starts anew in these windows.
        self._restarts = [round(mark * model.windows) for mark in marks]

    @property
    def window(self) -> int:
        return self.param_groups[0]["window"]

    @property
    def _own(self) -> PlainDict:
        own, rate = self.state[self._model.rate], self._model.rate
        if not own:
            own["edges"] = rate.new_zeros(self._model.windows + 1, *rate.shape)
            own["edges"][0] = self._model.pieces[0, 0]
            own["rates"] = rate.new_zeros(len(_ADAMS_BASHFORTH), *rate.shape)
            own["sizes"] = rate.new_zeros(self._model.windows)
        return own

    @property
    def sizes(self) -> list[float]:
        """The mean |ρ| in each window so far, before its rate was corrected."""
        return self._own["sizes"][: self.window].tolist()

    @property
    def _known_rates(self) -> int:
        """Those since the last restart, before this window's."""
        return self.window - max(one for one in self._restarts if one <= self.window)

    def _evaluated(self, k: int, rate: Matrix, motions: list[Motion]) -> list[Evaluation]:
        coefficients = self._own["edges"][self.window, k]
        return [self._model.terms.evaluate(coefficients, rate, one, keep=True) for one in motions]

    def _fit_start(self, k: int, motions: list[Motion], wanted: Vector) -> None:
        for _ in range(_START_ROUNDS):
            found = self._evaluated(k, self._model.rate[k], motions)
            misfit = torch.cat([one.log_density for one in found]) - wanted
            problem = LeastSquares(self._model.terms, found, misfit)
            gradient = self._mean(problem.gradient(problem.misfit))
            inverses = _inverses(self._mean(problem.grams()))
            self._own["edges"][0, k] += problem.solve(gradient, inverses, _ITERATIONS, self._mean)

    def loss(self, batch: Window) -> Scalar:
        """The mean |ρ| at the extrapolated rate, with the gradient of its weighted squares."""
        assert batch.number == self.window
        model, rates, known = self._model, self._own["rates"], self._known_rates
        with torch.no_grad():
            for k, wanted in enumerate(batch.starts or []):
                self._fit_start(k, batch.motions[k], wanted)
            model.rate.copy_(2 * rates[0] - rates[1] if known > 1 else known * rates[0])
            self._problems = []
            for k, motions in enumerate(batch.motions):
                found = self._evaluated(k, model.rate[k], motions)
                residual = torch.cat([one.residual for one in found])
                self._problems.append(LeastSquares(model.terms, found, residual))
            gradient = torch.stack([one.gradient(one.misfit) for one in self._problems])
            sizes = torch.stack([one.size for one in self._problems])
            size = sizes @ model.log_weights.exp().float()
            self._own["sizes"][self.window] = size
        return size + ((model.rate - model.rate.detach()) * gradient).sum()

    def _preconditioners(self) -> Matrices:
        own = self._own
        if not self._known_rates % _RENEWED_EVERY:
            grams = self._mean(torch.stack([one.grams() for one in self._problems]))
            # Half of the earlier ones are kept, which halves their noise.
            own["grams"] = own["grams"].lerp(grams, 0.5) if self.window else grams
            self._inverses = None
        if self._inverses is None:
            self._inverses = _inverses(own["grams"])
        return self._inverses

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        with torch.enable_grad():
            loss = closure() if closure else None
        model, own, known = self._model, self._own, self._known_rates
        assert model.rate.grad is not None
        iterations = _ITERATIONS if known > 1 else _ITERATIONS_FROM_NOTHING
        each = zip(self._problems, model.rate.grad, self._preconditioners(), strict=True)
        changes = [
            problem.solve(gradient, inverses, iterations, self._mean)
            for problem, gradient, inverses in each
        ]
        self._problems = []
        newest = model.rate + torch.stack(changes)
        rates = own["rates"] = torch.cat([newest[None], own["rates"][:-1]])
        edges, length = own["edges"], 1 / model.windows
        if known == 1:
            # The last step was Euler's, and this makes it Heun's.
            edges[self.window] += length / 2 * (rates[0] - rates[1])
        factors = _ADAMS_BASHFORTH[min(known, len(_ADAMS_BASHFORTH) - 1)]
        move = sum(factor * rate for factor, rate in zip(factors, rates, strict=False))
        edges[self.window + 1] = edges[self.window] + length * move
        self.param_groups[0]["window"] += 1
        if self.window == model.windows:
            model.take_march(edges)
        return loss
