"""The project's own warnings and errors."""

import functools
import sys
import warnings
from pathlib import Path


class FastGPWarning(UserWarning):
    """A result stands, but there is reason to doubt it."""


class DataWarning(FastGPWarning):
    """Samples were missing or set aside, or a record is not what its model assumes."""


class UndefinedMeanError(ValueError):
    """A user's mean function returned a number that is not finite."""


class NotFittedError(ValueError, AttributeError):
    """A model was used before ``fit``."""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return NotFittedError, self.args


def warn(message: str, category: type[FastGPWarning] = FastGPWarning) -> None:
    """Issue a `FastGPWarning` that points at the caller's own code."""
    package = str(Path(__file__).parent.parent)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def not_fitted(model: object) -> NotFittedError:
    """The error for an unfitted model. If scikit-learn is loaded, its class catches it too."""
    sklearn = sys.modules.get("sklearn.exceptions")
    error = _also(sklearn.NotFittedError) if sklearn else NotFittedError
    return error(f"This {type(model).__name__} is not fitted yet. Call fit first.")


@functools.cache
def _also(other: type) -> type[NotFittedError]:
    return type("NotFittedError", (NotFittedError, other), {})
