"""What every dynamical fit produces."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fastgp._frozen import Frozen
from fastgp._posterior import Posterior
from fastgp._typing import Array
from fastgp._validation import Names


@dataclass(frozen=True, eq=False)
class System(Frozen):
    """A learned map f that feeds a shift register.

    With q the outputs of f and ``w[t] = f(z[t])``, the argument of f is, oldest first,

        z[t] = [w[t - n_out], ..., w[t - 1], u[t - delay - n_in + 1], ..., u[t - delay]].

    In a GP-NOE, w is the output. In a GP-SSM it is the state and ``n_out = n_in = delay = 1``.
    f gives the next value itself, not an increment: an identity belongs in its mean's slope.
    """

    posterior: Posterior  # of f; never flat
    n_out: int
    n_in: int
    delay: int
    n_inputs: int  # columns of u; 0 if there is no input
    flat: bool  # whether the fitted y was 1-D
    noise_variance: Array  # (outputs,) of the measurement of y; it is not fed back
    process_variance: Array  # (q,) added to w at every step, and fed back

    # y = w if None. Else y = observation @ w, or observation(w) for rows of states (m, q).
    observation: Array | Callable[[Array], Any] | None = None

    # What is known of hidden states before any output is measured.
    state_mean: Array | None = None  # (q,)
    state_covariance: Array | None = None  # (q, q)

    # The columns of u and y, if those were data frames.
    input_names: Names = None
    output_names: Names = None

    @property
    def q(self) -> int:
        return self.posterior.n_outputs

    @property
    def n_outputs(self) -> int:
        return len(self.noise_variance)

    @property
    def input_history(self) -> int:
        """How many rows of u before row t are read for row t."""
        return self.delay + self.n_in - 1 if self.n_inputs and self.n_in else 0

    @property
    def history(self) -> int:
        """The rows that come before the first one that can be predicted."""
        return max(self.n_out, self.input_history)
