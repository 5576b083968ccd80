"""How a problem is trained where nobody says otherwise, by a stock `fit` and by a run alike.

Settings are plain values under the keys of a config file, such as "density.model". What they leave
out is as the constructor has it.
"""

from weakref import WeakKeyDictionary

from lightning_fp.inputs.durations import seconds_in
from lightning_fp.models.anchored import AnchoredMixture
from lightning_fp.models.density_model import DensityModel
from lightning_fp.models.encoders import FlowEncoder
from lightning_fp.plain import PlainDict
from lightning_fp.problems.problem import Problem
from lightning_fp.storage.description import describe, is_shipped
from lightning_fp.training.losses import RobustLoss
from lightning_fp.training.optimisation import Optimisation
from lightning_fp.training.sampler import AdaptivePool

USUAL_ACCURACY = 0.002
# An accuracy that was not asked for is trained for only for about as long as a run of 5,000 steps.
USUAL_STEPS = 4000
# The seconds for one that was asked for.
USUAL_TIME = 600.0
# The usual mixture holds K n² numbers for each point, which limits its dimensions.
_USUAL_COMPONENTS, MOST_MIXTURE_DIMENSIONS = 64, 16
# The share of the accuracy that a polynomial flow may cost.
_FLOW_SHARE = 0.05
# The nats that a Gaussian must lose for the flow to be chosen. Under that, a mixture in the moving
# frame soon meets the accuracy.
_LEAST_BEND = 0.25

# The settings of the case or file that a problem was loaded from.
SETTINGS_OF_FILES: WeakKeyDictionary[Problem, PlainDict] = WeakKeyDictionary()


def usual_encoder(accuracy: float) -> FlowEncoder:
    """It takes the flow's coordinates where the density bends, and else the moving frame."""
    return FlowEncoder(_FLOW_SHARE * accuracy, _LEAST_BEND)


def is_usual_model(model: DensityModel) -> bool:
    """Whether it is the one that stands for "choose one" in a fit to an accuracy."""
    return type(model) is AnchoredMixture and model.components == _USUAL_COMPONENTS


def parts_for_accuracy(own: PlainDict) -> PlainDict:
    """What a fit to an accuracy takes in place of the paper's parts, given a problem's `own`."""
    parts = {
        "density.model": AnchoredMixture(_USUAL_COMPONENTS),
        "density.loss": RobustLoss(delta=0.3),
        "density.optimisation": Optimisation("soap", 5e-3, warmup_steps=20),
        "error.optimisation": Optimisation("soap", 4e-3, warmup_steps=30, clip=100.0),
        "data.refresh_every": 400,
        "data.pool": AdaptivePool(candidates=8000),
        "tv_bound.paths": 4096,
    }
    # Where a problem has batches of its own size, its points are costly.
    kept = {key for key in own if key.startswith(("data.", "density.loss"))}
    # A user's class is never replaced.
    kept |= {key for key, part in describe(own).items() if not is_shipped(_class_of(part))}
    return describe({key: part for key, part in parts.items() if key not in kept})


def _class_of(part: object) -> PlainDict:
    return {"class_path": part["class_path"]} if isinstance(part, dict) and part else {}


def settings_for_steps(problem: Problem) -> PlainDict:
    """For a density that is trained for a number of steps."""
    of_file = SETTINGS_OF_FILES.get(problem)
    if of_file and not of_file.get("accuracy"):
        return of_file
    return describe(problem.extension.default_settings()) | {"accuracy": None}


def settings_for_accuracy(problem: Problem, accuracy: float | None = None) -> PlainDict:
    """For a density that is fitted to that accuracy, or else to the problem's usual one."""
    of_file = SETTINGS_OF_FILES.get(problem, {})
    if of_file.get("accuracy") and accuracy in (None, of_file["accuracy"]):
        return of_file
    own = describe(problem.extension.default_settings())
    settings = own | parts_for_accuracy(own)
    settings["accuracy"] = accuracy or own.get("accuracy") or USUAL_ACCURACY
    settings["error.steps"] = None
    if own.get("accuracy") or own.get("max_time"):
        settings["max_time"] = seconds_in(own.get("max_time") or USUAL_TIME, "max_time")
        settings["density.steps"] = None
    else:
        settings["density.steps"] = USUAL_STEPS
    # Without an encoder of the problem's own, the choice stays open.
    encoder = own.get("density.model", {}).get("init_args", {}).get("encoder")
    if "encoder" in (arguments := settings["density.model"]["init_args"]):
        arguments["encoder"] = encoder
    return settings


def usual_settings(problem: Problem) -> PlainDict:
    """Those of `lightning-fp run` without flags."""
    return SETTINGS_OF_FILES.get(problem) or settings_for_accuracy(problem)


def encoder_is_open(settings: PlainDict) -> bool:
    """Whether the fit may choose the encoder.

    Marginal bounds are of the state's own coordinates, which the flow would mix.
    """
    given = settings["density.model"].get("init_args", {}).get("encoder")
    return bool(settings.get("accuracy")) and not (given or settings.get("error_bound.marginals"))


def section(settings: PlainDict, name: str) -> PlainDict:
    """The arguments of one class."""
    pairs = ((key.partition("."), value) for key, value in settings.items() if value is not None)
    return {argument: value for (owner, _, argument), value in pairs if owner == name}
