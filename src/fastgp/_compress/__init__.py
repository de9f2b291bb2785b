"""A cheaper model that stays within a measured tolerance."""

from __future__ import annotations

import copy
import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from fastgp._compress.dynamics import DynamicsTrial
from fastgp._compress.regression import RegressionTrial
from fastgp._compress.search import cheapest, is_affine
from fastgp._core._blas_threads import one_blas_thread
from fastgp._gp.compressed import DOUBLE, refuse_compressed
from fastgp._util.errors import warn
from fastgp._util.validation import as_number
from fastgp.dynamics._models.verbs import DynamicalModel
from fastgp.regression._base import Regressor
from fastgp.regression._compressed import CompressedFit

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Model = TypeVar("Model", bound=Regressor | DynamicalModel)


def compress(
    model: Model,
    tolerance: float = 0.1,
    at: ArrayLike | tuple[ArrayLike | None, ArrayLike] | None = None,
) -> Model:
    """Find a faster and smaller model whose predictions stay within a tolerance.

    It has fewer centres, and computes in float32 where that is measured to hold. If nothing
    cheaper holds, it is a copy as fast as the original, and a `FastGPWarning` says so.

    Parameters
    ----------
    model : GPRegressor, SparseGPRegressor, GPNOE or GPSSM
        Fitted, and not compressed. It stays as it is.
    tolerance : float
        Bounds two RMS figures for each output: the change of the mean over the predictive standard
        deviation with noise, and the relative change of that deviation. For a dynamical model
        they are those of free runs, and the deviation holds for the methods "linear" and "sample".
    at : array_like or tuple, optional
        Where the tolerance must hold; by default, in the region of the training data. For a
        regressor, points of shape (m, d) that fill a region. For a dynamical model, typical inputs
        u as in ``simulate``, or a record ``(u, y)`` whose first outputs set the state.

    Returns
    -------
    model of the same class
        Its ``compression_`` reports what was measured. It predicts, simulates, draws, saves and
        exports as the original does, but refuses what needs the exact posterior, such as ``add``.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-3, 3, (300, 1))
    >>> gp = fastgp.GPRegressor().fit(X, np.sin(X[:, 0]) + rng.normal(0, 0.1, 300))
    >>> small = fastgp.compress(gp, tolerance=0.1)
    >>> small.compression_.n_centers < 20
    True
    >>> bool(abs(small.predict([[1.0]]) - gp.predict([[1.0]])) < 0.03)
    True
    """
    if not isinstance(model, Regressor | DynamicalModel):
        raise TypeError(
            f"model is a {type(model).__name__}, but must be a fitted GPRegressor, "
            "SparseGPRegressor, GPNOE or GPSSM."
        )
    tolerance, original = as_number(tolerance, "tolerance"), model._fitted.posterior
    refuse_compressed(original, "compress")
    with one_blas_thread:
        small = _compressed_copy(model, tolerance, at)
    found = small._fitted.posterior
    if found.expansions == original.expansions and small.compression_.dtype == DOUBLE:
        cure = "Raise the tolerance, or pass at= for a smaller region."
        if all(map(is_affine, original.expansions)):
            cure = "Its kernel is linear, and already costs the least."
        warn(
            f"This model cannot be compressed at a tolerance of {tolerance:g}, so the copy is as "
            f"fast as the original. {cure}"
        )
    return small


def _compressed_copy(model: Model, tolerance: float, at: Any) -> Any:
    small, rng = copy.copy(model), np.random.default_rng(0)
    if isinstance(small, Regressor):
        fit: Any = small._fitted
        rows = fit.X if at is None else small._as_points(at, "at")
        if not len(rows):
            raise ValueError("at has no rows. Pass points that fill a region, or leave it out.")
        found = cheapest(RegressionTrial(fit, rows, len(fit.X), rng), tolerance, rng)
        kept = {field.name: getattr(fit, field.name) for field in dataclasses.fields(CompressedFit)}
        kept["posterior"] = found
        small._fit = CompressedFit(**kept)
    else:
        found = cheapest(DynamicsTrial(small, at, rng), tolerance, rng)
        small._system = dataclasses.replace(small._fitted, posterior=found)
    return small
