"""What every dynamical fit produces."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastgp._gp.posterior import Posterior
from fastgp._util.frozen import Frozen
from fastgp._util.typing import Array
from fastgp._util.validation import Names
from fastgp.kernels import Kernel, Sum


@dataclass(frozen=True, eq=False)
class System(Frozen):
    """A learned map f that feeds a shift register, and the sensor that reads it.

    With q the outputs of f, and ``v[t, j] = u[t - delays[j], j]`` the delayed inputs,

        w[t] = f(w[t - n_out], ..., w[t - 1], v[t - n_in + 1], ..., v[t]) + process noise
        y[t] = g(w[t]) + feedthrough (u[t] - input_mean) + drift[t] + sensor noise.

    In a GP-NOE, w is the output. In a GP-SSM it is the state and ``n_out = n_in = 1``.
    f gives the next value itself, not an increment: an identity belongs in its mean's slope.
    """

    posterior: Posterior  # of f; never flat
    n_out: int
    n_in: int
    delays: tuple[int, ...]  # one for each column of u
    flat: bool  # whether the fitted y was 1-D
    noise_variance: Array  # (outputs,) of the sensor; it is not fed back
    process_covariance: Array  # (q, q) of what is added to w at every step, and fed back

    # g is the identity if None. Else g(w) = observation @ w, or observation(w) for rows (m, q).
    observation: Array | Callable[[Array], Any] | None = None

    # What is known of the register before any output is measured. With these a run starts from an
    # estimate; without them, from the measured outputs themselves.
    state_mean: Array | None = None  # (n_out q,)
    state_covariance: Array | None = None  # (n_out q, n_out q)

    # The columns of u and y, if those were data frames.
    input_names: Names = None
    output_names: Names = None

    feedthrough: Array | None = None  # (outputs, inputs); only beside an observation
    input_mean: Array | None = None  # (inputs,) in training; always there with a feedthrough

    # What the model is likely to miss on a new record, beyond its noise: for each output a
    # stationary first-order process. It widens the bands of measurements, and is not fed back.
    drift_variance: Array | None = None  # (outputs,)
    drift_pole: Array | None = None  # (outputs,) its correlation from one row to the next

    # Outputs that wrap, each logged in [floor, floor + 2 pi). Such an output is the value of f with
    # the same index, which runs on unwrapped: a whole turn added to all its lags adds one to that
    # value of f, and changes no other.
    angles: tuple[int, ...] = ()
    angle_floors: tuple[float, ...] = ()

    dt: float | None = None  # seconds a row

    has_added_terms: bool = False  # whether the last term of each kernel came from an update

    @cached_property
    def q(self) -> int:
        return self.posterior.n_outputs

    @cached_property
    def n_inputs(self) -> int:
        return len(self.delays)

    @cached_property
    def n_outputs(self) -> int:
        return len(self.noise_variance)

    @cached_property
    def delay(self) -> int:
        """The shortest dead time."""
        return min(self.delays, default=1)

    @property
    def kernels(self) -> list[tuple[Kernel, Kernel | None]]:
        """For each value of f, the kernel of its fit and any term that an update has added."""
        kernels = [self.posterior.expansion_of(i).kernel for i in range(self.q)]
        return [_split(kernel) if self.has_added_terms else (kernel, None) for kernel in kernels]

    @property
    def process_variance(self) -> Array:
        return self.process_covariance.diagonal().copy()

    @cached_property
    def input_history(self) -> int:
        """How many rows of u before row t are read for row t."""
        return max(self.delays) + self.n_in - 1 if self.delays and self.n_in else 0

    @cached_property
    def history(self) -> int:
        """The rows that come before the first one that can be predicted."""
        return max(self.n_out, self.input_history)

    @cached_property
    def input_lags(self) -> int:
        """The rows of inputs that f reads; none if there is no input."""
        return self.n_in if self.delays else 0

    @property
    def least_past(self) -> int:
        """The fewest measured rows that a run can start from."""
        return self.history if self.state_mean is None else 1

    @property
    def band_noise(self) -> Array:
        """The variance that the band of a measurement has beyond its state's: noise and drift."""
        return self.noise_variance + (0 if self.drift_variance is None else self.drift_variance)

    @cached_property
    def seconds_a_step(self) -> float:
        """Roughly, for one evaluation of f."""
        return 2e-8 + sum(part.basis.seconds_per_row for part in self.posterior.expansions)


def _split(kernel: Kernel) -> tuple[Kernel, Kernel | None]:
    if not isinstance(kernel, Sum) or len(kernel.parts) < 2:
        return kernel, None
    *fitted, added = kernel.parts
    return Sum(*fitted) if len(fitted) > 1 else fitted[0], added


def companion(slope: Array, n: int) -> Array:
    """The matrix (n, n) that moves a shift register of n numbers, from df/dz (q, d)."""
    return np.vstack([np.eye(n)[len(slope) :], slope[:, :n]])
