"""The errors that the package raises on purpose."""


class LightningFPError(Exception):
    """A failure whose message names its cause. The command line prints it without a traceback."""


class InputError(LightningFPError, ValueError):
    """A problem, setting, query or file that cannot be used."""


class TrainingError(LightningFPError, RuntimeError):
    """A training that diverged. It never leaves a solution behind."""


class BoundWarning(UserWarning):
    """A bound that did not pass its audit was asked for."""


class CovarianceWarning(UserWarning):
    """A message's covariance was not positive definite, and has been repaired."""
