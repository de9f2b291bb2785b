"""The checked arguments of a fit, and the sample that tuning sees of each output."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastgp._gp.mean import Mean, fit_mean
from fastgp._tuning.space import Noise
from fastgp._util.typing import Array, Indices
from fastgp._util.validation import as_training_set, check_choice, column_names
from fastgp.kernels._program import flatten
from fastgp.regression._arguments import as_weights, kernel_per_output, noise_per_output
from fastgp.regression._state import Mask, at_rows, usable


class Sample(NamedTuple):
    """Some rows of one output."""

    rows: Indices | slice
    X: Array
    residual: Array
    noise: Noise | None  # of each row, if it is fixed
    weights: Array | None
    level: float  # the size of the targets
    mean: Mean | None  # fitted to these rows; None where that of all outputs serves


class Problem:
    """What `fit` was given, read through the arguments that both regressors have."""

    def __init__(self, model: Any, X: Any, y: Any, sample_weight: Any) -> None:
        check_choice(model.missing, "missing", ("raise", "skip"))
        if not isinstance(model.robust, bool | np.bool_):
            raise ValueError(f"robust is {model.robust!r}, but must be True or False.")
        self.X, targets, self.flat = as_training_set(X, y, model.missing == "skip")
        self.targets, self.names = targets.T, column_names(X)
        n, n_outputs = targets.shape
        self.weights = as_weights(sample_weight, n)
        self.usable = usable(self.targets, self.weights)
        if not self.usable.any(axis=1).all():
            raise ValueError(_nothing_to_fit(y, self.targets, self.usable))
        self.kernels = kernel_per_output(model.kernel, n_outputs)
        self.learned_noise = model.noise_variance is None
        self.noises: Sequence[Noise | None] = [None] * n_outputs
        if not self.learned_noise:
            self.noises = noise_per_output(model.noise_variance, n, n_outputs)
        self.tunes_noise = self.learned_noise and model.optimize is not None
        is_alike = (
            not (self.learned_noise or model.optimize or model.robust) and model.missing == "raise"
        )
        self.n_factors = len(set(self.kernels)) if is_alike else n_outputs  # of an exact GP
        # The copies of a row may lie in different folds.
        self._merges_copies = self.tunes_noise and model.optimize != "kfold"
        self._choice = model.mean
        filled = targets if model.missing == "raise" else np.nan_to_num(targets)
        self._mean = fit_mean(model.mean, self.X, filled, self.weights)
        self._residuals = np.ascontiguousarray((targets - self._mean(self.X)).T)

    def is_given(self, output: int) -> bool:
        """Whether no hyperparameter of an output is left to the data."""
        kernel = self.kernels[output]
        slots, leaves = flatten(kernel, self.X.shape[1])[0].slots, kernel._leaves()
        is_open = any(getattr(leaves[slot.leaf], slot.name) is None for slot in slots)
        return not (is_open or self.learned_noise)

    def sample(self, output: int, used: Mask, for_tuning: bool = True) -> Sample:
        """The rows `used`, less the mean function that they give."""
        X, target, noise = self.X, self.targets[output], self.noises[output]
        rows: Indices | slice = slice(None) if used.all() else np.flatnonzero(used)
        weights = None if self.weights is None else self.weights[rows]
        if weights is not None and (weights == 1).all():
            weights = None
        if (
            for_tuning
            and self._merges_copies
            and (found := _merged(X[rows], target[rows], weights))
        ):
            rows, weights = np.flatnonzero(used)[found[0]], found[1]
        X, target, residual, mean = X[rows], target[rows], self._residuals[output, rows], None
        if isinstance(self._choice, str) and not isinstance(rows, slice):
            mean = fit_mean(self._choice, X, target[:, None], weights)
            residual = target - mean(X)[:, 0]
        if noise is not None:
            noise = at_rows(noise, rows) if weights is None else at_rows(noise, rows) / weights
        return Sample(rows, X, residual, noise, weights, float(abs(target).max()), mean)

    def residual(self, output: int, sample: Sample) -> Array:
        """All of an output's targets, less the mean function of a sample."""
        if sample.mean is None:
            return self._residuals[output]
        return self.targets[output] - sample.mean(self.X)[:, 0]

    def mean_and_residuals(self, samples: Sequence[Sample]) -> tuple[Mean, Array]:
        """One mean function that is each output's own, and the targets less it."""
        mean = self._mean
        if all(sample.mean is None for sample in samples):
            return mean, self._residuals
        offset, slope = mean.offset.copy(), mean.slope.copy()
        for output, sample in enumerate(samples):
            if sample.mean is not None:
                offset[output], slope[output] = (
                    sample.mean(mean.origin[None]).item(),
                    sample.mean.slope,
                )
        mean = dataclasses.replace(mean, offset=offset, slope=slope)
        return mean, np.ascontiguousarray(self.targets - mean(self.X).T)


def _merged(X: Array, y: Array, weights: Array | None) -> tuple[Indices, Array] | None:
    """The distinct rows in sorted order, each with the weight of its copies; None to keep all.

    If every repeated input repeats its target too, the likelihood grows without bound as the noise
    falls. Such rows are copies, as from resampling, and say nothing of the noise. A weight gives
    the same posterior. Sorting makes copies and whole weights tune alike, to the last digit.
    """
    if weights is None and not (_has_ties(y) and _has_ties(X[:, 0])):
        return None
    order = np.lexsort(X.T)
    is_repeat = (X[order[1:]] == X[order[:-1]]).all(axis=1)
    if np.diff(y[order])[is_repeat].any() or (weights is None and not is_repeat.any()):
        return None
    firsts = np.flatnonzero(np.append(True, ~is_repeat))
    return order[firsts], np.add.reduceat(
        np.ones(len(y)) if weights is None else weights[order], firsts
    )


def _has_ties(values: Array) -> bool:
    return not np.diff(np.sort(values)).all()


def _nothing_to_fit(y: Any, targets: Array, usable: Mask) -> str:
    output, names = int(np.argmin(usable.any(axis=1))), column_names(y)
    place = "y" if len(targets) == 1 else f"Column {names[output] if names else output!r} of y"
    if np.isnan(targets[output]).all():
        return f"{place} has no value at all. Leave it out, or pass some."
    return f"{place} has no row whose sample_weight is above zero. A fit needs at least one."
