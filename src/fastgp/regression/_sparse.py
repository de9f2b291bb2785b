"""The Gaussian-process regressor with inducing points."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, Literal, Self, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from fastgp._gp.compressed import refuse_compressed
from fastgp._tuning.inducing import PILOT_ROWS
from fastgp._tuning.objectives import LOG_2PI, HeldOut
from fastgp._util.progress import Progress
from fastgp._util.resources import check_memory
from fastgp._util.typing import Array, Seed
from fastgp._util.validation import MOST_RESTARTS, as_count, as_generator, check_choice
from fastgp.kernels import Kernel
from fastgp.kernels._program import flatten, free_values
from fastgp.regression._base import Regressor
from fastgp.regression._fitting import Fitted, fit_with
from fastgp.regression._online import read_points, read_rows, warn_of_update
from fastgp.regression._problem import Problem
from fastgp.regression._sparse_fit import SparseFit, SparseMethod, updated
from fastgp.regression._state import Data

_MOST_MOVES = 1_000_000


class SparseGPRegressor(Regressor):
    """Gaussian-process regression for many rows, by the variational inducing-point bound.

    For n rows and m points, a pass over the data takes O(n m^2) time and O(m^2) memory beside it.
    Each output is a GP of its own, with its own points.

    Parameters
    ----------
    n_inducing : int
        The most inducing points. Those that add nothing to the others are dropped. A dozen matrices
        of this order must fit in memory.
    kernel, noise_variance, mean, restarts, progress, robust, missing
        As in `GPRegressor`.
    optimize : {"likelihood", None}
        Whether the bound on the likelihood is maximised. None keeps the hyperparameters, and the
        points as they were greedily chosen among the rows.
    random_state : int, Generator or None
        Seeds the restarts and the subsets of rows.
    max_moves : int
        Where greedy points leave much unexplained, the search moves them with the hyperparameters
        for about this many evaluations of the bound. With 0 they stay on rows of X. At most
        a million.

    Attributes
    ----------
    kernel_, noise_variance_, jitter_, tuning_, inducing_points_, alpha_
        The fitted values; per output if y is 2-D.
    X_train_, y_train_
        The data that the model holds, in the order in which `remove` counts it.
    outliers_
        True where a robust fit has set a target aside; shaped like y.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 200)[:, None]
    >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
    >>> gp = fastgp.SparseGPRegressor(15).fit(X, y)
    >>> gp.predict([[1.5]]).round(1), len(gp.inducing_points_) <= 15
    (array([1.]), True)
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
        robust: bool = False,
        missing: str = "raise",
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
        self.robust = robust
        self.missing = missing

    @property
    def _fitted(self) -> SparseFit:
        return cast(SparseFit, super()._fitted)

    @property
    def inducing_points_(self) -> Array | list[Array]:
        """The centres of the posterior mean, of shape (m, d); a list of them if y was 2-D."""
        return self._listed([e.centers.copy() for e in self._fitted.posterior.expansions])

    @property
    def alpha_(self) -> Array | list[Array]:
        """The weight of each inducing point, of shape (m,); a list of them if y was 2-D."""
        return self._listed([e.weights[0].copy() for e in self._fitted.posterior.expansions])

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        executor: Executor | None = None,
    ) -> Self:
        """Choose hyperparameters and inducing points, and condition on the data.

        Parameters
        ----------
        X : array_like of shape (n, d)
        y : array_like of shape (n,) or (n, outputs)
        sample_weight : array_like of shape (n,), optional
            Divides the noise variance of each row, whether that is given or learned. A row of
            weight 0 is left out.
        executor : concurrent.futures.Executor, optional
            Runs each start of the search as one of its tasks.

        Returns
        -------
        self

        Warns
        -----
        DataWarning
            If y has gross outliers, and `robust` is false.
        FastGPWarning
            If there is another reason to doubt the fit.

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 200)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.SparseGPRegressor(15).fit(X, y, sample_weight=np.full(len(X), 4.0))
        >>> round(gp.noise_variance_**0.5, 1)  # at a weight of 1
        0.1
        """
        self._fit = self._learn(X, y, sample_weight, executor).announced()
        return self

    def _learn(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, executor: Executor | None
    ) -> Fitted:
        check_choice(self.optimize, "optimize", ("likelihood", None))
        count = as_count(self.n_inducing, "n_inducing")
        restarts = as_count(self.restarts, "restarts", 0, MOST_RESTARTS)
        rng = as_generator(self.random_state)
        moves = as_count(self.max_moves, "max_moves", 0, _MOST_MOVES)
        problem = Problem(self, X, y, sample_weight)
        _check_memory(len(problem.X), min(count, len(problem.X)), len(problem.kernels))
        seed = int(rng.integers(2**63))
        with Progress(self.progress, "Tuning", unit="evaluation") as bar:
            method = SparseMethod(
                self.optimize, count, moves, restarts, seed, executor, bar.advance
            )
            return fit_with(method, problem, SparseFit, self.robust)

    @overload
    def log_marginal_likelihood(self, eval_gradient: Literal[False] = False) -> float: ...
    @overload
    def log_marginal_likelihood(self, eval_gradient: Literal[True]) -> tuple[float, Array]: ...
    @overload
    def log_marginal_likelihood(self, eval_gradient: bool) -> float | tuple[float, Array]: ...
    def log_marginal_likelihood(self, eval_gradient: bool = False) -> float | tuple[float, Array]:
        """The variational lower bound on ln p(y | X), summed over the outputs.

        Parameters
        ----------
        eval_gradient : bool
            Whether to return its gradient too.

        Returns
        -------
        value : float
        gradient : ndarray, if asked for
            In the logarithms of the free hyperparameters: in the order of the kernels'
            constructors, then the noise variance if it was learned; output after output.

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 200)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.SparseGPRegressor(15).fit(X, y)
        >>> value, gradient = gp.log_marginal_likelihood(eval_gradient=True)
        >>> value > 0, gradient.shape
        (True, (3,))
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
        """Each target predicted from all the others. Mean function and inducing points are kept.

        Returns
        -------
        HeldOut
            Rows that do not count get the model's prediction, and add no log probability.

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 200)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.SparseGPRegressor(15).fit(X, y)
        >>> held_out = gp.leave_one_out()
        >>> round(float(np.mean((y - held_out.mean) ** 2 / held_out.var)))
        1
        """
        refuse_compressed(self._fitted.posterior, "leave_one_out")
        fit, results = self._fitted, []
        for output in range(len(fit.noise)):
            error, variance = fit.bound(output).held_out()
            log_probability = -float(np.sum(error**2 / variance + np.log(variance) + LOG_2PI)) / 2
            results.append((error, variance, log_probability))
        return self._held_out(results)

    def add(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_variance: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Condition on more rows. Hyperparameters, mean function and inducing points are kept.

        A robust model sets aside the targets that it contradicts.

        Parameters
        ----------
        X : array_like of shape (d,) or (m, d)
        y : float or array_like of shape (m,), (outputs,) or (m, outputs)
        noise_variance : float or array_like, optional
            That of the new points. It is the model's by default, and is required if the model has
            one for each point.
        sample_weight : float or array_like of shape (m,), optional
            Divides it.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 200)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.SparseGPRegressor(15).fit(X, y)
        >>> len(gp.add([6.1], -0.18).X_train_)
        201
        """
        refuse_compressed(self._fitted.posterior, "add")
        new = read_points(self, self._fitted, X, y, noise_variance, sample_weight)
        return self if new is None else self._update([], new)

    def remove(self, indices: ArrayLike) -> Self:
        """Forget rows, in a pass over those that stay. The inducing points are kept.

        Parameters
        ----------
        indices : int or array_like
            One row of `X_train_`, several, or a boolean mask. Later rows move up.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 200)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.SparseGPRegressor(15).fit(X, y)
        >>> len(gp.remove([0, 1]).X_train_)
        198
        """
        refuse_compressed(self._fitted.posterior, "remove")
        removed = read_rows(indices, self._fitted)
        return self._update(removed, None) if removed else self

    def _update(self, removed: list[int], new: Data | None) -> Self:
        fit = updated(self._fitted, removed, new)
        warn_of_update(self._fitted, fit, 0 if new is None else len(new.X))
        self._fit = fit
        return self


def _check_memory(n: int, count: int, n_outputs: int) -> None:
    """The exact GP that starts the search, or the matrices of the bound, whichever is more."""
    numbers = max(1.5 * min(n, PILOT_ROWS[0] * count) ** 2, (10 + n_outputs) * count**2)
    check_memory(8 * numbers, f"A fit with {count:,} inducing points", "Lower n_inducing.")
