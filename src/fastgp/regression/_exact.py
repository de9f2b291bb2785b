"""The exact Gaussian-process regressor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, Self, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from fastgp._gp.compressed import refuse_compressed
from fastgp._tuning.grid import evaluate_grid
from fastgp._tuning.objectives import ExactObjective, Folds, HeldOut
from fastgp._util.progress import Progress
from fastgp._util.typing import Array, Indices, Seed
from fastgp._util.validation import MOST_RESTARTS, as_count, as_generator, check_choice
from fastgp.kernels import Kernel
from fastgp.kernels._program import flatten
from fastgp.regression._arguments import folds_among, rows_per_fold
from fastgp.regression._base import Regressor
from fastgp.regression._conditioning import ExactFit, ExactMethod, check_memory
from fastgp.regression._fitting import Fitted, fit_with
from fastgp.regression._online import Shrinking, read_points, read_rows, updated, warn_of_update
from fastgp.regression._problem import Problem
from fastgp.regression._state import Data

_OBJECTIVES = ("likelihood", "loo", "kfold")


class GPRegressor(Regressor):
    """Exact Gaussian-process regression. Each output is a GP of its own.

    Parameters
    ----------
    kernel : Kernel or list of Kernel, optional
        One for all outputs or one for each; by default Matern 5/2 with ARD.
    noise_variance : float or array_like, optional
        Learned if None. Else held fixed: one number, one per output, one per point, or an array
        of shape (n, outputs).
    mean : {"constant", "zero", "linear"}, float or callable
        The prior mean: the average of y, 0, the least-squares plane, a given level, or a function
        from points (m, d) to values (m,) or (m, outputs).
    optimize : {"likelihood", "loo", "kfold", None}
        The log probability that tuning maximises. None keeps the hyperparameters.
    restarts : int
        The number of further searches, from random starts; at most 1,000,000.
    random_state : int, Generator or None
        Seeds the restarts and the folds.
    folds : int or array_like of shape (n,)
        For "kfold": the number of random folds, or a label for each point.
    progress : bool
        Whether a fit that takes over two seconds shows a bar on a terminal or in a notebook.
    robust : bool
        Whether the noise may have heavy tails. The targets that the other rows contradict, by
        over 3.5 standard deviations, are then set aside.
    missing : {"raise", "skip"}
        What a NaN in y does. "skip" leaves its row out, for that output alone.

    Attributes
    ----------
    kernel_, noise_variance_, alpha_, jitter_, tuning_
        The fitted values; per output if y is 2-D.
    X_train_, y_train_
        The data that the model holds, in the order in which `remove` counts it.
    outliers_
        True where a robust fit has set a target aside; shaped like y.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 60)[:, None]
    >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
    >>> y[7] = -999
    >>> gp = fastgp.GPRegressor(robust=True).fit(X, y)
    >>> gp.predict([[1.5]]).round(1), np.flatnonzero(gp.outliers_)
    (array([1.]), array([7]))
    """

    def __init__(
        self,
        kernel: Kernel | Sequence[Kernel] | None = None,
        noise_variance: ArrayLike | None = None,
        mean: Any = "constant",
        optimize: str | None = "likelihood",
        restarts: int = 0,
        random_state: Seed = 0,
        *,
        folds: ArrayLike = 5,
        progress: bool = True,
        robust: bool = False,
        missing: str = "raise",
    ) -> None:
        self.kernel = kernel
        self.noise_variance = noise_variance
        self.mean = mean
        self.optimize = optimize
        self.restarts = restarts
        self.random_state = random_state
        self.folds = folds
        self.progress = progress
        self.robust = robust
        self.missing = missing

    @property
    def _fitted(self) -> ExactFit:
        if isinstance(state := self._fit, Shrinking):
            self._fit = updated(state.fit, [state.row])
        return cast(ExactFit, super()._fitted)

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        executor: Executor | None = None,
    ) -> Self:
        """Tune the hyperparameters, and condition on the data.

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
        >>> X = np.linspace(0, 6, 60)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.GPRegressor().fit(X, y, sample_weight=np.full(len(X), 4.0))
        >>> round(gp.noise_variance_**0.5, 1)  # at a weight of 1
        0.1
        """
        self._fit = self._learn(X, y, sample_weight, executor).announced()
        return self

    def _learn(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, executor: Executor | None
    ) -> Fitted:
        check_choice(self.optimize, "optimize", (*_OBJECTIVES, None))
        restarts = as_count(self.restarts, "restarts", 0, MOST_RESTARTS)
        rng, problem = as_generator(self.random_state), Problem(self, X, y, sample_weight)
        inverses = 3 if self.optimize in ("loo", "kfold") else 0
        check_memory(int(problem.usable.sum(axis=1).max()), problem.n_factors / 2 + inverses)
        folds = rows_per_fold(self.folds, len(problem.X), rng) if self.optimize == "kfold" else None
        with Progress(self.progress, "Tuning", unit="evaluation") as bar:
            method = ExactMethod(self.optimize, folds, restarts, rng, executor, bar.advance)
            return fit_with(method, problem, ExactFit, self.robust)

    @overload
    def log_marginal_likelihood(self, eval_gradient: Literal[False] = False) -> float: ...
    @overload
    def log_marginal_likelihood(self, eval_gradient: Literal[True]) -> tuple[float, Array]: ...
    @overload
    def log_marginal_likelihood(self, eval_gradient: bool) -> float | tuple[float, Array]: ...
    def log_marginal_likelihood(self, eval_gradient: bool = False) -> float | tuple[float, Array]:
        """ln p(y | X) at the fitted hyperparameters, summed over the outputs.

        Parameters
        ----------
        eval_gradient : bool
            Whether to compute it afresh, with its gradient.

        Returns
        -------
        value : float
        gradient : ndarray, if asked for
            In the logarithms of the free hyperparameters: in the order of the kernels'
            constructors, then the noise variance if it was learned; output after output.

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 60)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.GPRegressor().fit(X, y)
        >>> value, gradient = gp.log_marginal_likelihood(eval_gradient=True)
        >>> value > 0, gradient.shape
        (True, (3,))
        """
        likelihoods, value = self._whole("log_marginal_likelihood").likelihoods, 0.0
        if not eval_gradient:
            return sum(likelihood.value() for likelihood in likelihoods)
        gradients: dict[int, Array] = {}
        for likelihood in likelihoods:
            value += likelihood.afresh(gradients)
        if len(gradients) == 1:
            return value, gradients[0]
        return value, np.concatenate([gradients[output] for output in sorted(gradients)])

    def leave_one_out(self) -> HeldOut:
        """Each target predicted from all the others, without a refit. The mean function is kept.

        Returns
        -------
        HeldOut
            Rows that do not count get the model's prediction, and add no log probability.

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 60)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.GPRegressor().fit(X, y)
        >>> held_out = gp.leave_one_out()
        >>> round(float(np.mean((y - held_out.mean) ** 2 / held_out.var)))
        1
        """
        return self._cross_validate(self._whole("leave_one_out"), None)

    def k_fold(self, folds: ArrayLike | None = None) -> HeldOut:
        """As `leave_one_out`, with a fold left out at a time.

        Parameters
        ----------
        folds : int or array_like of shape (n,), optional
            The number of random folds, or a label for each row; by default the model's `folds`.

        Returns
        -------
        HeldOut

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 60)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.GPRegressor().fit(X, y)
        >>> gp.k_fold(np.arange(60) % 3).mean.shape
        (60,)
        """
        fit = self._whole("k_fold")
        check_memory(len(fit.X), 2)
        return self._cross_validate(
            fit, self._rows_per_fold(self.folds if folds is None else folds)
        )

    def objective_grid(
        self, axes: Mapping[str, ArrayLike], objective: str | None = None, output: int = 0
    ) -> Array:
        """An objective on a grid of hyperparameters, with the others as they were fitted.

        Parameters
        ----------
        axes : dict of str to array_like
            The values of each hyperparameter, by a name such as "noise_variance", "lengthscale",
            "lengthscale[2]" or, for the second kernel of a combination, "k1.variance".
            They may span ten million points.
        objective : {"likelihood", "loo", "kfold"}, optional
            By default the one that was tuned, or else the likelihood.
        output : int
            Which output's.

        Returns
        -------
        ndarray with one axis for each entry of `axes`
            Log probabilities; ``-inf`` where the Gram matrix cannot be factorised.

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 60)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.GPRegressor().fit(X, y)
        >>> int(gp.objective_grid({"noise_variance": [0.005**2, 0.05**2, 0.5**2]}).argmax())
        1
        """
        fit, name = self._whole("objective_grid"), objective or self.optimize or "likelihood"
        check_choice(name, "objective", _OBJECTIVES)
        if as_count(output, "output", 0) >= len(fit.noise):
            raise ValueError(f"output is {output}, but the model has {len(fit.noise)} outputs.")
        program, values = flatten(fit.posterior.expansion_of(output).kernel, fit.posterior.d)
        folds = self._rows_per_fold(self.folds) if name == "kfold" else None
        check_memory(len(fit.X), 0.5 if name == "likelihood" else 2.5)
        seen = fit.data.observed(output)
        function = ExactObjective(
            name, program, seen.X, seen.residual, folds_among(folds, seen.rows)
        )
        return evaluate_grid(function, program, values, seen.noise, axes, seen.weights)

    def add(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_variance: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Condition on more points, at O(n^2) each; hyperparameters and mean function are kept.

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
        >>> X = np.linspace(0, 6, 60)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.GPRegressor().fit(X, y)
        >>> len(gp.add([6.1], -0.18).X_train_)
        61
        """
        state = self._fit
        fit, removed = (
            (state.fit, [state.row]) if isinstance(state, Shrinking) else (self._fitted, [])
        )
        refuse_compressed(fit.posterior, "add")
        new = read_points(self, fit, X, y, noise_variance, sample_weight)
        if new is None:
            return self
        check_memory(len(fit.X) + len(new.X), len(fit.posterior.expansions))
        return self._update(fit, removed, new)

    def remove(self, indices: ArrayLike) -> Self:
        """Forget points, at O(n^2) each; hyperparameters and mean function are kept.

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
        >>> X = np.linspace(0, 6, 60)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.GPRegressor().fit(X, y)
        >>> len(gp.remove([0, 1]).X_train_)
        58
        """
        fit = self._whole("remove")
        if not (removed := read_rows(indices, fit)):
            return self
        if len(removed) > 1:
            return self._update(fit, removed, None)
        self._fit = Shrinking(fit, removed[0])
        return self

    def _whole(self, call: str) -> ExactFit:
        """The fit, for a call that a compressed model refuses."""
        refuse_compressed((fit := self._fitted).posterior, call)
        return fit

    def _update(self, old: ExactFit, removed: list[int], new: Data | None) -> Self:
        fit = updated(old, removed, new)
        warn_of_update(old, fit, 0 if new is None else len(new.X))
        self._fit = fit
        return self

    def _rows_per_fold(self, folds: ArrayLike) -> list[Indices]:
        return rows_per_fold(folds, len(self._fitted.X), as_generator(self.random_state))

    def _cross_validate(self, fit: ExactFit, folds: list[Indices] | None) -> HeldOut:
        posterior, results = fit.posterior, []
        for output in range(posterior.n_outputs):
            own = folds_among(folds, fit.data.observed(output).rows)
            held = Folds(posterior.expansion_of(output).factor, posterior.weights_of(output), own)
            results.append((held.error, held.variance, held.log_probability))
        return self._held_out(results)
