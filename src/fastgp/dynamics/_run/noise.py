"""The noise of sampled runs."""

from __future__ import annotations

import numpy as np

from fastgp._core._rollout import autoregress
from fastgp._util.typing import Array
from fastgp.dynamics._run.gaussian import root_of
from fastgp.dynamics._run.job import Job
from fastgp.dynamics._run.streams import DRIFT, MEASUREMENT_NOISE, PROCESS_NOISE


class Noise:
    """Deals out the noise of a job's draws, some rows at a time, as (draws, 1, rows, columns).

    Time is the slowest axis of each stream, so the cuts do not show. All runs get the same noise.
    """

    def __init__(self, job: Job) -> None:
        self._system, self._draws = job.system, len(job.draws)
        self._streams = {key: job.stream(key) for key in (PROCESS_NOISE, MEASUREMENT_NOISE, DRIFT)}
        self._root = root_of(job.system.process_covariance)
        self._drift = self._normal(DRIFT, 1, job.system.n_outputs)  # in units of its deviation

    def of_process(self, rows: int) -> Array | None:
        """What the next steps add to the state, if anything."""
        if not self._root.any():
            return None
        normal = self._normal(PROCESS_NOISE, rows, len(self._root))
        return np.asarray(np.einsum("tsj,ij->sti", normal, self._root)[:, None])

    def of_outputs(self, rows: int) -> Array:
        """The sensor's noise and the drift of the next rows."""
        system = self._system
        noise = self._normal(MEASUREMENT_NOISE, rows, system.n_outputs)
        noise *= np.sqrt(system.noise_variance)
        if system.drift_variance is not None and system.drift_pole is not None:
            drift = self._normal(DRIFT, rows, system.n_outputs) * np.sqrt(1 - system.drift_pole**2)
            autoregress(drift, np.tile(system.drift_pole, self._draws), self._drift)
            noise += drift * np.sqrt(system.drift_variance)
        return noise.swapaxes(0, 1)[:, None]

    def _normal(self, purpose: int, rows: int, columns: int) -> Array:
        return self._streams[purpose].standard_normal((rows, self._draws, columns))
