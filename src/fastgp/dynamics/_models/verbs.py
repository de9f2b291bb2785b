"""What GPNOE and GPSSM share: everything that reads a finished fit."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from fastgp._core._predictor import Predictor
from fastgp._core._stepper import Stepper
from fastgp._gp.estimator import Estimator
from fastgp._util.errors import not_fitted
from fastgp._util.progress import Progress
from fastgp._util.typing import Array, Seed
from fastgp._util.validation import as_count, check_choice
from fastgp.dynamics._run.job import METHODS, Job, new_seed
from fastgp.dynamics._run.prediction import predict_ahead
from fastgp.dynamics._run.simulation import run_job
from fastgp.dynamics._run.start import count_runs, read_inputs, read_start
from fastgp.dynamics._run.stepping import start_stepper
from fastgp.dynamics._run.trajectory import Trajectory
from fastgp.dynamics._system import System

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_DOUBLES_AT_A_TIME = 2**16


class DynamicalModel(Estimator):
    """The base of the dynamical models. A subclass's ``fit`` sets ``_system``."""

    _system: System | None = None

    @property
    def _fitted(self) -> System:
        if self._system is None:
            raise not_fitted(self)
        return self._system

    def predictor(self) -> Predictor:
        """A frozen, thread-safe, picklable snapshot of the learned map, for inner loops.

        For a GPSSM it maps ``[x[t], u[t]]`` to ``x[t + 1]``. For a GPNOE it maps the lagged
        outputs and then the lagged inputs, both oldest first, to ``y[t]``. Its results always
        have an axis of outputs.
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
            None for a model without input.
        y_init : array_like of shape (k,) or (k, outputs), or a batch (runs, k, outputs)
            The outputs measured during ``u[:k]``. They are the first k rows of the result, unless
            the states are hidden: then they serve to estimate the state at row 0 and its
            covariance.
        x0 : array_like of shape (states,), or a batch (runs, states)
            The state at row 0, in place of `y_init`. That of a GPNOE is its `n_out` latest
            outputs, oldest first. Without either, hidden states start as training found them.
        x0_cov : float or array_like of shape (states,) or (states, states), or a batch
            The variance or covariance of `x0`. The method "mean" does not use it.
        u_init : array_like of shape (rows, inputs), optional
            The inputs before row 0, which a GPNOE reads after `x0`. By default they equal u[0].
        steps : int, optional
            T, for a model without input.
        method : {"mean", "linear", "moments", "sample"}
            "mean" feeds back the posterior mean. "linear" adds a first-order variance, and
            "moments" matches the mean and covariance of each step. Both treat the steps as
            independent and can be too narrow. "sample" draws one function for each trajectory.
        include_noise : bool
            Whether the uncertainty is that of a measurement, with the plant's noise too.
        n_samples : int
            The trajectories of "sample". The runs of a batch share the functions and the noise.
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
            If a run diverges. The message names the step.
        """
        system = self._fitted
        check_choice(method, "method", METHODS)
        inputs, batched = read_inputs(system, u, steps)
        start, batches = read_start(system, inputs, y_init, x0, x0_cov, u_init)
        if batched:
            batches["u"] = len(inputs)
        runs, draws, seed = range(count_runs(batches)), range(1), None
        if method == "sample":
            draws, seed = range(as_count(n_samples, "n_samples")), new_seed(random_state)
        noisy = bool(include_noise)
        job = Job(system, inputs, start, runs, method, noisy, draws, seed, bool(batches))
        with Progress(progress, "simulate", len(draws) * len(runs) * inputs.shape[1]) as bar:
            states, outputs, std = run_job(job, executor, bar)

        def shaped(array: Array) -> Array:
            array = array if batches else array[0]
            return array[..., 0] if system.flat else array

        if method == "sample":
            samples, states = outputs.swapaxes(0, 1), states.swapaxes(0, 1)
            mean, std = _mean_and_std(samples)
            states = states if batches else states[0]
            return Trajectory(shaped(mean), shaped(std), shaped(samples), states)
        std = None if std is None else shaped(std[0])
        return Trajectory(shaped(outputs[0]), std, None, states[0] if batches else states[0, 0])

    def predict(
        self,
        u: Any,
        y: Any,
        horizon: int = 1,
        return_std: bool = False,
        include_noise: bool = False,
        *,
        progress: bool = True,
    ) -> Any:
        """Predict each row t of a record from u and the outputs measured up to row t - horizon.

        Rows with too short a past are predicted from the earliest past that the model can use.
        That past itself is returned as it is. Hidden states are followed by an extended Kalman
        filter, which starts from the states of the training record.

        Parameters
        ----------
        u, y : array_like
            A record or lists of records, as in ``fit``.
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
        """
        method, steps = "linear" if return_std else "mean", as_count(horizon, "horizon")
        return predict_ahead(self._fitted, u, y, steps, method, bool(include_noise), progress)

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
            A measured past. The first step is row k.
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
        """
        return start_stepper(self._fitted, y_init, u_init, x0, method, random_state)

    def __sklearn_is_fitted__(self) -> bool:
        return self._system is not None


def _mean_and_std(samples: Array) -> tuple[Array, Array]:
    """Over the draws of samples (runs, draws, T, outputs), with little scratch memory."""
    runs, draws, steps, columns = samples.shape
    mean, std = np.empty((runs, steps, columns)), np.empty((runs, steps, columns))
    length = max(1, _DOUBLES_AT_A_TIME // max(1, runs * draws * columns))
    for first in range(0, steps, length):
        rows = slice(first, first + length)
        gaps = samples[:, :, rows] - samples[:, :1, rows]  # Equal samples give exactly 0.
        mean[:, rows], std[:, rows] = samples[:, 0, rows] + gaps.mean(axis=1), gaps.std(axis=1)
    return mean, std
