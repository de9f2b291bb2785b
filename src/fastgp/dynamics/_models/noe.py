"""The Gaussian-process nonlinear output-error model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

from fastgp._util.typing import Seed
from fastgp._util.validation import as_count
from fastgp.dynamics._models.learner import Learner
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags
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
        The rows of past outputs and of inputs that h reads.
    delay : int
        The age of the newest input. With 0, u[t] acts on y[t] at once.
    training : {"simulation", "one-step"}
        Whether h is trained on its own fed-back outputs, or on the measured ones (NARX).
    kernel : Kernel or list of Kernel, optional
        One for all outputs or one for each. The default is linear plus squared exponential,
        both with ARD.
    mean : {"linear", "constant", "zero"}, float or callable
        The prior mean of h. A callable is a nominal model, from arguments (m, d) to next outputs
        (m,) or (m, outputs); the GP learns what it misses.
    noise_variance : float or array_like, optional
        Of each output; learned if None.
    optimize : {"likelihood", None}
        None keeps the kernel's hyperparameters.
    n_inducing : int, optional
        The most centres for each output. By default it grows with the record.
    validation : float
        The share of the rows on which simulation training picks its iterate.
    random_state : int, Generator or None
        Seeds the choice of centres and segments.
    progress : bool
        Whether work that takes over two seconds shows a bar on a terminal or in a notebook.

    Attributes
    ----------
    kernel_, noise_variance_
        The fitted values; per output if y is 2-D.
    training_
        After simulation training its ``start_error``, ``validation_error``, ``final_error``,
        ``horizon`` and ``iterations``; else None.
    """

    def __init__(
        self,
        n_out: int = 4,
        n_in: int = 4,
        delay: int = 1,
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

    def _form(self, records: Records) -> tuple[Lags, Any, int]:
        lags = self._lags()
        if lags.n_in == 0 and records.u.shape[1]:
            raise ValueError("n_in is 0, so u would have no effect. Pass u=None, or raise n_in.")
        return lags, None, records.y.shape[1]

    @classmethod
    def from_regressor(cls, gp: Regressor, n_out: int = 4, n_in: int = 4, delay: int = 1) -> Self:
        """The model whose h is a fitted regressor, with its columns in the order of h's argument.

        Later changes to `gp` do not reach the model.
        """
        model = cls(n_out, n_in, delay, "one-step")
        return model._adopt(gp, model._lags())

    def _lags(self) -> Lags:
        n_out, n_in = as_count(self.n_out, "n_out"), as_count(self.n_in, "n_in", 0)
        return Lags(n_out, n_in, as_count(self.delay, "delay", 0))
