"""Adds points to an exact GP and removes them, by updating its factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastgp._core._triangular import Triangular
from fastgp._posterior import Expansion, Posterior
from fastgp._tuning.space import Noise
from fastgp._typing import Array
from fastgp._validation import frozen
from fastgp.kernels._program import bind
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


def updated(fit: ExactFit, removed: Sequence[int], new: Points | None = None) -> ExactFit:
    """The fit without the rows `removed`, which are sorted and distinct, and with `new` ones."""
    old, n = fit.posterior, len(fit.X)
    new = new or Points(fit.X[:0], fit.targets[:, :0], [0.0] * old.n_outputs)
    kept = np.ones(n, dtype=bool)
    kept[list(removed)] = False
    X = np.concatenate([fit.X.compress(kept, 0), new.X])
    targets = np.concatenate([fit.targets.compress(kept, 1), new.targets], 1)
    residuals = np.concatenate(
        [fit.residuals.compress(kept, 1), new.targets - old.mean(new.X).T], 1
    )
    noise = _joined_noise(fit.noise, kept, new)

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
