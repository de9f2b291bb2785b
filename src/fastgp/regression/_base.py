"""What the exact and the sparse regressor share: everything that reads a finished fit."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fastgp._core._predictor import Predictor
from fastgp._gp.estimator import Estimator
from fastgp._gp.function_draws import FunctionDraws, draw_functions
from fastgp._gp.mean import fit_mean
from fastgp._gp.posterior import Posterior, no_data
from fastgp._tuning.search import Tuning
from fastgp._tuning.space import Noise
from fastgp._util.errors import not_fitted, warn
from fastgp._util.frozen import Frozen
from fastgp._util.threads import each_on
from fastgp._util.typing import Array, Seed
from fastgp._util.validation import as_count, as_floats, as_generator, as_points
from fastgp.kernels import Kernel
from fastgp.regression._arguments import kernel_per_output
from fastgp.regression._sampling import joint_draws

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_ROWS_PER_TASK = 96 * 256  # whole strips of the C loops, so that results equal the local ones


@dataclass(frozen=True, eq=False)
class Fit(Frozen):
    """A regressor's whole fitted state. It is replaced at once, so a failed call changes nothing.

    The tuples have an entry for each output.
    """

    posterior: Posterior
    noise: tuple[Noise, ...]
    jitter: tuple[float, ...]
    tuning: tuple[Tuning | None, ...]


class Regressor(Estimator):
    """The base of the regressors. A subclass's ``fit`` sets ``_fit``."""

    kernel: Kernel | Sequence[Kernel] | None
    mean: Any
    _fit: Any = None  # None before a fit; read it through `_fitted`

    @property
    def _fitted(self) -> Fit:
        if self._fit is None:
            raise not_fitted(self)
        return self._fit

    @property
    def kernel_(self) -> Any:
        """The kernel with its fitted hyperparameters; a list of them if y was 2-D."""
        posterior = self._fitted.posterior
        return self._listed([posterior.expansion_of(o).kernel for o in range(posterior.n_outputs)])

    @property
    def noise_variance_(self) -> Any:
        """The noise variance, with an axis for per-point noise and then one for the outputs."""
        return self._stacked(self._fitted.noise)

    @property
    def alpha_(self) -> Array:
        """The weight of each centre in the posterior mean, of shape (n,) or (n, outputs)."""
        posterior = self._fitted.posterior
        return np.array(
            self._stacked([posterior.weights_of(o) for o in range(posterior.n_outputs)])
        )

    @property
    def jitter_(self) -> Any:
        """The variance that had to be added to the diagonal of each output's Gram matrix."""
        return self._stacked(self._fitted.jitter)

    @property
    def tuning_(self) -> Any:
        """What the search found, or None if there was none; a list if y was 2-D."""
        return self._listed(self._fitted.tuning)

    @property
    def X_train_(self) -> Array:
        """The training inputs, of shape (n, d); read-only."""
        return cast(Any, self._fitted).X.view()

    @property
    def y_train_(self) -> Array:
        """The training targets, of shape (n,) or (n, outputs)."""
        return np.array(self._stacked(list(cast(Any, self._fitted).targets)))

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X."""
        return self._fitted.posterior.d

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of the columns, if X was a data frame."""
        names = self._fitted.posterior.feature_names
        if names is None:
            raise AttributeError("This model was fitted on columns without names.")
        return np.array(names, dtype=object)

    def predictor(self) -> Predictor:
        """A frozen, thread-safe, picklable snapshot of the model, for inner loops."""
        return self._fitted.posterior.predictor

    def predict(
        self,
        Z: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
        *,
        executor: Executor | None = None,
    ) -> Any:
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
        """Joint draws of the function at the rows of Z, of shape (n_samples, m[, outputs]).

        They come from the prior if `prior` is true, or if the model is not fitted.
        """
        count, rng = as_count(n_samples, "n_samples"), as_generator(random_state)
        points = as_points(Z, "Z") if self._fit is None else self._as_points(Z, "Z")
        return joint_draws(self._distribution(points.shape[1], prior), points, count, rng)

    def sample_functions(
        self, n: int = 1, random_state: Seed = None, *, prior: bool = False
    ) -> FunctionDraws:
        """Draw n functions that can be called anywhere, any number of times.

        Each is a sum of random features, moved to agree with the data. Over the draws, mean and
        covariance are those of the posterior; the distribution is close to Gaussian.

        Parameters
        ----------
        n : int
        random_state : int, Generator or None
        prior : bool
            Whether to draw from the fitted kernel and mean function, before the data.

        Returns
        -------
        FunctionDraws
            ``draws(Z)`` has the shape (n, m[, outputs]), and ``draws[i]`` is one function.
        """
        posterior = self._fitted.posterior.prior() if prior else self._fitted.posterior
        draws = draw_functions(posterior, as_count(n, "n"), as_generator(random_state))
        return FunctionDraws(draws, posterior.d, posterior.flat, posterior.feature_names)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R^2 of the posterior mean, averaged over the outputs."""
        predicted, measured = self.predict(X), as_floats(y, "y")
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
        predicted, measured = (a.reshape(len(a), -1) for a in (predicted, measured))
        error, total = (
            np.average((measured - guess) ** 2, axis=0, weights=weights)
            for guess in (predicted, np.average(measured, axis=0, weights=weights))
        )
        unexplained = np.divide(error, total, out=np.sign(error), where=total > 0)
        return float(1 - unexplained.mean())

    def __sklearn_is_fitted__(self) -> bool:
        return self._fit is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        targets = TargetTags(required=True, multi_output=True)
        return Tags("regressor", targets, regressor_tags=RegressorTags())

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

    def _new_noise(self) -> Array:
        """Each output's noise variance at a new point."""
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


def warn_of(doubts: Sequence[Sequence[str]]) -> None:
    """One warning for all of a fit's doubts, which are listed by output."""
    texts = [
        f"{doubt} (output {output})" if len(doubts) > 1 else doubt
        for output, listed in enumerate(doubts)
        for doubt in listed
    ]
    if texts:
        warn(
            f"The fit stands, but {', and '.join(texts)}. Unless the data are free of noise, check "
            "the kernel, its limits and noise_variance; tuning_ has the details."
        )


def _in_pieces(method: Any, points: Array, executor: Executor | None) -> Any:
    """A method of a predictor at the points, here or on an executor."""
    if executor is None or len(points) == 0:
        return method(points)
    size = _ROWS_PER_TASK * (1 + len(points) // (256 * _ROWS_PER_TASK))
    results = each_on(executor, method, np.split(points, range(size, len(points), size)))
    if isinstance(results[0], tuple):
        return tuple(np.concatenate(parts) for parts in zip(*results, strict=True))
    return np.concatenate(results)
