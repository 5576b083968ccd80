"""The errors that the package raises on purpose."""

import math
import signal

_FEW, _LONGEST = 6, 100  # The most numbers and characters of a value that fit a message.
# The exit code by which a shell reports SIGTERM.
TERMINATED = 128 + signal.SIGTERM


class LightningFPError(Exception):
    """A failure whose message names its cause. The command line prints it without a traceback.

    >>> issubclass(lfp.InputError, lfp.LightningFPError)
    True
    """


class InputError(LightningFPError, ValueError):
    """A problem, setting, query or file that cannot be used.

    >>> lfp.Ball([0], radius=-1)
    Traceback (most recent call last):
    lightning_fp.errors.InputError: ...
    """


class TrainingError(LightningFPError, RuntimeError):
    """A training that diverged. It never leaves a solution behind.

    >>> reckless = {"steps": 20, "optimisation": {"learning_rate": 1e3, "warmup_steps": 0}}
    >>> lfp.solve(lfp.load_problem("ou_1d"), density=reckless)
    Traceback (most recent call last):
    lightning_fp.errors.TrainingError: ...
    """


class BoundFailure(LightningFPError):
    """A bound failed, and the command was to be strict about that."""


class BoundWarning(UserWarning):
    """A bound failed a check, or such a bound was asked for.

    >>> warnings.simplefilter("error", lfp.BoundWarning)  # Stop where a bound has failed.
    """


class CovarianceWarning(UserWarning):
    """A message's covariance was repaired, passed over, or is only a placeholder.

    >>> warnings.simplefilter("error", lfp.CovarianceWarning)  # Take covariances only as written.
    """


class ModelWarning(UserWarning):
    """A problem or a message that can be solved, but may not mean what its author thinks.

    >>> warnings.simplefilter("error", lfp.ModelWarning)  # Stop at a doubtful model.
    """


def cause_of(error: Exception) -> str:
    """One line. Our own messages need no type before them."""
    kind = "" if isinstance(error, LightningFPError) else f"{type(error).__name__}: "
    return kind + " ".join(str(error).split())[:400].rstrip(".")


def brief(value: object) -> str:
    """A refused value, for a message. An array is named by its shape, and never printed whole."""
    if isinstance(shape := getattr(value, "shape", None), tuple) and math.prod(shape) > _FEW:
        return f"an array of shape {tuple(shape)}"
    text = " ".join(repr(value).split())
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"
