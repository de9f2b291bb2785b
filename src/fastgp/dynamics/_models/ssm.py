"""The Gaussian-process state-space model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

from fastgp._util.typing import Array, Seed
from fastgp._util.validation import as_count, as_floats
from fastgp.dynamics._models.learner import Learner
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags
from fastgp.dynamics._run.observation import read_observation
from fastgp.kernels import Kernel
from fastgp.regression._base import Regressor

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class GPSSM(Learner):
    """``x[t+1] = f(x[t], u[t])`` with a GP for f, and ``y[t] = g(x[t])`` for a known g.

    Parameters
    ----------
    n_states : int, optional
        By default the columns of an `observation` matrix, or else those of y: all states are
        measured.
    observation : array_like of shape (outputs, n_states) or callable, optional
        The map g. By default y is the first states. A callable takes states (m, n_states) and
        returns (m,) or (m, outputs).
    training : {"simulation", "one-step"}
        Whether f is trained on its own fed-back states, or on measured ones. Hidden states need
        the first.
    kernel : Kernel or list of Kernel, optional
        One for all states or one for each, on the columns [x, u]. The default is linear plus
        squared exponential, both with ARD.
    mean : {"linear", "constant", "zero"}, float or callable
        The prior mean of f. A callable is a nominal model, from rows [x, u] to the next states;
        the GP learns what it misses.
    noise_variance, optimize, n_inducing, validation, random_state, progress
        As in `GPNOE`.

    Attributes
    ----------
    kernel_, noise_variance_, training_
        As in `GPNOE`, with a kernel for each state.
    """

    def __init__(
        self,
        n_states: int | None = None,
        observation: ArrayLike | Callable[[Array], Any] | None = None,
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
    ) -> None:
        self.n_states = n_states
        self.observation = observation
        self.training = training
        self.kernel = kernel
        self.mean = mean
        self.noise_variance = noise_variance
        self.optimize = optimize
        self.n_inducing = n_inducing
        self.validation = validation
        self.random_state = random_state
        self.progress = progress

    def _form(self, records: Records) -> tuple[Lags, Any, int]:
        n_outputs = records.y.shape[1]
        n_states = self._count_states(n_outputs)
        if self.observation is None and n_states == n_outputs:
            return Lags(), None, n_states
        observation = read_observation(self.observation, n_states, n_outputs)
        if self.training == "one-step":
            raise ValueError(
                "One-step training needs measured states, but n_states or observation says that "
                "they are hidden. Use training='simulation', or a GPNOE."
            )
        return Lags(), observation, n_states

    @classmethod
    def from_regressor(cls, gp: Regressor) -> Self:
        """The model whose f is a regressor fitted from the columns [x, u] to the next states.

        Later changes to `gp` do not reach the model.
        """
        return cls(training="one-step")._adopt(gp, Lags())

    def _count_states(self, n_outputs: int) -> int:
        if self.n_states is not None:
            return as_count(self.n_states, "n_states")
        if callable(self.observation):
            raise ValueError("A callable observation needs n_states, the number of its columns.")
        if self.observation is None:
            return n_outputs
        return as_floats(self.observation, "observation").reshape(-1).size // n_outputs
