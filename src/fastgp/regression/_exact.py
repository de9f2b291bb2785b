"""The exact Gaussian-process regressor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from fastgp._core._exact import likelihoods_and_gradients, log_likelihood
from fastgp._gp.mean import fit_mean
from fastgp._gp.posterior import Posterior
from fastgp._tuning.grid import evaluate_grid
from fastgp._tuning.objectives import ExactObjective, Folds, HeldOut
from fastgp._tuning.search import Tuned, tune
from fastgp._tuning.space import Noise, Space
from fastgp._util.progress import Progress
from fastgp._util.typing import Array, Indices, Seed
from fastgp._util.validation import (
    as_count,
    as_generator,
    as_training_set,
    check_choice,
    column_names,
)
from fastgp.kernels import Kernel
from fastgp.kernels._program import flatten, free_values, with_values
from fastgp.regression._arguments import kernel_per_output, noise_per_output, rows_per_fold
from fastgp.regression._base import Regressor, warn_of
from fastgp.regression._conditioning import (
    ExactFit,
    check_memory,
    condition,
)
from fastgp.regression._online import Points, Shrinking, read_points, read_rows, updated

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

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
        The number of further searches, from random starts.
    random_state : int, Generator or None
        Seeds the restarts and the folds.
    folds : int or array_like of shape (n,)
        For "kfold": the number of random folds, or a label for each point.
    progress : bool
        Whether a fit that takes over two seconds shows a bar on a terminal or in a notebook.

    Attributes
    ----------
    kernel_, noise_variance_, alpha_, jitter_, tuning_
        The fitted values; per output if y is 2-D.
    X_train_, y_train_
        The data that the model holds, in the order in which `remove` counts it.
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
    ) -> None:
        self.kernel = kernel
        self.noise_variance = noise_variance
        self.mean = mean
        self.optimize = optimize
        self.restarts = restarts
        self.random_state = random_state
        self.folds = folds
        self.progress = progress

    @property
    def _fitted(self) -> ExactFit:
        if isinstance(state := self._fit, Shrinking):
            self._fit = updated(state.fit, [state.row])
        return cast(ExactFit, super()._fitted)

    def fit(self, X: ArrayLike, y: ArrayLike, *, executor: Executor | None = None) -> Self:
        """Tune the hyperparameters and condition on X (n, d) and y (n,) or (n, outputs).

        With an `executor`, each start of the search is one of its tasks.
        """
        check_choice(self.optimize, "optimize", (*_OBJECTIVES, None))
        restarts, rng = as_count(self.restarts, "restarts", 0), as_generator(self.random_state)
        inputs, targets, flat = as_training_set(X, y)
        n, n_outputs = targets.shape
        kernels = kernel_per_output(self.kernel, n_outputs)
        learned = self.noise_variance is None
        noises = (
            [None] * n_outputs if learned else noise_per_output(self.noise_variance, n, n_outputs)
        )
        n_factors = n_outputs if learned or self.optimize else len(set(kernels))
        check_memory(n, n_factors / 2 + (3 if self.optimize in ("loo", "kfold") else 0))
        folds = rows_per_fold(self.folds, n, rng) if self.optimize == "kfold" else None
        mean = fit_mean(self.mean, inputs, targets)
        residuals = (targets - mean(inputs)).T

        found = []
        with Progress(self.progress, "Tuning", unit="evaluation") as bar:
            for kernel, noise, residual, target in zip(
                kernels, noises, residuals, targets.T, strict=True
            ):
                if self.optimize is None and (given := _as_given(kernel, noise, inputs, residual)):
                    found.append(given)
                    continue
                space = Space(kernel, inputs, residual, noise, level=abs(target).max())
                objective = None
                if self.optimize is not None:
                    objective = ExactObjective(
                        self.optimize, space.program, inputs, residual, folds
                    )
                found.append(tune(objective, space, restarts, rng, executor, bar.advance))
        tuned_kernels, tuned_noises, tunings, doubts = zip(*found, strict=True)

        expansions, jitters = condition(tuned_kernels, tuned_noises, inputs, residuals)
        warn_of(
            [
                [*listed, *_jitter_doubt(jitter)]
                for listed, jitter in zip(doubts, jitters, strict=True)
            ]
        )
        posterior = Posterior(mean, expansions, flat, column_names(X))
        self._fit = ExactFit(
            posterior, tuned_noises, jitters, tunings, targets.T, residuals, learned
        )
        return self

    def log_marginal_likelihood(self, eval_gradient: bool = False) -> Any:
        """ln p(y | X) at the fitted hyperparameters, summed over the outputs.

        With `eval_gradient` it is computed afresh, and returned with its gradient in the
        logarithms of the free hyperparameters. Their order is that of the kernels' constructors,
        from left to right, then the noise variance if it was learned; output after output.
        """
        fit = self._fitted
        value, gradients = 0.0, {}
        for expansion in fit.posterior.expansions:
            factor, outputs = expansion.factor, expansion.outputs
            residuals = [fit.residuals[output] for output in outputs]
            if not eval_gradient:
                value += sum(log_likelihood(factor, r, factor.solve_product(r)) for r in residuals)
                continue
            noise, jitter = fit.noise[outputs[0]], fit.jitter[outputs[0]]
            found = likelihoods_and_gradients(expansion.basis, noise + jitter, residuals, factor)
            assert found is not None  # It has the fitted factor to fall back on.
            for output, (likelihood, gradient) in zip(outputs, found, strict=True):
                free = free_values(expansion.kernel, fit.posterior.d)
                if fit.learned_noise and isinstance(noise, float):
                    gradient[-1] *= noise
                    free = [*free, -1]
                value += likelihood
                gradients[output] = gradient.take(free)
        if not eval_gradient:
            return value
        if len(gradients) == 1:
            return value, gradients[0]
        return value, np.concatenate([gradients[output] for output in sorted(gradients)])

    def leave_one_out(self) -> HeldOut:
        """Each target predicted from all the others, without a refit.

        The result has ``mean`` and ``var``, shaped like y, and each output's total
        ``log_probability``. The variance includes the noise. The mean function is kept.
        """
        return self._held_out(None)

    def k_fold(self, folds: ArrayLike | None = None) -> HeldOut:
        """As `leave_one_out`, with a fold left out at a time; by default the model's `folds`."""
        return self._held_out(self._rows_per_fold(self.folds if folds is None else folds))

    def objective_grid(
        self, axes: Mapping[str, ArrayLike], objective: str | None = None, output: int = 0
    ) -> Array:
        """An objective on a grid of hyperparameters, with the others as they were fitted.

        Parameters
        ----------
        axes : dict of str to array_like
            The values of each hyperparameter, by a name such as "noise_variance", "lengthscale",
            "lengthscale[2]" or, for the second kernel of a combination, "k1.variance".
        objective : {"likelihood", "loo", "kfold"}, optional
            By default the one that was tuned, or else the likelihood.
        output : int
            Which output's.

        Returns
        -------
        ndarray with one axis for each entry of `axes`
            Log probabilities; ``-inf`` where the Gram matrix cannot be factorised.
        """
        fit, name = self._fitted, objective or self.optimize or "likelihood"
        check_choice(name, "objective", _OBJECTIVES)
        if as_count(output, "output", 0) >= len(fit.noise):
            raise ValueError(f"output is {output}, but the model has {len(fit.noise)} outputs.")
        program, values = flatten(fit.posterior.expansion_of(output).kernel, fit.posterior.d)
        folds = self._rows_per_fold(self.folds) if name == "kfold" else None
        function = ExactObjective(name, program, fit.X, fit.residuals[output], folds)
        return evaluate_grid(function, program, values, fit.noise[output], axes)

    def add(self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """Condition on more points, at O(n^2) each; hyperparameters and mean function are kept.

        X is one point (d,) or several (m, d). `noise_variance` is that of the new points. It is
        the model's by default, and is required if the model has one for each point.
        """
        state = self._fit
        fit, removed = (
            (state.fit, [state.row]) if isinstance(state, Shrinking) else (self._fitted, [])
        )
        new = read_points(fit, X, y, noise_variance, type(self).__name__)
        if new is None:
            return self
        check_memory(len(fit.X) + len(new.X), len(fit.posterior.expansions))
        return self._update(fit, removed, new)

    def remove(self, indices: ArrayLike) -> Self:
        """Forget points, at O(n^2) each; hyperparameters and mean function are kept.

        `indices` is one row of `X_train_`, several, or a boolean mask. Later rows move up.
        """
        fit = self._fitted
        if not (removed := read_rows(indices, len(fit.X))):
            return self
        if len(removed) > 1:
            return self._update(fit, removed, None)
        self._fit = Shrinking(fit, removed[0])
        return self

    def _update(self, old: ExactFit, removed: list[int], new: Points | None) -> Self:
        fit = updated(old, removed, new)
        jitters = zip(old.jitter, fit.jitter, strict=True)
        warn_of([_jitter_doubt(now) if now > 2 * before else [] for before, now in jitters])
        self._fit = fit
        return self

    def _rows_per_fold(self, folds: ArrayLike) -> list[Indices]:
        return rows_per_fold(folds, len(self._fitted.X), as_generator(self.random_state))

    def _held_out(self, folds: list[Indices] | None) -> HeldOut:
        posterior, results = self._fitted.posterior, []
        for output, target in enumerate(self._fitted.targets):
            held = Folds(posterior.expansion_of(output).factor, posterior.weights_of(output), folds)
            results.append((target - held.error, held.variance, held.log_probability))
        return HeldOut(*map(self._stacked, zip(*results, strict=True)))


def _as_given(kernel: Kernel, noise: Noise | None, X: Array, residual: Array) -> Tuned | None:
    """The hyperparameters, unless a `Space` must fill some in or judge extreme data."""
    (program, values), leaves = flatten(kernel, X.shape[1]), kernel._leaves()
    if noise is None or any(getattr(leaves[s.leaf], s.name) is None for s in program.slots):
        return None
    if not (abs(X).max() < 1e100 and 1e-100 < abs(residual).max() < 1e100):
        return None
    return Tuned(with_values(kernel, program, values), noise, None, [])


def _jitter_doubt(jitter: float) -> list[str]:
    return [f"the Gram matrix needed a jitter of {jitter:.1e}"] if jitter else []
