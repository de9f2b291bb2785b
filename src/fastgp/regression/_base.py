"""What the exact and the sparse regressor share: everything that reads a finished fit."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastgp._core._predictor import Predictor
from fastgp._gp.compressed import Compression, compression_of
from fastgp._gp.features import N_FEATURES
from fastgp._gp.function_draws import FunctionDraws, draw_functions
from fastgp._gp.mean import fit_mean
from fastgp._gp.posterior import Posterior, no_data
from fastgp._gp.score import r_squared
from fastgp._tuning.objectives import HeldOut
from fastgp._tuning.search import Tuning
from fastgp._util.errors import not_fitted
from fastgp._util.resources import check_memory
from fastgp._util.threads import each_on
from fastgp._util.typing import Array, Seed
from fastgp._util.validation import as_count, as_floats, as_generator, as_points, as_targets
from fastgp.kernels import Kernel
from fastgp.kernels._program import flatten
from fastgp.regression._arguments import kernel_per_output
from fastgp.regression._fitting import Fitted, labelled
from fastgp.regression._sampling import joint_draws
from fastgp.regression._sklearn import SklearnRegressor
from fastgp.regression._state import Fit

_ROWS_PER_TASK = 96 * 256  # whole strips of the C loops, so that results equal the local ones


class Regressor(SklearnRegressor):
    """The base of the regressors. A subclass's ``fit`` sets ``_fit``."""

    kernel: Kernel | Sequence[Kernel] | None
    mean: Any
    robust: bool = False
    missing: str = "raise"
    _fit: Any = None  # None before a fit; read it through `_fitted`

    @property
    def _fitted(self) -> Fit:
        if self._fit is None:
            raise not_fitted(self)
        return self._fit

    def _learn(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, executor: Executor | None
    ) -> Fitted:
        """The work of ``fit``. It neither warns nor changes the model."""
        raise NotImplementedError

    def _fit_quietly(self, X: ArrayLike, y: ArrayLike) -> list[str]:
        """Fit on behalf of another model, and return the clauses that ``fit`` would warn with.

        It looks for no outliers, since the rows are not the user's.
        """
        self._fit, doubts, _ = self._learn(X, y, None, None)
        return labelled(doubts)

    @property
    def kernel_(self) -> Kernel | list[Kernel]:
        """The kernel with its fitted hyperparameters; a list of them if y was 2-D."""
        posterior = self._fitted.posterior
        return self._listed([posterior.expansion_of(o).kernel for o in range(posterior.n_outputs)])

    @property
    def noise_variance_(self) -> float | Array:
        """The noise variance, with an axis for per-point noise and then one for the outputs."""
        return self._stacked(self._fitted.noise)

    @property
    def alpha_(self) -> Array | list[Array]:
        """The weight of each row in the posterior mean, shaped like y; 0 if it does not count."""
        fit = self._fitted
        weights = [fit.posterior.weights_of(o).copy() for o in range(len(fit.noise))]
        if self.compression_:
            return self._listed(weights)
        alpha = np.zeros(fit.targets.shape)
        for output, of_used in enumerate(weights):
            alpha[output, fit.data.used(output)] = of_used
        return self._stacked(list(alpha))

    @property
    def compression_(self) -> Compression | None:
        """What `fastgp.compress` changed, or None if this model did not come from it."""
        return compression_of(self._fitted.posterior)

    @property
    def jitter_(self) -> float | Array:
        """The variance that had to be added to the diagonal of each output's Gram matrix."""
        return self._stacked(self._fitted.jitter)

    @property
    def tuning_(self) -> Tuning | list[Tuning | None] | None:
        """What the search found, or None if there was none; a list if y was 2-D."""
        return self._listed(self._fitted.tuning)

    @property
    def X_train_(self) -> Array:
        """The training inputs, of shape (n, d); read-only."""
        return self._fitted.X.view()

    @property
    def y_train_(self) -> Array:
        """The training targets, of shape (n,) or (n, outputs); NaN where one is missing."""
        return np.array(self._stacked(list(self._fitted.targets)))

    @property
    def outliers_(self) -> NDArray[np.bool_]:
        """True where a robust fit has set a target aside; shaped like `y_train_`."""
        fit = self._fitted
        outliers = np.zeros(fit.targets.shape) if fit.outliers is None else fit.outliers
        return np.asarray(self._stacked(list(outliers > 0)))

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X."""
        return self._fitted.posterior.d

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The names of the columns, if X was a data frame."""
        names = self._fitted.posterior.feature_names
        if names is None:
            raise AttributeError("This model was fitted on columns without names.")
        return np.array(names, dtype=object)

    def predictor(self) -> Predictor:
        """A frozen, thread-safe, picklable snapshot of the model, for inner loops.

        Returns
        -------
        Predictor

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 30)[:, None]
        >>> gp = fastgp.GPRegressor(noise_variance=1e-4).fit(X, np.sin(X[:, 0]))
        >>> round(gp.predictor().mean([1.0]), 2)
        0.84
        """
        return self._fitted.posterior.predictor

    @overload
    def predict(
        self,
        Z: ArrayLike,
        return_std: Literal[False] = False,
        return_cov: Literal[False] = False,
        include_noise: bool = False,
        *,
        executor: Executor | None = None,
    ) -> Array: ...
    @overload
    def predict(
        self,
        Z: ArrayLike,
        return_std: Literal[True],
        return_cov: Literal[False] = False,
        include_noise: bool = False,
        *,
        executor: Executor | None = None,
    ) -> tuple[Array, Array]: ...
    @overload
    def predict(
        self,
        Z: ArrayLike,
        return_std: Literal[False] = False,
        *,
        return_cov: Literal[True],
        include_noise: bool = False,
        executor: Executor | None = None,
    ) -> tuple[Array, Array]: ...
    @overload
    def predict(
        self,
        Z: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
        *,
        executor: Executor | None = None,
    ) -> Array | tuple[Array, Array]: ...
    def predict(
        self,
        Z: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
        *,
        executor: Executor | None = None,
    ) -> Array | tuple[Array, Array]:
        """The posterior at the rows of Z.

        Parameters
        ----------
        Z : array_like of shape (m, d)
        return_std, return_cov : bool
            Whether to return the standard deviation, or else the covariance, too.
        include_noise : bool
            Whether they are those of a new measurement, rather than of the function.
        executor : concurrent.futures.Executor, optional
            Computes a large batch in pieces, with the same results. A covariance is local.

        Returns
        -------
        mean : ndarray of shape (m,) or (m, outputs), like y
        std : ndarray of the same shape, if asked for
        cov : ndarray of shape (m, m) or (m, m, outputs), if asked for

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 30)[:, None]
        >>> gp = fastgp.GPRegressor(noise_variance=1e-4).fit(X, np.sin(X[:, 0]))
        >>> mean, std = gp.predict([[1.0], [2.0]], return_std=True)
        >>> mean.round(2), bool(std.max() < 0.01)
        (array([0.84, 0.91]), True)
        """
        if return_std and return_cov:
            raise ValueError("Pass return_std or return_cov, not both.")
        posterior = self._fitted.posterior
        points = self._as_points(Z, "X" if getattr(Z, "ndim", 2) == 2 else "Z")
        noise = self._new_noise() if include_noise and (return_std or return_cov) else 0.0
        if return_std:
            mean, variance = _in_pieces(posterior.predictor.mean_var, points, executor)
            variance += noise
            return mean, np.sqrt(variance, out=variance)
        if return_cov:
            results = len(posterior.expansions) + (0 if posterior.flat else posterior.n_outputs)
            what = f"The covariance of {len(points):,} points"
            cure = "Pass fewer points, or ask for return_std."
            check_memory(_covariance_bytes(posterior, len(points), results), what, cure)
        mean = _in_pieces(posterior.predictor.mean, points, executor)
        if not return_cov:
            return mean
        found = {expansion: expansion.covariance(points) for expansion in posterior.expansions}
        cov = self._stacked([found[posterior.expansion_of(o)] for o in range(posterior.n_outputs)])
        cov[np.diag_indices(len(points))] += noise
        return mean, cov

    def sample(
        self, Z: ArrayLike, n_samples: int = 1, random_state: Seed = None, *, prior: bool = False
    ) -> Array:
        """Joint draws of the function at the rows of Z.

        Parameters
        ----------
        Z : array_like of shape (m, d)
        n_samples : int
            The draws and a few matrices of order m must fit in memory.
        random_state : int, Generator or None
        prior : bool
            Whether to draw before the data. A model that is not fitted always does.

        Returns
        -------
        ndarray of shape (n_samples, m) or (n_samples, m, outputs)

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 30)[:, None]
        >>> gp = fastgp.GPRegressor(noise_variance=1e-4).fit(X, np.sin(X[:, 0]))
        >>> gp.sample([[1.0], [2.0]], n_samples=5, random_state=0).shape
        (5, 2)
        """
        count, rng = as_count(n_samples, "n_samples"), as_generator(random_state)
        points = as_points(Z, "Z") if self._fit is None else self._as_points(Z, "Z")
        posterior, m = self._distribution(points.shape[1], prior), len(points)
        check_memory(
            _covariance_bytes(posterior, m, 3) + 8 * count * max(m, 1) * posterior.n_outputs,
            f"Drawing n_samples={count:,} times at {m:,} points",
            "Lower n_samples, or use sample_functions, which takes any number of points.",
        )
        return joint_draws(posterior, points, count, rng)

    def sample_functions(
        self, n: int = 1, random_state: Seed = None, *, prior: bool = False
    ) -> FunctionDraws:
        """Draw n functions that can be called anywhere, any number of times.

        Each is a sum of random features, moved to agree with the data. Over the draws, mean and
        covariance are those of the posterior; the distribution is close to Gaussian.

        Parameters
        ----------
        n : int
            The draws must fit in memory; each takes some kilobytes for each column.
        random_state : int, Generator or None
        prior : bool
            Whether to draw from the fitted kernel and mean function, before the data.

        Returns
        -------
        FunctionDraws
            ``draws(Z)`` has the shape (n, m[, outputs]), and ``draws[i]`` is one function.

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 30)[:, None]
        >>> gp = fastgp.GPRegressor(noise_variance=1e-4).fit(X, np.sin(X[:, 0]))
        >>> draws = gp.sample_functions(5, random_state=0)
        >>> draws([[1.0], [2.0]]).shape, round(float(draws[0](1.0)), 1)
        ((5, 2), 0.8)
        """
        posterior = self._fitted.posterior.prior() if prior else self._fitted.posterior
        count = as_count(n, "n")
        check_memory(
            count * _function_bytes(posterior), f"Drawing n={count:,} functions", "Lower n."
        )
        draws = draw_functions(posterior, count, as_generator(random_state))
        return FunctionDraws(draws, posterior.d, posterior.flat, posterior.feature_names)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R^2 of the posterior mean, averaged over the outputs.

        Parameters
        ----------
        X : array_like of shape (m, d)
        y : array_like of shape (m,) or (m, outputs)
            With ``missing="skip"`` it may have gaps, which do not count.
        sample_weight : array_like of shape (m,), optional

        Returns
        -------
        float
            1 is perfect, and 0 no better than the average of y. One row has no R^2, and gives NaN
            with a warning.

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 30)[:, None]
        >>> gp = fastgp.GPRegressor(noise_variance=1e-4).fit(X, np.sin(X[:, 0]))
        >>> round(gp.score([[1.0], [4.0]], np.sin([1.0, 4.0])), 3)
        1.0
        """
        predicted, measured = self.predict(X), as_targets(y, self.missing == "skip")
        if (
            measured.size != predicted.size
            or measured.shape[:1] != predicted.shape[:1]
            or not len(predicted)
        ):
            raise ValueError(
                f"y has shape {measured.shape}, but needs {predicted.shape}, not empty."
            )
        weights = None if sample_weight is None else as_floats(sample_weight, "sample_weight")
        if weights is not None and (weights.shape != predicted.shape[:1] or weights.sum() <= 0):
            raise ValueError(
                f"sample_weight has shape {weights.shape} and the sum {weights.sum()}. Pass one "
                f"weight for each of the {len(predicted)} rows, with a positive sum."
            )
        return r_squared(measured, predicted, weights)

    def __sklearn_is_fitted__(self) -> bool:
        return self._fit is not None

    def _distribution(self, d: int, prior: bool) -> Posterior:
        """The posterior or the prior. Before a fit, means that come from y are 0."""
        if self._fit is not None:
            return self._fitted.posterior.prior() if prior else self._fitted.posterior
        listed = self.kernel if isinstance(self.kernel, list | tuple) else None
        kernels = kernel_per_output(self.kernel, len(listed) if listed else 1)
        mean = fit_mean(self.mean, np.zeros((1, d)), np.zeros((1, len(kernels))))
        expansions = tuple(no_data(kernel, d, (o,)) for o, kernel in enumerate(kernels))
        return Posterior(mean, expansions, flat=listed is None)

    def _as_points(self, points: ArrayLike, name: str) -> Array:
        posterior = self._fitted.posterior
        return as_points(points, name, posterior.d, posterior.feature_names, type(self).__name__)

    def _held_out(self, results: Sequence[tuple[Array, Array, float]]) -> HeldOut:
        """From each output's errors, variances and log probability, at the rows that count.

        The other rows are held out already, so they get the model's own prediction.
        """
        fit, filled = self._fitted, []
        weights = 1.0 if fit.weights is None else np.where(fit.weights > 0, fit.weights, 1)
        for output, (error, variance, log_probability) in enumerate(results):
            used = fit.data.used(output)
            mean, var = np.empty(len(used)), np.full(len(used), fit.noise[output] / weights)
            mean[used], var[used] = fit.targets[output, used] - error, variance
            if not used.all():
                found = fit.posterior.predictor.mean_var(fit.X[~used])
                mean[~used], latent = (a.reshape(len(a), -1)[:, output] for a in found)
                var[~used] += latent
            filled.append((mean, var, log_probability))
        return HeldOut(*map(self._stacked, zip(*filled, strict=True)))

    def _new_noise(self) -> Array:
        """Each output's noise variance at a new point, of weight 1."""
        if any(np.ndim(noise) for noise in self._fitted.noise):
            raise ValueError(
                "This model has a noise variance for each training point, so that of a new point "
                "is unknown. Leave include_noise off and add your own."
            )
        return np.array(self._fitted.noise)

    def _listed(self, per_output: Sequence[Any]) -> Any:
        return per_output[0] if self._fitted.posterior.flat else list(per_output)

    def _stacked(self, per_output: Sequence[Any]) -> Any:
        return per_output[0] if self._fitted.posterior.flat else np.stack(per_output, axis=-1)


def as_regressor(gp: Any) -> Regressor:
    """`gp`, if it is one of our regressors."""
    if not isinstance(gp, Regressor):
        raise TypeError(f"gp is {gp!r}, but must be a GPRegressor or a SparseGPRegressor.")
    return gp


def _covariance_bytes(posterior: Posterior, m: int, n_matrices: int) -> int:
    """What it takes to hold so many covariances of m points, and to compute one."""
    return 8 * m * ((n_matrices + 1) * m + max(len(e.centers) for e in posterior.expansions))


def _function_bytes(posterior: Posterior) -> int:
    """What one drawn function takes: its weights, and the random features of its curved terms."""
    numbers = 0
    for expansion in posterior.expansions:
        program, _ = flatten(expansion.kernel, posterior.d)
        each = 3 * len(expansion.centers) + posterior.d + 1
        for term in program.terms[: program.n_curved]:
            dims = {column for factor in term.factors for column in factor.dims}
            n_forms = 1 + sum(factor.order for factor in term.factors if factor.profile == "dot")
            each += N_FEATURES * (1 + n_forms * (1 + len(dims)))
        numbers += each * len(expansion.outputs)
    return 8 * numbers


def _in_pieces(method: Any, points: Array, executor: Executor | None) -> Any:
    """A method of a predictor at the points, here or on an executor."""
    if executor is None or len(points) == 0:
        return method(points)
    size = _ROWS_PER_TASK * (1 + len(points) // (256 * _ROWS_PER_TASK))
    results = each_on(executor, method, np.split(points, range(size, len(points), size)))
    if isinstance(results[0], tuple):
        return tuple(np.concatenate(parts) for parts in zip(*results, strict=True))
    return np.concatenate(results)
