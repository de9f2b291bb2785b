"""What GPNOE and GPSSM share in fitting."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from fastgp._core._blas_threads import one_blas_thread
from fastgp._util.errors import not_fitted, warn
from fastgp._util.progress import Progress
from fastgp._util.typing import Array
from fastgp.dynamics._models.arguments import check_plan
from fastgp.dynamics._models.page import describe, page_of
from fastgp.dynamics._models.verbs import DynamicalModel
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._records.records import Records, warn_of
from fastgp.dynamics._records.spans import Lags
from fastgp.dynamics._report import Report, Training
from fastgp.dynamics._system import System
from fastgp.dynamics._train import train
from fastgp.dynamics._train.assembly import Outcome
from fastgp.dynamics._train.doubts import Doubt, find_doubts
from fastgp.dynamics._train.feedback import feedback_share
from fastgp.dynamics._train.one_step import posterior_of
from fastgp.dynamics._train.problem import Structure
from fastgp.dynamics._train.settings import Settings, do_nothing, read_settings
from fastgp.kernels import Kernel
from fastgp.regression._base import Regressor

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_EXCERPT = 2000  # rows


class Learner(DynamicalModel):
    """A dynamical model that sets its own ``_system``."""

    _is_state_space: ClassVar[bool]
    training: str
    progress: bool
    angles: Sequence[int | str]
    bad_data: str
    _report: Training | None = None
    _page: Report | None = None
    _excerpt: tuple[Array, Array] | None = None  # consecutive rows of u and y from training

    @property
    def training_(self) -> Training | None:
        """How training went, or None after one-step training and for a model from a regressor."""
        if self._system is None:
            raise not_fitted(self)
        return self._report

    @property
    def report_(self) -> Report:
        """What the model is, how it validated and what to distrust, in plain words."""
        form = describe(self._fitted, self._is_state_space)
        return self._page or Report((*form, "There is no account of the record that it came from."))

    @property
    def kernel_(self) -> Kernel | list[Kernel]:
        """The fitted kernel of each output or state; a list unless y was 1-D and is the state."""
        system = self._fitted
        kernels = [fitted for fitted, _ in system.kernels]
        return kernels[0] if system.flat and len(kernels) == 1 else kernels

    @property
    def noise_variance_(self) -> float | Array:
        """Of each output: its free run's error, its sensor's noise or its one-step error.

        These are what simulation, prediction and one-step training take for noise.
        """
        system = self._fitted
        is_equation_error = system.observation is None and not system.noise_variance.any()
        noise = system.process_variance if is_equation_error else system.noise_variance.copy()
        return float(noise[0]) if system.flat else noise

    @property
    def process_covariance_(self) -> Array:
        """Of the noise that enters the state at each step; 0 after simulation training."""
        return self._fitted.process_covariance.copy()

    def fit(self, u: ArrayLike | None, y: ArrayLike) -> Self:
        """Learn from a log.

        Parameters
        ----------
        u : array_like or data frame of shape (T,) or (T, inputs), a list of them, or None
            One row for each time step. A list holds several records. None means no input.
        y : array_like or data frame of shape (T,) or (T, outputs), or a list of them
            NaN marks a missing sample. A frame's time index sets ``dt_`` and shows lost rows.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> u = np.random.default_rng(0).uniform(-1, 1, 100)
        >>> model = fastgp.GPNOE(n_out=1, n_in=1).fit(u, np.tanh(np.roll(u, 1)))
        >>> model.simulate([0.5, 0.0], y_init=[0.0]).mean.round(2)
        array([0.  , 0.46])
        """
        records = read_records(u, y, self.angles, self.bad_data)
        with one_blas_thread, Progress(self.progress, "Training") as bar:
            structure, settings = self._plan(records, bar.advance)
            outcome = train(records, structure, settings)
            doubts = find_doubts(records, settings, outcome, feedback_share(records))
        start = "Nominal model" if callable(settings.mean) else "Linear model"
        scores = ("This model", outcome.score), (start, outcome.baseline)
        candidates = [(name, float(score.by_output.mean())) for name, score in scores]
        return self._keep(records, outcome, doubts, candidates)

    def _structure(self, records: Records) -> Structure:
        raise NotImplementedError

    def _lags(self, n_inputs: int | None) -> Lags:
        raise NotImplementedError

    def _plan(
        self, records: Records, advance: Callable[[], None] = do_nothing
    ) -> tuple[Structure, Settings]:
        """The constructor's arguments, checked against the records."""
        structure = self._structure(records)
        settings = read_settings(self, structure.q, records.y.shape[1])
        check_plan(records, structure, settings)
        return structure, dataclasses.replace(settings, advance=advance)

    def _keep(
        self,
        records: Records,
        outcome: Outcome,
        doubts: Sequence[Doubt],
        candidates: Sequence[tuple[str, float]],
        remarks: Sequence[str] = (),
    ) -> Self:
        """Warn first, since a warning may be set to raise, and then become the fitted model."""
        page = page_of(
            records, outcome, self._is_state_space, self.training, doubts, candidates, remarks
        )
        warn_of(records)
        for category in dict.fromkeys(doubt.category for doubt in doubts):
            if category is not None:
                warn(" ".join(each.words for each in doubts if each.category is category), category)
        self._system, self._report = outcome.system, outcome.training
        self._page, self._excerpt = page, _excerpt_of(records)
        return self

    def _adopt(self, gp: Regressor) -> Self:
        """Take a fitted regressor for f. Its columns beyond the past outputs are the inputs'."""
        if not isinstance(gp, Regressor):
            raise TypeError(f"gp is {gp!r}, but must be a fitted GPRegressor or SparseGPRegressor.")
        (posterior, noise), (n_out, n_in, _) = posterior_of(gp), self._lags(None)
        rest = posterior.d - n_out * posterior.n_outputs
        if rest < 0 or (rest % n_in if n_in else rest):
            raise ValueError(
                f"The regressor has {posterior.d} columns, but needs {n_out} for each of its "
                f"{posterior.n_outputs} outputs, and then {n_in} for each input."
            )
        lags, flat = self._lags(rest // n_in if rest else 0), gp._fitted.posterior.flat
        self._system = System(posterior, *lags, flat, 0 * noise, np.diag(noise))
        return self


def _excerpt_of(records: Records) -> tuple[Array, Array]:
    """The piece of the longest stretch in which the outputs move most, for `compress` to run."""
    longest = int(np.argmax(records.lengths))
    first, length = sum(records.lengths[:longest]), records.lengths[longest]
    count = min(length, _EXCERPT)
    starts = np.linspace(first, first + length - count, 2 * (length // count)).astype(int)
    start = max(starts, key=lambda at: (records.filled[at:][:count].std(0) / records.spread).sum())
    return records.u[start:][:count].copy(), records.y[start:][:count].copy()
