"""The Gaussian-process state-space model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fastgp._util.typing import Array, Seed
from fastgp._util.validation import as_count, as_floats
from fastgp.dynamics._models.arguments import MOST_STATES, read_delays
from fastgp.dynamics._models.learner import Learner
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags
from fastgp.dynamics._run.observation import read_observation
from fastgp.dynamics._train.problem import Structure
from fastgp.kernels import Kernel
from fastgp.regression._base import Regressor

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class GPSSM(Learner):
    """``x[t] = f(x[t-1], u[t-delay])`` with a GP for f, and ``y[t] = g(x[t])`` for a known g.

    Parameters
    ----------
    n_states : int, optional
        By default the columns of an `observation` matrix, or else those of y: all states are
        measured. At most 1,000.
    observation : array_like of shape (outputs, n_states) or callable, optional
        The map g. By default y is the first states. A callable takes states (m, n_states) and
        returns (m,) or (m, outputs).
    training : {"simulation", "prediction", "one-step"}
        As in `GPNOE`. Hidden states need one of the first two.
    delay : int or sequence of int
        The rows that an input takes to reach the states; one for all inputs or one for each.
    feedthrough : bool
        Whether y[t] has a term that is linear in u[t]. For any other direct effect, use
        ``delay=0`` and one more state.
    kernel : Kernel or list of Kernel, optional
        One for all states or one for each, on the columns [x, u]. The default is linear plus
        squared exponential, both with ARD.
    mean : {"linear", "constant", "zero"}, float or callable
        The prior mean of f. A callable is a nominal model, from rows [x, u] to the next states;
        the GP learns what it misses.
    noise_variance, optimize, n_inducing, validation, random_state, progress, angles, bad_data
        As in `GPNOE`.

    Attributes
    ----------
    kernel_, noise_variance_, process_covariance_, training_, report_
        As in `GPNOE`, with a kernel for each state.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> u, x = np.random.default_rng(0).uniform(-1, 1, 150), np.zeros(150)
    >>> for t in range(1, 150):
    ...     x[t] = 0.8 * x[t - 1] + np.tanh(2 * u[t - 1])
    >>> fastgp.GPSSM().fit(u[:100], x[:100]).score(u[100:], x[100:]) > 0.99
    True
    """

    _is_state_space = True

    def __init__(
        self,
        n_states: int | None = None,
        observation: ArrayLike | Callable[[Array], Any] | None = None,
        training: str = "simulation",
        *,
        delay: int | Sequence[int] = 1,
        feedthrough: bool = False,
        kernel: Kernel | Sequence[Kernel] | None = None,
        mean: Any = "linear",
        noise_variance: ArrayLike | None = None,
        optimize: str | None = "likelihood",
        n_inducing: int | None = None,
        validation: float = 0.25,
        random_state: Seed = 0,
        progress: bool = True,
        angles: Sequence[int | str] = (),
        bad_data: str = "skip",
    ) -> None:
        self.n_states = n_states
        self.observation = observation
        self.training = training
        self.delay = delay
        self.feedthrough = feedthrough
        self.kernel = kernel
        self.mean = mean
        self.noise_variance = noise_variance
        self.optimize = optimize
        self.n_inducing = n_inducing
        self.validation = validation
        self.random_state = random_state
        self.progress = progress
        self.angles = angles
        self.bad_data = bad_data

    def _structure(self, records: Records) -> Structure:
        lags, n_outputs = self._lags(records.u.shape[1]), records.y.shape[1]
        n_states = self._count_states(n_outputs)
        if not isinstance(self.feedthrough, bool | np.bool_):
            raise ValueError(f"feedthrough is {self.feedthrough!r}, but must be True or False.")
        if self.feedthrough and not lags.delays:
            raise ValueError("feedthrough is True, but u is None. Pass u, or feedthrough=False.")
        if self.observation is None and n_states == n_outputs and not self.feedthrough:
            return Structure(lags, n_states)
        if self.training == "one-step":
            raise ValueError(
                "One-step training needs measured states, but n_states, observation or feedthrough "
                "says that they are hidden. Use training='prediction', or a GPNOE."
            )
        if records.angles and self.observation is not None:
            raise ValueError(
                "An angle must be one of the states, so angles= does not go with an observation. "
                "Leave observation out: y is then the first states."
            )
        observation = read_observation(self.observation, n_states, n_outputs)
        return Structure(lags, n_states, observation, bool(self.feedthrough))

    def _lags(self, n_inputs: int | None) -> Lags:
        return Lags(1, 1, read_delays(self.delay, n_inputs))

    @classmethod
    def from_regressor(cls, gp: Regressor) -> Self:
        """The model whose f is a fitted regressor. Later changes to that do not reach the model.

        Parameters
        ----------
        gp : GPRegressor or SparseGPRegressor
            Fitted from the columns [x, u] to the next states.

        Returns
        -------
        GPSSM
            Fitted, with all states measured. The regressor's noise is its process noise.

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> Z = np.random.default_rng(0).uniform(-1, 1, (50, 2))
        >>> gp = fastgp.GPRegressor(noise_variance=1e-6).fit(Z, Z @ [0.5, 0.3])
        >>> fastgp.GPSSM.from_regressor(gp).simulate(np.zeros(3), x0=[0.8]).mean.round(2)
        array([0.8, 0.4, 0.2])
        """
        return cls(training="one-step")._adopt(gp)

    def _count_states(self, n_outputs: int) -> int:
        if self.n_states is not None:
            return as_count(self.n_states, "n_states", most=MOST_STATES)
        if callable(self.observation):
            raise ValueError("A callable observation needs n_states, the number of its columns.")
        if self.observation is None:
            return n_outputs
        return as_floats(self.observation, "observation").reshape(-1).size // n_outputs
