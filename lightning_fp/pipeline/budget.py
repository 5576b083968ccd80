"""Whether a run trains for given steps or to an accuracy, by the settings that it was given."""

import math

from jsonargparse import Namespace

from lightning_fp.errors import InputError
from lightning_fp.inputs.durations import seconds_in
from lightning_fp.models.error_models import DirectError
from lightning_fp.plain import PlainDict
from lightning_fp.storage.description import describe
from lightning_fp.training.defaults import (
    USUAL_ACCURACY,
    USUAL_STEPS,
    USUAL_TIME,
    parts_for_accuracy,
)

STEPS = ("density.steps", "error.steps")
_EACH_STAGE = 0.45  # Of `max_time`, for each of the two networks. The last tenth is for the bounds.


def _filled(value: object) -> object:
    """Parsing drops a part's arguments where it has none. An encoder suits any model."""
    if not isinstance(value, dict):
        return value
    kept = (pair for pair in value.items() if pair[1] != {} and pair[0] != "encoder")
    return {key: _filled(item) for key, item in kept}


def is_a(part: object, name: str) -> bool:
    """A setting may be an object or its description."""
    return bool(part) and str(describe(part).get("class_path")).endswith(f".{name}")


def settle_budget(
    values: Namespace, of_file: PlainDict, defaults: Namespace, steps: dict[str, int]
) -> PlainDict:
    """The settings that follow from what was given.

    `of_file` holds the case's own budget, and `steps` the defaults of a run without a target.
    """
    now = {key: values[key] for key in ("accuracy", "max_time", *STEPS)}
    only_time = now["max_time"] is not None and now["accuracy"] is None
    if only_time or now["accuracy"] != of_file["accuracy"]:
        # A target that comes after a file replaces the file's steps.
        now |= {key: None for key in STEPS if now[key] == of_file[key]}
    trainer = values.trainer
    limited = trainer.max_steps > 0 or (trainer.max_epochs or 0) > 0 or trainer.max_time
    if now["accuracy"] is None and now["max_time"] is None:
        if now["density.steps"] is not None or limited:
            return {key: steps[key] for key in STEPS if now[key] is None}
        now |= {"accuracy": USUAL_ACCURACY, "density.steps": USUAL_STEPS}
    elif now["max_time"] is None and now["density.steps"] is None:
        now["max_time"] = USUAL_TIME
    now["accuracy"] = USUAL_ACCURACY if now["accuracy"] is None else now["accuracy"]
    if now["max_time"] is not None:
        now["max_time"] = seconds_in(now["max_time"], "max_time")
    parts = {}
    for key, part in parts_for_accuracy(steps).items():
        if _filled(describe(values[key])) == _filled(describe(defaults[key])):
            parts[key] = part
    if model := parts.get("density.model"):
        model["init_args"]["encoder"] = describe(values.density.model)["init_args"]["encoder"]
    return now | parts


def _as_duration(seconds: float) -> str:
    """DD:HH:MM:SS, the only text that Lightning's timer takes."""
    whole = math.ceil(seconds)
    # Seconds that fit two digits stay seconds: a saved run resumes only with the same text.
    minutes, rest = divmod(whole, 60) if whole > 99 else (0, whole)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    return f"{days:02}:{hours:02}:{minutes:02}:{rest:02}"


def fixed_budget(values: Namespace, steps: dict[str, int], is_plain: bool) -> PlainDict:
    """For a recipe or a plain network, which add no components. A time only cuts the steps."""
    if values.accuracy is not None:
        raise InputError(
            "a recipe or a plain network trains for steps, and to no accuracy: give density.steps "
            "or max_time"
        )
    settled: PlainDict = {key: steps[key] for key in STEPS if values[key] is None}
    if values.max_time is not None:
        seconds = _EACH_STAGE * seconds_in(values.max_time, "max_time")
        settled |= {"max_time": None, "trainer.max_time": _as_duration(seconds)}
    if is_plain and is_a(values.error.model, "RelativeError"):
        settled["error.model"] = describe(DirectError())
    return settled
