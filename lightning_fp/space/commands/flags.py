"""Flags' values that several verbs share."""

from argparse import Namespace

from lightning_fp.errors import InputError
from lightning_fp.plain import PlainDict


def numbers(text: str | None, flag: str, example: str) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.strip("[] ").split(",")]
    except ValueError:
        raise InputError(f"--{flag} must be {example}, not {text!r}") from None


def dynamics(options: Namespace) -> PlainDict:
    """The arguments that `propagate` and `collision_probability` share."""
    return {
        "forces": options.forces and ",".join(options.forces),
        "noise": numbers(options.noise, "noise", "one number or three"),
        "degree": options.degree,
        "space_weather": options.space_weather,
        "density_error": options.density_error,
        "burns": options.burn,
        "burn_error": numbers(
            options.burn_error, "burn-error", "a share and degrees, such as 0.02,1"
        ),
    }
