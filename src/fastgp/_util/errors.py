"""The project's own warnings and errors."""

import functools
import sys
import warnings
from pathlib import Path
from typing import Any


class FastGPWarning(UserWarning):
    """A result stands, but there is reason to doubt it.

    Examples
    --------
    >>> import warnings, fastgp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", fastgp.FastGPWarning)  # A doubt then raises.
    ...     gp = fastgp.GPRegressor(optimize=None).fit([[0], [1], [2]], [0, 1, 4])
    """


class DataWarning(FastGPWarning):
    """Samples were missing or set aside, or a record is not what its model assumes.

    Examples
    --------
    >>> import warnings, fastgp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", fastgp.DataWarning)  # Other doubts still show.
    ...     gp = fastgp.GPRegressor(optimize=None).fit([[0], [1], [2]], [0, 1, 4])
    """


class UndefinedMeanError(ValueError):
    """A user's mean function returned a number that is not finite."""


class NotFittedError(ValueError, AttributeError):
    """A model was used before ``fit``.

    Examples
    --------
    >>> import fastgp
    >>> try:
    ...     fastgp.GPRegressor().predict([[0.0]])
    ... except fastgp.NotFittedError as error:
    ...     print(error)
    This GPRegressor is not fitted yet. Call fit first.
    """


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
    error = _both(NotFittedError, sklearn.NotFittedError) if sklearn else NotFittedError
    return error(f"This {type(model).__name__} is not fitted yet. Call fit first.")


def warn_undefined(message: str) -> None:
    """Warn that a score has no value. If scikit-learn is loaded, its class catches it too."""
    sklearn = sys.modules.get("sklearn.exceptions")
    warn(
        message, _both(FastGPWarning, sklearn.UndefinedMetricWarning) if sklearn else FastGPWarning
    )


@functools.cache
def _both(ours: type, other: type) -> Any:
    """A subclass of both, whose instances pickle as ours."""
    members = {"__reduce__": lambda self: (ours, self.args)}
    return type(ours.__name__, (ours, other), members)
