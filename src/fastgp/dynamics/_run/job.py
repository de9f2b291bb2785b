"""What a simulation has to compute, and the compiled rollout for each method."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgp._core._draws import DrawnRollout
from fastgp._core._propagation import LinearRollout, MomentRollout, SigmaRollout
from fastgp._core._rollout import Rollout
from fastgp._gp.function_draws import draw_functions
from fastgp._util.typing import Array
from fastgp.dynamics._run.gaussian import root_of
from fastgp.dynamics._run.moments import bumps_of, has_exact_moments
from fastgp.dynamics._run.start import Start
from fastgp.dynamics._run.streams import FUNCTIONS, INITIAL_STATE, stream
from fastgp.dynamics._system import System

METHODS = ("mean", "linear", "moments", "sample")


@dataclass(frozen=True, eq=False)
class Job:
    """Some runs of a system, each under some draws of its function."""

    system: System
    u: Array  # (runs or 1, T, inputs)
    start: Start
    runs: range
    method: str
    include_noise: bool = False
    draws: range = range(1)
    seed: int | None = None
    batched: bool = False
    first_row: int | None = None  # if not None, run r is a record's rows from first_row + r on

    @property
    def has_covariance(self) -> bool:
        return self.method in ("linear", "moments")

    @property
    def calls_python(self) -> bool:
        return self.system.posterior.mean.function is not None or callable(self.system.observation)

    @property
    def seconds_a_step(self) -> float:
        """Roughly, for one run of one draw."""
        posterior, seconds = self.system.posterior, self.system.seconds_a_step
        if self.has_covariance:
            seconds += 2e-10 * (self.system.n_out * self.system.q) ** 2 * (2 + self.system.q)
        sizes = [len(expansion.centers) for expansion in posterior.expansions]
        if self.method == "linear":
            return 5 * seconds + 5e-11 * sum(n * n for n in sizes)
        if self.method == "moments":
            return 20 * seconds + 1e-9 * sum(sizes) ** 2
        return seconds + 2e-7 * posterior.n_outputs * (self.method == "sample")

    def stream(self, purpose: int) -> np.random.Generator:
        """Random numbers that depend on the draws, and are the same for all runs."""
        return stream(self.seed, self.draws.start, purpose)

    def deviates(self) -> Array:
        """The standard normal numbers (draws, n_out q) behind each draw's uncertain start."""
        shape = len(self.draws), self.start.registers.shape[1]
        return self.stream(INITIAL_STATE).standard_normal(shape)

    def registers(self) -> Array:
        """Those at the start, of shape (draws, runs, n_out q)."""
        registers, covariance = self.start.registers, self.start.covariance
        if self.method == "sample" and covariance is not None:
            registers = registers + np.einsum("rij,sj->sri", root_of(covariance), self.deviates())
        return np.broadcast_to(registers, (len(self.draws), len(self.runs), registers.shape[-1]))

    def new_rollout(self, registers: Array) -> Rollout:
        posterior, size = self.system.posterior, registers.shape[2]
        common = posterior.predictor, self.system.input_lags, registers
        if self.method == "mean":
            return Rollout(*common)
        if self.method == "sample":
            draws = draw_functions(posterior, len(self.draws), self.stream(FUNCTIONS), lean=True)
            return DrawnRollout(*common, draws)
        covariances = np.zeros((len(self.runs), size, size))
        if self.start.covariance is not None:
            covariances[:] = self.start.covariance
        process = self.system.process_covariance * self.include_noise
        if self.method == "linear":
            return LinearRollout(*common, covariances, process)
        if (bumps := self.lay_out_moments()) is None:
            return SigmaRollout(*common, covariances, process)
        return MomentRollout(*common, covariances, process, bumps)

    def lay_out_moments(self) -> list[list[Array]] | None:
        """What exact moment matching needs, if it applies. A model's first call takes O(n^3)."""
        posterior, size = self.system.posterior, self.start.registers.shape[1]
        if self.method != "moments" or not has_exact_moments(posterior):
            return None
        return [bumps_of(expansion, size) for expansion in posterior.expansions]

    def part(self, draws: range, runs: range) -> Job:
        """The job for some of the draws and runs of a whole one."""

        def cut(array: Any) -> Any:
            return array if array is None or len(array) == 1 else array[runs.start : runs.stop]

        start = Start(*map(cut, self.start))
        return dataclasses.replace(self, u=cut(self.u), start=start, runs=runs, draws=draws)

    def place(self, row: int, step: int) -> str:
        """Words for a step in one row of the rollout, or in all of them (-1)."""
        draw, run = divmod(max(row, 0), len(self.runs))
        if self.first_row is not None:
            origin = f" of the run from row {self.first_row + self.runs[run]}" if row >= 0 else ""
            return f"step {step}{origin}"
        words = [f"step {step}"]
        if row >= 0 and self.method == "sample":
            words.append(f"sample {self.draws[draw]}")
        if row >= 0 and self.batched:
            words.append(f"run {self.runs[run]}")
        return " of ".join(words)
