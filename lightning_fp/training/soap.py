"""SOAP with its preconditioners in float32, which halves their cost for weights in float64."""

from typing import Any

from pytorch_optimizer import SOAP
from torch import Tensor


def _in_float32(state: dict[str, Any]) -> dict[str, Any]:
    # Also after a checkpoint is loaded, which casts all state to the weights' type.
    for name in ("GG", "Q"):
        if state[name] is not None:
            state[name] = [side.float() if len(side) else side for side in state[name]]
    return state


class LightSOAP(SOAP):
    def project(self, grad: Tensor, state: Any, *args: Any, **options: Any) -> Tensor:
        if grad.ndim == 1:
            return grad
        return super().project(grad.float(), _in_float32(state), *args, **options).to(grad.dtype)

    def update_pre_conditioner(self, grad: Tensor, state: Any, *args: Any, **options: Any) -> None:
        if grad.ndim > 1:
            super().update_pre_conditioner(grad.float(), _in_float32(state), *args, **options)
