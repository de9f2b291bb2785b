"""What GPNOE and GPSSM share: everything that reads a finished fit."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, overload

from fastgp._core._predictor import Predictor
from fastgp._core._stepper import Stepper
from fastgp._gp.compressed import Compression, compression_of
from fastgp._gp.estimator import Estimator
from fastgp._util.errors import not_fitted
from fastgp._util.typing import Array, Seed
from fastgp._util.validation import as_count, check_choice
from fastgp.dynamics._models.updating import learn_more
from fastgp.dynamics._run.filtering import Filter, start_filter
from fastgp.dynamics._run.free_run import allow_for_guess, free_run, plain_run
from fastgp.dynamics._run.job import METHODS
from fastgp.dynamics._run.linearization import Linearization, linearize_at
from fastgp.dynamics._run.prediction import predict_ahead
from fastgp.dynamics._run.scoring import score_free_run
from fastgp.dynamics._run.signals import read_inputs
from fastgp.dynamics._run.start import read_start
from fastgp.dynamics._run.stepping import start_stepper
from fastgp.dynamics._run.trajectory import Trajectory
from fastgp.dynamics._system import System
from fastgp.kernels import Kernel

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Outputs: TypeAlias = Array | list[Array]  # shaped like the y that was passed


class DynamicalModel(Estimator):
    """The base of the dynamical models. A subclass's ``fit`` sets ``_system``."""

    _system: System | None = None

    @property
    def _fitted(self) -> System:
        if self._system is None:
            raise not_fitted(self)
        return self._system

    @property
    def dt_(self) -> float | None:
        """The seconds from one row to the next, if the training record had time stamps."""
        return self._fitted.dt

    @property
    def compression_(self) -> Compression | None:
        """What `fastgp.compress` changed, or None if this model did not come from it."""
        return compression_of(self._fitted.posterior)

    @property
    def added_kernel_(self) -> Kernel | list[Kernel] | None:
        """The term that `update` has added to ``kernel_``, in the same form; usually None."""
        system = self._fitted
        terms = [added for _, added in system.kernels if added is not None]
        return terms[0] if system.flat and len(terms) == 1 else terms or None

    def predictor(self) -> Predictor:
        """A frozen, thread-safe, picklable snapshot of the learned map, for inner loops.

        For a GPSSM it maps ``[x[t], u[t]]`` to ``x[t + 1]``. For a GPNOE it maps the lagged
        outputs and then the lagged inputs, both oldest first, to ``y[t]``. Each input is read
        after its dead time.

        Returns
        -------
        Predictor
            Its results always have an axis of outputs.

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> model = fastgp.GPNOE(1, 1, training="one-step").fit(u, y)
        >>> model.predictor().mean([1.0, 0.0]).round(1)
        array([0.5])
        """
        return self._fitted.posterior.predictor

    def simulate(
        self,
        u: ArrayLike | None = None,
        y_init: ArrayLike | None = None,
        *,
        x0: ArrayLike | None = None,
        x0_cov: ArrayLike | None = None,
        u_init: ArrayLike | None = None,
        steps: int | None = None,
        method: str = "mean",
        include_noise: bool = False,
        n_samples: int = 100,
        random_state: Seed = None,
        progress: bool = True,
        executor: Executor | None = None,
    ) -> Trajectory:
        """Run the model on its own outputs. Row t of the result goes with row t of u.

        An argument with one more axis in front is a batch. Batches must be equally long, and the
        other arguments serve all of their runs.

        Parameters
        ----------
        u : array_like of shape (T,) or (T, inputs), or a batch (runs, T, inputs)
            None for a model without input. Short gaps, and rows that a frame's time stamps skip,
            are bridged as in ``fit``.
        y_init : array_like of shape (k,) or (k, outputs), or a batch (runs, k, outputs)
            The outputs measured during ``u[:k]``. NaN is missing. A model trained one step ahead
            takes them as the first k rows of the result; others may estimate the state from them.
        x0 : array_like of shape (states,), or a batch (runs, states)
            The state at row 0, in place of `y_init`. That of a GPNOE is its `n_out` latest
            outputs, oldest first. Without either, hidden states start as training found them.
        x0_cov : float or array_like of shape (states,) or (states, states), or a batch
            The variance or covariance of `x0`. The method "mean" does not use it.
        u_init : array_like of shape (rows, inputs), optional
            The inputs before row 0, which lags and dead times read. By default they equal u[0].
        steps : int, optional
            T, for a model without input. The result must fit the memory.
        method : {"mean", "linear", "moments", "sample"}
            "mean" feeds back the posterior mean. "linear" adds a first-order variance, and
            "moments" matches the mean and covariance of each step. Both treat the steps as
            independent and can be too narrow. "sample" draws one function for each trajectory.
        include_noise : bool
            Whether the uncertainty is that of a measurement, with the plant's noise and drift.
        n_samples : int
            The trajectories of "sample", at most ten million. The runs of a batch share the
            functions and the noise.
        random_state : int, Generator or None
            A seed gives the same samples at any number of threads, and on any executor.
        progress : bool
            Whether a run of more than two seconds shows a bar on a terminal or in a notebook.
        executor : concurrent.futures.Executor, optional
            Computes the samples and the runs of a batch in pieces, with the same results.

        Returns
        -------
        Trajectory

        Raises
        ------
        FloatingPointError
            If a run diverges, or half of its samples do. The message names the step.

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> model = fastgp.GPNOE(1, 1, training="one-step").fit(u, y)
        >>> model.simulate(np.ones(4), y_init=[0.0]).mean.round(1)
        array([0. , 1. , 1.5, 1.7])
        """
        system = self._fitted
        check_choice(method, "method", METHODS)
        is_bare = y_init is x0_cov is u_init is steps is executor is None
        if method == "mean" and is_bare and (run := plain_run(system, u, x0)):
            return run
        inputs = read_inputs(system, u, steps)
        start, batches = read_start(system, inputs, y_init, x0, x0_cov, u_init, method != "mean")
        settings = method, include_noise, n_samples, random_state, progress, executor
        run = free_run(system, inputs, start, batches, *settings)
        if run.std is not None and y_init is not None and u_init is None:
            allow_for_guess(system, inputs, start, batches, run.std)
        return run

    @overload
    def predict(
        self,
        u: Any,
        y: Any,
        horizon: int = 1,
        return_std: Literal[False] = False,
        include_noise: bool = False,
        *,
        progress: bool = True,
    ) -> Outputs: ...
    @overload
    def predict(
        self,
        u: Any,
        y: Any,
        horizon: int = 1,
        *,
        return_std: Literal[True],
        include_noise: bool = False,
        progress: bool = True,
    ) -> tuple[Outputs, Outputs]: ...
    @overload
    def predict(
        self,
        u: Any,
        y: Any,
        horizon: int,
        return_std: bool,
        include_noise: bool = False,
        *,
        progress: bool = True,
    ) -> Outputs | tuple[Outputs, Outputs]: ...
    def predict(
        self,
        u: Any,
        y: Any,
        horizon: int = 1,
        return_std: bool = False,
        include_noise: bool = False,
        *,
        progress: bool = True,
    ) -> Outputs | tuple[Outputs, Outputs]:
        """Predict each row t of a record from u and the outputs measured up to row t - horizon.

        Rows with too short a past are predicted from the earliest past that the model can use.
        A model that starts from measured outputs returns that past as it is. Any other is followed
        by its `filter`, which starts from the states of the training record.

        Parameters
        ----------
        u, y : array_like
            A record or lists of records, as in ``fit``. y may have gaps. Rows in a long gap of u,
            and stretches between two that are too short to start from, are predicted as NaN.
        horizon : int
            How many steps ahead.
        return_std : bool
            Whether to return the standard deviation of the method "linear" too.
        include_noise : bool
            Whether it is that of a measurement.
        progress : bool
            As in `simulate`.

        Returns
        -------
        mean : ndarray shaped like y, or a list of them
        std : the same, if asked for

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> model = fastgp.GPNOE(1, 1, training="one-step").fit(u, y)
        >>> bool(abs(model.predict(u, y, horizon=3) - y).max() < 0.2)
        True
        """
        method, steps = "linear" if return_std else "mean", as_count(horizon, "horizon")
        found = predict_ahead(self._fitted, u, y, steps, method, bool(include_noise), progress)
        return (found[0], found[1]) if return_std else found[0]

    def score(self, u: Any, y: Any) -> float:
        """R squared of a free run: 1 is perfect, and 0 no better than the mean of y.

        The first 50 rows of a record set the start and are not scored; a fifth of the rows if
        that is fewer, and more if the model's lags and dead times need them. So it is again after
        a long gap in u. Errors of angles go the shorter way round.

        Parameters
        ----------
        u, y : array_like
            A record or lists of records, as in ``fit``. Missing outputs do not count.

        Returns
        -------
        float
            The mean over the outputs, each of which is scored over all records together.

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> model = fastgp.GPNOE(1, 1, training="one-step").fit(u, y)
        >>> model.score(u, y) > 0.99
        True
        """
        return score_free_run(self._fitted, u, y)

    def stepper(
        self,
        y_init: ArrayLike | None = None,
        u_init: ArrayLike | None = None,
        *,
        x0: ArrayLike | None = None,
        method: str = "mean",
        random_state: Seed = None,
    ) -> Stepper:
        """A simulation for closed loops: ``step(u[t])`` returns y[t], in one compiled call.

        Parameters
        ----------
        y_init, u_init : array_like with k rows each
            A measured past, read as in `simulate`. The first step is row k.
        x0 : array_like of shape (states,)
            The state of the first step, in place of `y_init`. `u_init` then holds any inputs
            before it, which by default equal the first one.
        method : {"mean", "sample"}
            Whether the plant is the posterior mean, or one function drawn from the posterior.
        random_state : int, Generator or None
            The seed of that draw.

        Returns
        -------
        Stepper
            Its `output` is what the next step will return, and `state` the state behind that.

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> model = fastgp.GPNOE(1, 1, training="one-step").fit(u, y)
        >>> plant = model.stepper(x0=0.0)
        >>> for tick in range(50):
        ...     _ = plant.step(0.5 * (1.0 - plant.output))
        >>> round(plant.output, 1)
        0.5
        """
        return start_stepper(self._fitted, y_init, u_init, x0, method, random_state)

    def filter(
        self,
        y_init: ArrayLike | None = None,
        u_init: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        x0_cov: ArrayLike | None = None,
        offset: bool = False,
    ) -> Filter:
        """A state estimator for closed loops: ``step(u[t], y[t])`` is one compiled call.

        Without `y_init` or `x0` it starts from the states of the training record.

        Parameters
        ----------
        y_init, u_init : array_like with k rows each
            A measured past, which the filter takes in. The first step is row k.
        x0 : array_like of shape (states,)
            The state of the first step, in place of `y_init`. `u_init` then holds any inputs
            before it, which by default equal the first one.
        x0_cov : float or array_like of shape (states,) or (states, states)
            The variance or covariance of `x0`. Without it, `x0` counts as exact.
        offset : bool
            Whether to track a slow disturbance too, so that predictions have no steady error on a
            plant that has changed.

        Returns
        -------
        Filter

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> model = fastgp.GPNOE(1, 1, training="one-step").fit(u, y)
        >>> f = model.filter()
        >>> estimates = [f.step(u[t], y[t]) for t in range(20)]
        >>> bool(abs(f.output - y[20]) < 0.1)
        True
        """
        return start_filter(self._fitted, y_init, u_init, x0, x0_cov, offset)

    def linearize(self, u: ArrayLike | None = None, x: ArrayLike | None = None) -> Linearization:
        """The linear state-space model at the steady state for u, or at the state x.

        Parameters
        ----------
        u : float or array_like of shape (inputs,)
            The constant input; None for a model without one.
        x : array_like of shape (states,), optional
            A state in the form that ``x0`` takes, or the `x` of another linearisation. It need
            not be steady.

        Returns
        -------
        Linearization

        Raises
        ------
        ValueError
            If there is no steady state, or if there are several, which the message lists. If
            just one of them is stable, that is taken with a warning.

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> linear = fastgp.GPNOE(1, 1, training="one-step").fit(u, y).linearize(0.2)
        >>> linear.A.round(1), linear.B.round(1), linear.y.round(1)
        (array([[0.5]]), array([[1.]]), array([0.4]))
        """
        return linearize_at(self._fitted, u, x)

    def update(self, u: Any, y: Any, *, max_centers: int | None = None) -> Self:
        """Learn from one more record, in a time that does not grow with those before it.

        The present posterior is the prior, so all records count alike. The structure and the
        fit's hyperparameters stay, and centres are added where the new data lie. Only if the
        kernel cannot explain the record, as when small inputs had shown no bend, does it gain a
        term, ``added_kernel_``; ``optimize=None`` forbids that.

        Parameters
        ----------
        u, y : array_like or data frame
            A record or lists of records, as in ``fit``.
        max_centers : int, optional
            The budget for each output or state. By default it is 192, or 768 over their number if
            that is less, and never below what the model has.

        Returns
        -------
        self
            Steppers, filters and predictors that were made earlier keep the earlier model. A
            compressed model becomes a plain one.

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> def plant(u):
        ...     return np.convolve(np.tanh(u), [0, *0.5 ** np.arange(20)])[: len(u)]
        >>> u = np.sin(np.arange(150.0) ** 2)
        >>> model = fastgp.GPNOE(1, 1).fit(0.1 * u, plant(0.1 * u))
        >>> model.score(-2 * u, plant(-2 * u)) > 0.9
        False
        >>> model.update(2 * u, plant(2 * u)).score(-2 * u, plant(-2 * u)) > 0.999
        True
        """
        budget = None if max_centers is None else as_count(max_centers, "max_centers")
        learn_more(self, u, y, budget)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._system is not None
