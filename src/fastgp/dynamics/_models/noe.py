"""The Gaussian-process nonlinear output-error model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

from fastgp._util.typing import Seed
from fastgp._util.validation import as_count
from fastgp.dynamics._models.arguments import MOST_LAGS, read_delays
from fastgp.dynamics._models.learner import Learner
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags
from fastgp.dynamics._train.problem import Structure
from fastgp.kernels import Kernel
from fastgp.regression._base import Regressor

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class GPNOE(Learner):
    """``y[t] = h(y[t-n_out .. t-1], u[t-delay-n_in+1 .. t-delay])``, with a GP for h.

    The argument of h is oldest first: all outputs of one row after another, and then the inputs
    likewise.

    Parameters
    ----------
    n_out, n_in : int
        The rows of past outputs and of inputs that h reads; at most 10,000 each.
    delay : int or sequence of int
        The age of the newest input; one for all inputs or one for each. With 0, u[t] acts on y[t]
        at once. A dead time adds no columns to h, and is at most 10,000,000.
    training : {"simulation", "prediction", "one-step"}
        Whether h is trained on its own fed-back outputs; on the innovations of a Kalman filter,
        which learns process and sensor noise apart; or on the measured outputs (NARX).
    kernel : Kernel or list of Kernel, optional
        One for all outputs or one for each. The default is linear plus squared exponential,
        both with ARD.
    mean : {"linear", "constant", "zero"}, float or callable
        The prior mean of h. A callable is a nominal model, from arguments (m, d) to next outputs
        (m,) or (m, outputs); the GP learns what it misses.
    noise_variance : float or array_like, optional
        Of each output's measurement; learned if None.
    optimize : {"likelihood", None}
        None keeps the kernel's hyperparameters.
    n_inducing : int, optional
        The most centres for each output. By default it grows with the record.
    validation : float
        The share of the rows on which training picks its iterate.
    random_state : int, Generator or None
        Seeds the choice of centres and segments.
    progress : bool
        Whether work that takes over two seconds shows a bar on a terminal or in a notebook.
    angles : sequence of int or str
        The columns of y, in radians, that wrap.
    bad_data : {"skip", "keep"}
        Whether spikes, filler values and frozen spells are set aside. NaN is always a gap.

    Attributes
    ----------
    kernel_, noise_variance_, process_covariance_
        The fitted values; per output if y is 2-D.
    training_ : Training or None
    report_ : Report

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> u, y = np.random.default_rng(0).uniform(-1, 1, 150), np.zeros(150)
    >>> for t in range(1, 150):
    ...     y[t] = 0.8 * y[t - 1] + np.tanh(2 * u[t - 1])
    >>> fastgp.GPNOE(n_out=1, n_in=1).fit(u[:100], y[:100]).score(u[100:], y[100:]) > 0.99
    True
    """

    _is_state_space = False

    def __init__(
        self,
        n_out: int = 4,
        n_in: int = 4,
        delay: int | Sequence[int] = 1,
        training: str = "simulation",
        *,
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
        self.n_out = n_out
        self.n_in = n_in
        self.delay = delay
        self.training = training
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
        lags = self._lags(records.u.shape[1])
        if lags.n_in == 0 and lags.delays:
            raise ValueError("n_in is 0, so u would have no effect. Pass u=None, or raise n_in.")
        return Structure(lags, records.y.shape[1])

    @classmethod
    def from_regressor(
        cls, gp: Regressor, n_out: int = 4, n_in: int = 4, delay: int | Sequence[int] = 1
    ) -> Self:
        """The model whose h is a fitted regressor. Later changes to that do not reach the model.

        Parameters
        ----------
        gp : GPRegressor or SparseGPRegressor
            Fitted from the columns of h's argument, in their order, to the next outputs.
        n_out, n_in, delay
            As in `GPNOE`.

        Returns
        -------
        GPNOE
            Fitted. The regressor's noise is its process noise.

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> Z = np.random.default_rng(0).uniform(-1, 1, (50, 2))
        >>> gp = fastgp.GPRegressor(noise_variance=1e-6).fit(Z, Z @ [0.5, 0.3])
        >>> model = fastgp.GPNOE.from_regressor(gp, n_out=1, n_in=1)
        >>> model.simulate(np.zeros(3), y_init=[0.8]).mean.round(2)
        array([0.8, 0.4, 0.2])
        """
        return cls(n_out, n_in, delay, "one-step")._adopt(gp)

    def _lags(self, n_inputs: int | None) -> Lags:
        n_out = as_count(self.n_out, "n_out", most=MOST_LAGS)
        n_in = as_count(self.n_in, "n_in", 0, MOST_LAGS)
        return Lags(n_out, n_in, read_delays(self.delay, n_inputs))
