"""The filter that users hold."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from fastgp._core._filter import KalmanFilter
from fastgp._util.typing import Seed
from fastgp._util.validation import check_choice
from fastgp.dynamics._run.delays import held_before
from fastgp.dynamics._run.free_run import free_run
from fastgp.dynamics._run.gaussian import prior_of
from fastgp.dynamics._run.host import Host
from fastgp.dynamics._run.job import METHODS
from fastgp.dynamics._run.kalman import blind_rows, take_in
from fastgp.dynamics._run.signals import Inputs, check_single, read_inputs, read_past
from fastgp.dynamics._run.start import Start, at_state, check_start, read_start
from fastgp.dynamics._run.trajectory import Trajectory
from fastgp.dynamics._system import System

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Filter(KalmanFilter):
    """Follows a running plant through its measurements. Get one from a model's ``filter()``.

    It is an extended Kalman filter that takes the GP's variance as process noise, skips missing
    measurements and resists outliers. It belongs to one thread, and a call that fails leaves it
    where it was. A copy, made by ``copy.copy`` or through pickle, goes on by itself.

    Attributes
    ----------
    output, state, covariance
        The prediction for the next row.
    innovation, innovation_variance
        How far the last row's measurement was from its prediction, and the variance expected.
    state_offset, output_offset
        The disturbance that ``offset=True`` tracks; else zeros.

    Examples
    --------
    >>> import fastgp, numpy as np
    >>> u = np.sin(np.arange(60.0) ** 2)
    >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
    >>> f = fastgp.GPNOE(1, 1, training="one-step").fit(u, y).filter(y[:9], u[:9])
    >>> estimate = f.step(u[9], y[9] + 5)  # a faulty reading
    >>> bool(f.innovation**2 > 100 * f.innovation_variance), bool(abs(estimate - y[9]) < 0.2)
    (True, True)
    """

    __slots__ = ()

    def __repr__(self) -> str:
        return f"<Filter at row {self._row}>"

    def simulate(
        self,
        u: ArrayLike | None = None,
        method: str = "mean",
        *,
        steps: int | None = None,
        include_noise: bool = False,
        n_samples: int = 100,
        random_state: Seed = None,
        progress: bool = True,
        executor: Executor | None = None,
    ) -> Trajectory:
        """Run the model from the present belief, offsets included. The filter stays as it is.

        Parameters
        ----------
        u : array_like of shape (T,) or (T, inputs), or a batch (runs, T, inputs)
            Row 0 is the filter's next row.
        method, steps, include_noise, n_samples, random_state, progress, executor
            As in the model's ``simulate``.

        Returns
        -------
        Trajectory

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> f = fastgp.GPNOE(1, 1, training="one-step").fit(u, y).filter(y[:9], u[:9])
        >>> candidates = np.linspace(-1, 1, 21)[:, None, None].repeat(8, axis=1)
        >>> f.simulate(candidates).mean.shape
        (21, 8)
        """
        register, covariance = self._belief()
        system = self._host.system
        check_choice(method, "method", METHODS)
        inputs = read_inputs(system, u, steps)
        earlier = self._inputs[None, : system.input_history]
        if not self._has_inputs:
            earlier = held_before(inputs.values, system.input_history)
        if self._is_current:
            start = at_state(system, register[None], covariance[None], earlier)
        else:
            start = Start(np.empty((1, 0, system.q)), register[None], earlier, covariance[None])
        if self._tracks_offset:
            start = Start(
                *start[:5], self.state_offset[None], np.reshape(self.output_offset, (1, -1))
            )
        batches = {"u": len(inputs.values)} if inputs.batched else {}
        settings = method, include_noise, n_samples, random_state, progress, executor
        return free_run(system, inputs, start, batches, *settings)


def start_filter(
    system: System, y_init: Any, u_init: Any, x0: Any, x0_cov: Any, offset: Any
) -> Filter:
    """A filter at the row after `y_init`, or else at row 0."""
    check_start(y_init, x0, x0_cov)
    if not isinstance(offset, bool | np.bool_):
        raise ValueError(f"offset is {offset!r}, but must be True or False.")
    host, (mean, covariance), offset = Host(system), prior_of(system), bool(offset)
    if y_init is not None:
        u, y = read_past(system, y_init, u_init)
        kalman = Filter(host, mean, covariance, None, blind_rows(system), offset)
        take_in(kalman, u, y, 0, False)
        return kalman
    none, state = Inputs(np.zeros((1, 0, system.n_inputs))), mean if x0 is None else x0
    start, batches = read_start(system, none, None, state, x0_cov, u_init, True)
    check_single(bool(batches))
    earlier = None if u_init is None else start.earlier[0]
    if x0 is None:
        return Filter(
            host, mean, covariance, earlier, blind_rows(system, u_init is not None), offset
        )
    covariance = np.zeros_like(covariance) if start.covariance is None else start.covariance[0]
    return Filter(host, start.registers[0], covariance, earlier, 0, offset)
