"""The Gaussian-process regressor with inducing points."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from fastgp._gp.compressed import refuse_compressed
from fastgp._gp.mean import fit_mean
from fastgp._gp.posterior import Posterior
from fastgp._tuning.inducing import PILOT_ROWS, SparseSearch
from fastgp._tuning.objectives import LOG_2PI, HeldOut
from fastgp._util.progress import Progress
from fastgp._util.typing import Seed
from fastgp._util.validation import (
    MOST_RESTARTS,
    as_count,
    as_generator,
    as_training_set,
    check_choice,
    column_names,
)
from fastgp.kernels import Kernel
from fastgp.kernels._program import flatten, free_values
from fastgp.regression._arguments import kernel_per_output, noise_per_output
from fastgp.regression._base import Regressor, warn_of
from fastgp.regression._conditioning import check_memory
from fastgp.regression._online import Points, no_points, read_points, read_rows
from fastgp.regression._sparse_fit import SparseFit, condition, updated

_MOST_MOVES = 1_000_000


class SparseGPRegressor(Regressor):
    """Gaussian-process regression for many rows, by the variational inducing-point bound.

    For n rows and m points, a pass over the data takes O(n m^2) time and O(m^2) memory beside it.
    Each output is a GP of its own, with its own points.

    Parameters
    ----------
    n_inducing : int
        The most inducing points. Those that add nothing to the others are dropped.
    kernel, noise_variance, mean, restarts, progress
        As in `GPRegressor`.
    optimize : {"likelihood", None}
        Whether the bound on the likelihood is maximised. None keeps the hyperparameters, and the
        points as they were greedily chosen among the rows.
    random_state : int, Generator or None
        Seeds the restarts and the subsets of rows.
    max_moves : int
        Where greedy points leave much unexplained, the search moves them with the hyperparameters
        for about this many evaluations of the bound. With 0 they stay on rows of X.

    Attributes
    ----------
    kernel_, noise_variance_, jitter_, tuning_, inducing_points_, alpha_
        The fitted values; per output if y is 2-D.
    X_train_, y_train_
        The data that the model holds, in the order in which `remove` counts it.
    """

    def __init__(
        self,
        n_inducing: int = 500,
        kernel: Kernel | Sequence[Kernel] | None = None,
        noise_variance: ArrayLike | None = None,
        mean: Any = "constant",
        optimize: str | None = "likelihood",
        restarts: int = 0,
        random_state: Seed = 0,
        *,
        max_moves: int = 50,
        progress: bool = True,
    ) -> None:
        self.n_inducing = n_inducing
        self.kernel = kernel
        self.noise_variance = noise_variance
        self.mean = mean
        self.optimize = optimize
        self.restarts = restarts
        self.random_state = random_state
        self.max_moves = max_moves
        self.progress = progress

    @property
    def _fitted(self) -> SparseFit:
        return cast(SparseFit, super()._fitted)

    @property
    def inducing_points_(self) -> Any:
        """The centres of the posterior mean, of shape (m, d); a list of them if y was 2-D."""
        return self._listed([e.centers.copy() for e in self._fitted.posterior.expansions])

    @property
    def alpha_(self) -> Any:
        """The weight of each inducing point, of shape (m,); a list of them if y was 2-D."""
        return self._listed([e.weights[0].copy() for e in self._fitted.posterior.expansions])

    def fit(self, X: ArrayLike, y: ArrayLike, *, executor: Executor | None = None) -> Self:
        """Choose hyperparameters and points, and condition on X (n, d) and y (n,) or (n, outputs).

        With an `executor`, each start of the search is one of its tasks.
        """
        check_choice(self.optimize, "optimize", ("likelihood", None))
        count = as_count(self.n_inducing, "n_inducing")
        restarts = as_count(self.restarts, "restarts", 0, MOST_RESTARTS)
        rng = as_generator(self.random_state)
        moves = as_count(self.max_moves, "max_moves", 0, _MOST_MOVES)
        inputs, targets, flat = as_training_set(X, y)
        n, n_outputs = targets.shape
        kernels = kernel_per_output(self.kernel, n_outputs)
        learned = self.noise_variance is None
        noises = (
            [None] * n_outputs if learned else noise_per_output(self.noise_variance, n, n_outputs)
        )
        count = min(count, n)
        _check_memory(n, count, n_outputs)
        mean = fit_mean(self.mean, inputs, targets)
        residuals = np.ascontiguousarray((targets - mean(inputs)).T)

        found, seed = [], int(rng.integers(2**63))
        with Progress(self.progress, "Tuning", unit="evaluation") as bar:
            for output, (kernel, residual) in enumerate(zip(kernels, residuals, strict=True)):
                level = abs(targets[:, output]).max()
                search = SparseSearch(kernel, inputs, residual, noises[output], level, count, seed)
                tuned, points = (
                    search.tuned(restarts, moves, executor, bar.advance)
                    if self.optimize
                    else search.untuned()
                )
                expansion, jitter = condition(
                    tuned.kernel, points, inputs, residual, tuned.noise, output
                )
                listed = [*tuned.doubts, *_jitter_doubt(jitter)]
                found.append((expansion, tuned.noise, jitter, tuned.tuning, listed))
        expansions, tuned_noises, jitters, tunings, doubts = zip(*found, strict=True)
        warn_of(doubts)
        posterior = Posterior(mean, expansions, flat, column_names(X))
        self._fit = SparseFit(
            posterior, tuned_noises, jitters, tunings, targets.T, residuals, learned, inputs
        )
        return self

    def log_marginal_likelihood(self, eval_gradient: bool = False) -> Any:
        """The variational lower bound on ln p(y | X), summed over the outputs.

        With `eval_gradient` it comes with its gradient in the logarithms of the free
        hyperparameters, in the order of `GPRegressor.log_marginal_likelihood`.
        """
        refuse_compressed(self._fitted.posterior, "log_marginal_likelihood")
        fit, d = self._fitted, self._fitted.posterior.d
        value, gradient = 0.0, []
        for output, expansion in enumerate(fit.posterior.expansions):
            bound = fit.bound(output)
            if eval_gradient:
                slopes = bound.slopes(*flatten(expansion.kernel, d))
                gradient += [*slopes.values[free_values(expansion.kernel, d)]]
                gradient += [slopes.noise] * fit.learned_noise
            value += bound.value
        return (value, np.array(gradient)) if eval_gradient else value

    def leave_one_out(self) -> HeldOut:
        """Each target predicted from all the others, as in `GPRegressor.leave_one_out`.

        The inducing points are kept too.
        """
        refuse_compressed(self._fitted.posterior, "leave_one_out")
        fit, results = self._fitted, []
        for output, target in enumerate(fit.targets):
            error, variance = fit.bound(output).held_out()
            log_probability = -float(np.sum(error**2 / variance + np.log(variance) + LOG_2PI)) / 2
            results.append((target - error, variance, log_probability))
        return HeldOut(*map(self._stacked, zip(*results, strict=True)))

    def add(self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """Condition on more rows, as in `GPRegressor.add`. The inducing points are kept too."""
        refuse_compressed(self._fitted.posterior, "add")
        new = read_points(self._fitted, X, y, noise_variance, type(self).__name__)
        return self if new is None else self._update([], new)

    def remove(self, indices: ArrayLike) -> Self:
        """Forget rows, as in `GPRegressor.remove`. This takes a pass over those that stay."""
        refuse_compressed(self._fitted.posterior, "remove")
        removed = read_rows(indices, len(self._fitted.X))
        return self._update(removed, no_points(self._fitted)) if removed else self

    def _update(self, removed: list[int], new: Points) -> Self:
        fit = updated(self._fitted, removed, new)
        jitters = zip(self._fitted.jitter, fit.jitter, strict=True)
        warn_of([_jitter_doubt(now) if now > 2 * before else [] for before, now in jitters])
        self._fit = fit
        return self


def _jitter_doubt(jitter: float) -> list[str]:
    return [f"the noise variance needed a jitter of {jitter:.1e}"] if jitter else []


def _check_memory(n: int, count: int, n_outputs: int) -> None:
    try:
        check_memory(min(n, PILOT_ROWS[0] * count), 1.5)
        check_memory(count, 10 + n_outputs)
    except MemoryError:
        raise MemoryError(
            f"{count} inducing points need more memory than this machine has. Lower n_inducing."
        ) from None
