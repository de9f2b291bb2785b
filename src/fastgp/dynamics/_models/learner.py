"""What GPNOE and GPSSM share in fitting."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np

from fastgp._util.errors import not_fitted
from fastgp._util.typing import Array
from fastgp.dynamics._models.verbs import DynamicalModel
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags
from fastgp.dynamics._report import Report, Training
from fastgp.dynamics._system import System
from fastgp.dynamics._train import train
from fastgp.dynamics._train.assembly import bare_system
from fastgp.dynamics._train.iterate import Noises
from fastgp.dynamics._train.one_step import regress
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.settings import read_settings
from fastgp.regression._base import Regressor


class Learner(DynamicalModel):
    """A dynamical model that sets its own ``_system``."""

    training: str
    _report: Training | None = None
    _page: Report | None = None
    _excerpt: tuple[Array, Array] | None = None  # consecutive rows of u and y from training

    @property
    def training_(self) -> Training | None:
        """How simulation training went, or None if the model was made in another way."""
        if self._system is None:
            raise not_fitted(self)
        return self._report

    @property
    def kernel_(self) -> Any:
        """The fitted kernel of each output or state; a list unless y was 1-D and is the state."""
        system = self._fitted
        kernels = [
            system.posterior.expansion_of(i).kernel for i in range(system.posterior.n_outputs)
        ]
        return kernels[0] if system.flat and len(kernels) == 1 else kernels

    @property
    def noise_variance_(self) -> Any:
        """Of each output: the free-run error's, or after one-step training the one-step error's."""
        system = self._fitted
        noise = system.noise_variance + (
            system.process_variance if system.observation is None else 0
        )
        return float(noise[0]) if system.flat else noise

    def fit(self, u: Any, y: Any) -> Self:
        """Learn from u (T,) or (T, inputs) and y (T,) or (T, outputs), or from lists of records.

        u is None if the plant has no input.
        """
        records = read_records(u, y, self.angles, self.bad_data)
        structure, settings = self._plan(records)
        if self.training == "one-step":
            posterior, noise = regress(records, structure.lags, settings)
            self._system = bare_system(
                Problem.measured(records, structure.lags),
                posterior,
                Noises(np.diag(noise), 0 * noise),
            )
        else:
            self._system, self._report = train(records, structure, settings)
        return self

    def _plan(self, records, advance=lambda: None):
        structure = self._structure(records)
        return structure, dataclasses.replace(read_settings(self, structure.q, records.y.shape[1]), advance=advance)

    def _form(self, records: Records) -> tuple[Lags, Any, int]:
        """The lags, the observation or None if f's values are the outputs, and their number."""
        raise NotImplementedError

    def _adopt(self, gp: Regressor, lags: Lags) -> Self:
        """Take a fitted regressor for f. Its columns beyond the past outputs are the inputs'."""
        if not isinstance(gp, Regressor):
            raise TypeError(f"gp is {gp!r}, but must be a fitted GPRegressor or SparseGPRegressor.")
        posterior = gp._fitted.posterior
        rest = posterior.d - lags.n_out * posterior.n_outputs
        if rest < 0 or (rest % lags.n_in if lags.n_in else rest):
            raise ValueError(
                f"The regressor has {posterior.d} columns, but needs {lags.n_out} for each of its "
                f"{posterior.n_outputs} outputs, and then {lags.n_in} for each input."
            )
        n_inputs = rest // lags.n_in if rest else 0
        self._system, self._report = system_of(gp, lags, n_inputs, posterior.flat), None
        return self


def _check_width(mean: Any, records: Records, lags: Lags, n_values: int) -> None:
    """A regressor would share one column among all outputs. In dynamics that is a slip."""
    level = np.tile(np.resize(records.y.mean(axis=0), n_values), lags.n_out)
    point = np.concatenate([level, np.tile(records.u.mean(axis=0), lags.n_in)])
    with np.errstate(all="ignore"):
        shape = np.shape(mean(point[None]))
    if shape != (1, n_values):
        raise ValueError(
            f"The mean function returned shape {shape} for 1 point. It must take points of shape "
            f"(m, {len(point)}) and return (m, {n_values})."
        )


def system_of(gp: Regressor, lags: Lags, n_inputs: int, flat: bool) -> System:
    """A regressor's noise is an equation error: it enters the next step."""
    posterior = dataclasses.replace(gp._fitted.posterior, flat=False, feature_names=None)
    noise = np.array([np.mean(variance) for variance in gp._fitted.noise])
    return System(posterior, *lags[:2], (lags.delay,) * n_inputs, flat, 0 * noise, np.diag(noise))
