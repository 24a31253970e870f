"""The failures and warnings that users see."""

import warnings


class DgsError(Exception):
    """A failure whose message is meant for the user."""


class InputError(DgsError, ValueError):
    """Bad input or usage. The message names the place, the cause and the way out."""


class RunError(DgsError, RuntimeError):
    """A run that failed although its input was sound."""


class ConvergenceError(RunError):
    """The eigensolver did not reach the tolerance."""


class DgsWarning(UserWarning):
    """A result that stands, with a caveat."""


def warn(message: str) -> None:
    """Call this on the driver: a warning raised on a worker reaches nobody."""
    warnings.warn(message, DgsWarning, stacklevel=2)
