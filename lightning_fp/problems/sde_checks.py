"""Finds mistakes in a user's SDE before any time is spent on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches

import torch
from torch import Tensor

from lightning_fp.errors import InputError, cause_of
from lightning_fp.problems.coefficients import noise_matrix
from lightning_fp.problems.flows import Field
from lightning_fp.problems.sde import SDE
from lightning_fp.tensors import (
    Matrices,
    Matrix,
    Particles,
    Scalar,
    SliceStates,
    SliceValues,
    States,
    Values,
    Vector,
    Vectors,
)

# Two batch axes whose sizes are not the state's, so that a mixed-up axis shows.
_PROBE_SHAPE, _OTHER_PROBE_SHAPE = (17, 19), (13, 23)
_NOISE_NAMES = {"g", "noise", "sigma", "volatility", "dispersion", "g_prod", "f_and_g"}
_NOISE_REMEDY = (
    '. For independent noise on each coordinate, set noise_type = "diagonal" in the class. For '
    "one noise that all share, return g[..., None]"
)
_USE_TORCH = (
    "Write it with torch's functions, such as torch.sin(x) for np.sin(x) and "
    "torch.stack([...], -1) for np.array([...])"
)
_STAY_POSITIVE = "If a coordinate must stay above 0, name it in Problem(..., positive=[...])"
_USE_WHERE = ". Write torch.where(condition, a, b) in place of if"
_STAY_ON_THE_CPU = (
    "An SDE is evaluated on the CPU, whichever device trains. Keep its tensors in attributes of "
    "the SDE, which are copied there, and make new ones with device=x.device"
)
_REMEDIES = {
    **dict.fromkeys(["float", "int"], "Write torch.full_like(x, value)"),
    **dict.fromkeys(["list", "tuple"], "Join the coordinates with torch.stack([...], -1)"),
    "NoneType": "It lacks a return",
}


class NotFinite(InputError):
    """The SDE or its paths became NaN or infinite. What to do about it depends on the problem."""


@contextmanager
def advising(positive: list[int] | None) -> Iterator[None]:
    """Suggests `positive` for a value that is not finite, unless the problem has that already."""
    try:
        yield
    except NotFinite as error:
        # A restated problem has no `positive`, and may have added the advice.
        cause = str(error).replace(f". {_STAY_POSITIVE}", "")
        raise NotFinite(cause if positive else f"{cause}. {_STAY_POSITIVE}") from None


def place(x: Vector, t: Scalar) -> str:
    return f"x = [{', '.join(f'{value:.6g}' for value in x.tolist())}], t = {float(t):.6g}"


def require_finite(values: Vectors, name: str, x: SliceStates, t: SliceValues) -> None:
    if torch.isfinite(values.sum()):
        return
    bad = ~torch.isfinite(values).reshape(t.numel(), -1).all(1)
    first = int(bad.int().argmax())
    where = place(x.reshape(t.numel(), -1)[first], t.flatten()[first])
    raise NotFinite(f"{name} is NaN or infinite at {where}")


def probe_points(states: Particles, start: float) -> tuple[Matrices, Matrix]:
    shape = _OTHER_PROBE_SHAPE if states.shape[-1] in _PROBE_SHAPE else _PROBE_SHAPE
    x = states[: shape[0] * shape[1]].reshape(*shape, -1)
    return x, x.new_full(shape, start)


def check_sde(sde: SDE, x: SliceStates, t: SliceValues) -> None:
    n = x.shape[-1]

    noise = called(sde.diffusion, "diffusion", x, t)
    if noise.shape[:-1] not in (x.shape, (n,), (1, 1, n)):
        remedy = _NOISE_REMEDY if noise.shape in (x.shape, (n,), ()) else ""
        raise InputError(
            f"diffusion must return shape (..., {n}, m) or ({n}, m), with one axis more than x, "
            f"not {tuple(noise.shape)} for x of shape {tuple(x.shape)}{remedy}"
        )
    drift = called(sde.drift, "drift", x, t)
    if drift.shape != x.shape:
        raise InputError(
            f"drift must return the shape of x, {tuple(x.shape)}, not {tuple(drift.shape)}. Join "
            "coordinates with torch.stack([...], -1), and write t[..., None] beside a whole state"
        )
    require_finite(drift, "drift", x, t)
    require_finite(noise_matrix(sde, x, t), "diffusion", x, t)
    for name in ("drift", "diffusion"):
        require_own_result(getattr(sde, name), name, x, t)


def require_own_result(field: Field, name: str, x: SliceStates, t: SliceValues) -> None:
    """A step holds several results at once, so no call may write into an earlier one."""
    kept = (first := called(field, name, x, t)).clone()
    field(x.flip(0), t)
    if not torch.allclose(first, kept, 0.0, 0.0, equal_nan=True):
        raise InputError(f"{name} overwrites the tensor that it returned before: return a clone")


def called(field: Field, name: str, x: States, t: Values) -> Vectors:
    probe, time = x.clone(), t.clone()
    try:
        value = field(probe, time)
    except InputError:
        raise
    except Exception as error:
        if "numpy" in str(error).lower() or "python scalars" in str(error).lower():
            # Torch's own advice is to detach, which loses the slope.
            raise InputError(f"{name} leaves torch for NumPy or math. {_USE_TORCH}") from error
        remedy = _USE_WHERE if "Boolean value of Tensor" in str(error) else ""
        if "device" in str(error).lower():
            remedy = f". {_STAY_ON_THE_CPU}"
        raise InputError(
            f"{name} failed on float64 x of shape {tuple(x.shape)} and t of shape "
            f"{tuple(t.shape)}: {cause_of(error)}{remedy}"
        ) from error
    if not isinstance(value, Tensor):
        remedy = _REMEDIES.get(type(value).__name__, _USE_TORCH)
        raise InputError(f"{name} must return a torch tensor, not {type(value).__name__}. {remedy}")
    if not value.is_cpu:
        raise InputError(f"{name} returns a tensor on {value.device}. {_STAY_ON_THE_CPU}")
    for label, now, before in (("x", probe, x), ("t", time, t)):
        if not torch.equal(now, before):
            raise InputError(f"{name} must not change {label} in place: start from {label}.clone()")
    return value


def unused_noise(sde: SDE) -> str | None:
    """A caution, if the SDE has no `diffusion` but has what looks like one under another name."""
    if type(sde).diffusion is not SDE.diffusion or "diffusion" in vars(sde):
        return None
    for name in dir(sde):
        alike = name.lower() in _NOISE_NAMES or get_close_matches(
            name.lower(), ["diffusion"], 1, 0.8
        )
        if alike and name != "diffusion":
            value = getattr(sde, name, None)
            if callable(value) or getattr(value, "ndim", 0) == 2:
                return (
                    f"{type(sde).__name__} has `{name}` but no `diffusion`, so it is solved "
                    "without noise. If that is its noise, return it from diffusion(self, x, t)."
                )
    return None
