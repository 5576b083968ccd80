"""SOAP (Vyas and others, 2024): Adam in the eigenbases of each weight matrix's gradients.

pytorch-optimizer's, which the tests compare it with, takes three times as long on matrices this
small. The state has its layout, so checkpoints of formats 1 to 3 resume.
"""

import math
from collections.abc import Callable
from typing import Any

import torch

from lightning_fp.plain import PlainDict
from lightning_fp.tensors import Vectors

# For each side of a matrix, a square matrix, or an empty list if that side is too long.
Sides = list[Any]


def _turned(x: Vectors, bases: Sides, back: bool = False) -> Vectors:
    if x.ndim != 2:
        return x
    left, right = bases
    x = (left if back else left.T) @ x if len(left) else x
    return x @ (right.T if back else right) if len(right) else x


def _gather(gradient: Vectors, covariances: Sides, kept: float) -> None:
    for covariance, x in zip(covariances, (gradient, gradient.t()), strict=False):
        if len(covariance):
            covariance.addmm_(x, x.T, beta=kept, alpha=1 - kept)


def _refresh(state: PlainDict) -> None:
    """One power iteration. Adam's second moments follow their directions as the order changes."""
    for side, (covariance, basis) in enumerate(zip(state["GG"], state["Q"], strict=True)):
        if len(covariance):
            product = covariance @ basis
            order = (basis * product).sum(0).argsort(descending=True)
            state["exp_avg_sq"] = state["exp_avg_sq"].index_select(side, order)
            state["Q"][side] = torch.linalg.qr(product[:, order]).Q


class SOAP(torch.optim.Optimizer):
    """Its state is in float32, which halves the cost for weights in float64."""

    def __init__(
        self, groups: list[PlainDict], betas: tuple[float, float], longest_side: int
    ) -> None:
        settings = {"precondition_frequency": 40, "max_precondition_dim": longest_side}
        super().__init__(groups, {"betas": betas, "eps": 1e-8, "step": 0, **settings})

    def load_state_dict(self, state_dict: PlainDict) -> None:
        # torch casts all state to the weights' type.
        super().load_state_dict(state_dict)
        for state in self.state.values():
            for name in ("exp_avg", "exp_avg_sq"):
                state[name] = state[name].float()
            for name in ("GG", "Q"):
                state[name] = [side.float() if len(side) else side for side in state[name] or []]

    @staticmethod
    def _first_state(gradient: Vectors, group: PlainDict) -> PlainDict:
        sizes = gradient.shape if gradient.ndim == 2 else ()
        covariances: Sides = [
            gradient.new_zeros(size, size) if size <= group["max_precondition_dim"] else []
            for size in sizes
        ]
        _gather(gradient, covariances, group["betas"][1])
        bases: Sides = [
            torch.linalg.eigh(one.double()).eigenvectors.flip(1).float() if len(one) else []
            for one in covariances
        ]
        zeros = torch.zeros_like(gradient)
        return {"exp_avg": zeros, "exp_avg_sq": zeros.clone(), "GG": covariances, "Q": bases}

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            (first, second), done = group["betas"], group["step"]
            group["step"] += 1
            for weights in group["params"]:
                if weights.grad is None:
                    continue
                gradient, state = weights.grad.float(), self.state[weights]
                if not state:
                    state.update(self._first_state(gradient, group))
                    continue
                turned = _turned(gradient, state["Q"])
                state["exp_avg"].lerp_(gradient, 1 - first)
                sizes = state["exp_avg_sq"].mul_(second).addcmul_(turned, turned, value=1 - second)
                move = _turned(state["exp_avg"], state["Q"]) / sizes.sqrt().add_(group["eps"])
                rate = group["lr"] * math.sqrt(1 - second**done) / (1 - first**done)
                weights.add_(_turned(move, state["Q"], back=True).to(weights), alpha=-rate)
                _gather(gradient, state["GG"], second)
                if not done % group["precondition_frequency"]:
                    _refresh(state)
        return loss
