"""`lightning-fp propagate`."""

from argparse import Namespace

from lightning_fp.cli.run import carry_out, require_out
from lightning_fp.errors import InputError
from lightning_fp.messages.request import read_request


def _strengths(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.strip("[] ").split(",")]
    except ValueError:
        raise InputError(f"--noise must be one number or three, not {text!r}") from None


def main(options: Namespace) -> None:
    require_out(options)
    request = read_request(
        options.message,
        options.duration,
        options.object,
        options.forces and ",".join(options.forces),
        options.ballistic_coefficient,
        options.thrust,
        _strengths(options.noise),
        options.repair_covariance,
        options.step,
        options.oem_moments,
    )
    # Imported here, so that a flaw in the message is reported before Lightning loads.
    from lightning_fp.pipeline.propagate import problem_of

    carry_out(problem_of(request), options)
