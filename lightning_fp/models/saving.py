"""A model of the density as plain values and tensors, and back."""

from collections.abc import Callable
from dataclasses import astuple
from importlib import import_module
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lightning_fp.errors import InputError, cause_of
from lightning_fp.models.encoders import Encoder
from lightning_fp.models.networks import Network
from lightning_fp.numerics.randomness import normal, stream
from lightning_fp.plain import PlainDict
from lightning_fp.simulation.clock import Clock
from lightning_fp.simulation.frame import Frame
from lightning_fp.storage.description import describe, is_own, rebuild

if TYPE_CHECKING:
    from lightning_fp.models.density_model import DensityModel

# These have no public name by which a file could have them imported.
_UNNAMED_MODELS = "marched", "normalised", "given_density"
# Budgets: the times and the points at each at which a model's values are kept.
_PROBES = 5, 16
_SAME_VALUE = 1e-4  # In nats, and as a share. Other machines and devices round float32 otherwise.


@torch.no_grad()
def probe_values(model: "DensityModel") -> Tensor:
    """Its log density at fixed points, by which it is recognised."""
    tau = torch.linspace(0.1, 0.9, _PROBES[0], dtype=torch.float64)
    z = normal((*_PROBES, model.dimension), stream(0, "saved model"))
    if hasattr(model, "pilot_frame"):
        time = model.frame.clock.time(tau)
        z = model.frame.encode(time, model.pilot_frame.decode(time, z))
    device = next(model.parameters(), tau).device
    modes = {part: part.training for part in model.modules()}
    try:
        return model.eval()(tau.to(device, torch.float32), z.to(device, torch.float32)).cpu()
    finally:
        for part, training in modes.items():
            part.training = training


def has_values(model: "DensityModel", values: Tensor) -> bool:
    own = probe_values(model).double()
    return torch.allclose(own, values.double(), _SAME_VALUE, _SAME_VALUE, equal_nan=True)


def exported(model: "DensityModel") -> PlainDict:
    saved = {
        "description": describe(model),
        "clock": list(astuple(model.frame.clock)),
        "frame": model.frame.pieces,
        "weights": {name: value.cpu().clone() for name, value in model.state_dict().items()},
    }
    if hasattr(model, "pilot_frame"):
        frame = model.pilot_frame
        saved["whereabouts"] = [list(astuple(frame.clock)), frame.pieces, model.domain]
    if model.difference_step:
        saved["difference_step"] = model.difference_step
    if not is_own(type(model)):
        # A run may set these, and the constructor need not take them.
        saved["encoder"] = describe(model.encoder)
        saved["components"] = model.components
        saved["values"] = probe_values(model)
    return saved


def restored(saved: PlainDict, base: type, log_pdf: Callable | None) -> Any:
    for name in _UNNAMED_MODELS:
        import_module(f"lightning_fp.models.{name}")
    model = rebuild(saved["description"], base, Encoder, Network)
    model.frame = Frame(Clock(*saved["clock"]), saved["frame"].cpu())
    if whereabouts := saved.get("whereabouts"):
        clock, pieces, domain = whereabouts
        model.pilot_frame = Frame(Clock(*clock), pieces.cpu())
        model.domain = domain.cpu()
    if "encoder" in saved:
        model.encoder = rebuild(saved["encoder"], Encoder)
        model.components = saved["components"]
    model.difference_step = saved.get("difference_step")
    with torch.random.fork_rng(devices=[]):
        model.build()
    model.take_parts(saved, log_pdf)
    model.load_state_dict(saved["weights"])
    if "values" in saved and not has_values(model, saved["values"]):
        raise InputError(
            f"{type(model).__name__} gives other values than it did when it was saved. Undo any "
            "change to its code. All that its values depend on must be an argument of its "
            "constructor, a parameter or a buffer"
        )
    return model


def require_restorable(model: "DensityModel", base: type) -> None:
    """The error is learned for a copy, and a solution holds one, so a copy must be the same."""
    if is_own(type(model)):
        return
    saved = model.export()
    try:
        restored(saved, base, None)
    except Exception as error:
        raise InputError(
            f"{type(model).__name__} cannot be made again from its constructor's arguments and its "
            f"weights: {cause_of(error)}. Let the constructor take plain values, and create the "
            "networks in `build`"
        ) from error
