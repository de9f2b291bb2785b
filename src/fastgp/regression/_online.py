"""Adds training points and removes them; in an exact GP by updating its factors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastgp._core._triangular import Triangular
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._tuning.space import Noise
from fastgp._util.errors import DataWarning, warn
from fastgp._util.typing import Array
from fastgp._util.validation import as_points, as_query, as_targets, frozen
from fastgp.kernels._program import bind
from fastgp.regression._arguments import as_weights, noise_per_output
from fastgp.regression._conditioning import ExactFit, condition
from fastgp.regression._fitting import jitter_doubt, warn_of
from fastgp.regression._outliers import CUT
from fastgp.regression._state import Data, Fit, Mask, at_rows, usable

_LONGEST_STREAK = 5  # of added outliers, before it looks as if the function has changed


class Shrinking(NamedTuple):
    """A fit that is still to lose one row. The removal waits for the model's next use, so that a
    point which is added meanwhile shares its pass over the factors."""

    fit: ExactFit
    row: int


def read_points(
    model: Any, fit: Fit, X: Any, y: Any, noise_variance: Any, sample_weight: Any
) -> Data | None:
    """The arguments of ``add``, or None if they hold no point."""
    posterior = fit.posterior
    if np.ndim(X) < 2 and np.size(X) == posterior.d:
        X = as_query(X, posterior.d, posterior.feature_names)[None]
    inputs = as_points(X, "X", posterior.d, posterior.feature_names, type(model).__name__)
    targets = as_targets(y, model.missing == "skip")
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
    targets = targets.reshape(shape).T
    residuals = targets - posterior.mean(inputs).T
    new = Data(inputs, targets, residuals, tuple(noises), as_weights(sample_weight, m))
    return new if fit.outliers is None else new._replace(outliers=_outliers(fit, new))


def _outliers(fit: Fit, new: Data) -> Array:
    """The new targets that the model, as it stands, contradicts."""
    found = fit.posterior.predictor.mean_var(new.X)
    mean, latent = (a.reshape(len(new.X), -1).T for a in found)
    outliers = np.zeros(new.targets.shape)
    for output, target in enumerate(new.targets):
        seen = new.observed(output)
        std = np.sqrt(latent[output, seen.rows] + seen.variance + fit.jitter[output])
        outliers[output, seen.rows] = abs(target - mean[output])[seen.rows] > CUT * std
    return outliers


def read_rows(indices: Any, fit: Fit) -> list[int]:
    """The argument of ``remove``, as sorted and distinct rows."""
    n = len(fit.X)
    # A range that is longer holds a row that does not exist among these already.
    rows = np.ravel(indices[: 2 * n + 1] if isinstance(indices, range) else indices)
    if rows.dtype == bool and np.shape(indices) == (n,):
        rows = np.flatnonzero(rows)
    if rows.size and rows.dtype.kind not in "iu":
        raise ValueError(f"indices is {indices!r}. Pass whole numbers, or a mask of length {n}.")
    if not all(-n <= row < n for row in rows.tolist()):
        raise IndexError(f"indices is {indices!r}, but the model holds {n} points.")
    removed = sorted({row % n for row in rows.tolist()})
    if len(removed) == n:
        raise ValueError("That would remove every point. Add the new points first.")
    for output in range(len(fit.noise)):
        used = fit.data.used(output)
        if np.count_nonzero(used) == np.count_nonzero(used[removed]):
            raise ValueError(
                f"That would leave output {output} no point that counts. Add the new points first."
            )
    return removed


def changed_data(fit: Fit, removed: Sequence[int], new: Data | None) -> Data:
    """The rows of an exact or sparse fit, without those `removed` and with `new` ones."""
    kept = np.ones(len(fit.X), dtype=bool)
    kept[list(removed)] = False
    if new is None:
        nothing = fit.targets[:, :0]
        new = Data(fit.X[:0], nothing, nothing, (0.0,) * len(nothing), None, nothing)

    def joined(old: Array, added: Any, axis: int) -> Array:
        return np.concatenate([old.compress(kept, axis), added], axis)

    weights = None
    if fit.weights is not None or new.weights is not None:
        before = np.ones(len(kept)) if fit.weights is None else fit.weights
        weights = joined(before, np.ones(len(new.X)) if new.weights is None else new.weights, 0)
    return Data(
        joined(fit.X, new.X, 0),
        joined(fit.targets, new.targets, 1),
        joined(fit.residuals, new.residuals, 1),
        _joined_noise(fit.noise, kept, new),
        weights,
        None if fit.outliers is None else joined(fit.outliers, new.outliers, 1),
    )


def removed_among(used: Mask, removed: Sequence[int]) -> list[int]:
    """Where the removed rows lie among those that count."""
    return [int(np.count_nonzero(used[:row])) for row in removed if used[row]]


def updated(fit: ExactFit, removed: Sequence[int], new: Data | None = None) -> ExactFit:
    """The fit without the rows `removed`, which are sorted and distinct, and with `new` ones."""
    old, data, jitter = fit.posterior, changed_data(fit, removed, new), fit.jitter
    expansions: list[Expansion] = []
    for expansion in old.expansions:
        first = expansion.outputs[0]
        gone = removed_among(fit.data.used(first), removed)
        if (found := _updated_expansion(expansion, gone, data, jitter[first])) is None:
            kernels = [old.expansion_of(output).kernel for output in range(old.n_outputs)]
            expansions[:], jitter = condition(kernels, data)
            break
        expansions.append(found)
    posterior = Posterior(old.mean, tuple(expansions), old.flat, old.feature_names)
    return fit.changed(posterior, jitter, data)


def warn_of_update(old: Fit, fit: Fit, n_added: int) -> None:
    """Warn if the jitter has grown, or if a robust model has begun to refuse all new rows."""
    if fit.outliers is not None and n_added:
        for output, target in enumerate(fit.targets):
            rows = np.flatnonzero(usable(target, fit.weights))
            passed = np.flatnonzero(fit.outliers[output, rows] == 0)
            streak = rows[passed[-1] + 1 :]
            if (
                len(streak) >= _LONGEST_STREAK
                and streak[_LONGEST_STREAK - 1] >= len(fit.X) - n_added
            ):
                return warn(
                    f"The last {len(streak)} targets of output {output} were all set aside as "
                    "outliers. If the function has changed, fit the model again.",
                    DataWarning,
                )
    jitters = zip(old.jitter, fit.jitter, strict=True)
    return warn_of([[jitter_doubt(now)] if now > 2 * before else [] for before, now in jitters])


def _updated_expansion(
    old: Expansion, removed: Sequence[int], data: Data, jitter: float
) -> Expansion | None:
    """From the old factor; or None, if a new one is needed or cheaper."""
    seen, *others = alike = [data.observed(output) for output in old.outputs]
    n, n_kept = len(old.centers), len(old.centers) - len(removed)
    if any(other.key != seen.key for other in others):
        return None
    if not removed and len(seen.X) == n:
        return old
    if len(removed) > 8 + n // 128 or len(seen.X) - n_kept > 16 + n // 32:
        return None
    rows = bind(old.kernel, seen.X).cross(seen.X[n_kept:])
    rows.reshape(-1)[n_kept :: len(seen.X) + 1] += (
        at_rows(seen.variance, slice(n_kept, None)) + jitter
    )
    found = _update(old.factor, removed, rows, np.array([each.residual for each in alike]))
    return None if found is None else Expansion(old.kernel, seen.X, found[1], old.outputs, found[0])


def _joined_noise(noise: tuple[Noise, ...], kept: Mask, new: Data) -> tuple[Noise, ...]:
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
