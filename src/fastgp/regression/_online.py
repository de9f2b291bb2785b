"""Adds training points and removes them; in an exact GP by updating its factors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastgp._core._triangular import Triangular
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._tuning.space import Noise
from fastgp._util.typing import Array
from fastgp._util.validation import as_floats, as_points, as_query, frozen
from fastgp.kernels._program import bind
from fastgp.regression._arguments import noise_per_output
from fastgp.regression._base import Fit
from fastgp.regression._conditioning import ExactFit, condition


class Points(NamedTuple):
    """New training data."""

    X: Array  # (m, d)
    targets: Array  # (outputs, m)
    noise: Sequence[Noise]  # for each output


class Shrinking(NamedTuple):
    """A fit that is still to lose one row. The removal waits for the model's next use, so that a
    point which is added meanwhile shares its pass over the factors."""

    fit: ExactFit
    row: int


def read_points(fit: Fit, X: Any, y: Any, noise_variance: Any, owner: str) -> Points | None:
    """The arguments of ``add``, or None if they hold no point."""
    posterior = fit.posterior
    if np.ndim(X) < 2 and np.size(X) == posterior.d:
        X = as_query(X, posterior.d, posterior.feature_names)[None]
    inputs = as_points(X, "X", posterior.d, posterior.feature_names, owner)
    targets = as_floats(y, "y")
    shape = m, n_outputs = len(inputs), posterior.n_outputs
    if targets.shape != shape and (
        targets.ndim > 1 or min(shape) > 1 or targets.size != m * n_outputs
    ):
        raise ValueError(f"y has shape {targets.shape}, but these points need {shape}.")
    if m == 0:
        return None
    if noise_variance is None and np.ndim(fit.noise[0]):
        raise ValueError("This model has a noise for each point. Pass noise_variance to add.")
    noises = fit.noise if noise_variance is None else noise_per_output(noise_variance, *shape)
    return Points(inputs, targets.reshape(shape).T, noises)


def read_rows(indices: Any, n: int) -> list[int]:
    """The argument of ``remove``, as sorted and distinct rows among n."""
    rows = np.ravel(indices)
    if rows.dtype == bool and np.shape(indices) == (n,):
        rows = np.flatnonzero(rows)
    if rows.size and rows.dtype.kind not in "iu":
        raise ValueError(f"indices is {indices!r}. Pass whole numbers, or a mask of length {n}.")
    if not all(-n <= row < n for row in rows.tolist()):
        raise IndexError(f"indices is {indices!r}, but the model holds {n} points.")
    removed = sorted({row % n for row in rows.tolist()})
    if len(removed) == n:
        raise ValueError("That would remove every point. Add the new points first.")
    return removed


def no_points(fit: Fit) -> Points:
    """Nothing to add."""
    d, n_outputs = fit.posterior.d, fit.posterior.n_outputs
    return Points(np.empty((0, d)), np.empty((n_outputs, 0)), [0.0] * n_outputs)


def changed_data(
    fit: Any, removed: Sequence[int], new: Points
) -> tuple[Array, Array, Array, tuple[Noise, ...]]:
    """The inputs, targets, residuals and noise of an exact or sparse fit, after the change."""
    old = fit.posterior
    kept = np.ones(len(fit.X), dtype=bool)
    kept[list(removed)] = False
    X = np.concatenate([fit.X.compress(kept, 0), new.X])
    targets = np.concatenate([fit.targets.compress(kept, 1), new.targets], 1)
    residuals = np.concatenate(
        [fit.residuals.compress(kept, 1), new.targets - old.mean(new.X).T], 1
    )
    return X, targets, residuals, _joined_noise(fit.noise, kept, new)


def updated(fit: ExactFit, removed: Sequence[int], new: Points | None = None) -> ExactFit:
    """The fit without the rows `removed`, which are sorted and distinct, and with `new` ones."""
    old, n, new = fit.posterior, len(fit.X), new or no_points(fit)
    X, targets, residuals, noise = changed_data(fit, removed, new)

    expansions, jitter = [], fit.jitter
    is_cheaper = len(removed) <= 8 + n // 128 and len(new.X) <= 16 + n // 32
    for expansion in old.expansions if is_cheaper else ():
        outputs, first = list(expansion.outputs), expansion.outputs[0]
        if not all(np.array_equal(noise[o], noise[first]) for o in outputs[1:]):
            break
        rows = bind(expansion.kernel, X).cross(new.X)
        rows.reshape(-1)[n - len(removed) :: len(X) + 1] += new.noise[first] + jitter[first]
        found = _update(expansion.factor, removed, rows, residuals[outputs])
        if found is not None:
            expansions.append(Expansion(expansion.kernel, X, found[1], expansion.outputs, found[0]))
    if len(expansions) < len(old.expansions):
        kernels = [old.expansion_of(output).kernel for output in range(old.n_outputs)]
        expansions[:], jitter = condition(kernels, noise, X, residuals)
    posterior = Posterior(old.mean, tuple(expansions), old.flat, old.feature_names)
    return ExactFit(posterior, noise, jitter, fit.tuning, targets, residuals, fit.learned_noise)


def _joined_noise(noise: tuple[Noise, ...], kept: np.ndarray, new: Points) -> tuple[Noise, ...]:
    """Each output's noise. Once a new point's differs, all outputs have one for each point."""
    pairs, m = list(zip(noise, new.noise, strict=True)), len(new.X)
    if isinstance(noise[0], float) and (m == 0 or all(a is b or np.all(a == b) for a, b in pairs)):
        return noise
    return tuple(frozen(np.r_[np.full(len(kept), a)[kept], np.full(m, b)]) for a, b in pairs)


def _update(
    factor: Triangular, removed: Sequence[int], rows: Array, residuals: Array
) -> tuple[Triangular, Array] | None:
    """The new factor and weights. All removals but one take a pass of their own."""
    for row in reversed(removed[1:]):
        nothing = np.empty((0, factor.n - 1))
        shrunk = factor.updated(row, nothing, nothing)
        assert shrunk is not None  # Only a new row can fail.
        factor = shrunk[0]
    return factor.updated(removed[0] if removed else factor.n, rows, residuals)
