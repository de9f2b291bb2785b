"""What a simulation has to compute, and the compiled rollout for each method."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from fastgp._core._draws import DrawnRollout
from fastgp._core._propagation import LinearRollout, MomentRollout, SigmaRollout
from fastgp._core._rollout import Rollout
from fastgp._gp.function_draws import draw_functions
from fastgp._util.typing import Array, Seed
from fastgp._util.validation import as_generator
from fastgp.dynamics._run.moments import bumps_of, has_exact_moments
from fastgp.dynamics._run.start import Start, root_of
from fastgp.dynamics._system import System

METHODS = ("mean", "linear", "moments", "sample")

# Each has a random stream of its own, so that noise can be added to the very same functions.
FUNCTIONS, INITIAL_STATE, PROCESS_NOISE, MEASUREMENT_NOISE = range(4)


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
    def n_in(self) -> int:
        return self.system.n_in if self.system.n_inputs else 0

    @property
    def seconds_a_step(self) -> float:
        """Roughly, for one run of one draw."""
        posterior = self.system.posterior
        seconds = 2e-8 + sum(expansion.basis.seconds_per_row for expansion in posterior.expansions)
        sizes = [len(expansion.centers) for expansion in posterior.expansions]
        if self.method == "linear":
            return 5 * seconds + 5e-11 * sum(n * n for n in sizes)
        if self.method == "moments":
            return 20 * seconds + 1e-9 * sum(sizes) ** 2
        return seconds + 3e-7 * posterior.n_outputs * (self.method == "sample")

    def stream(self, purpose: int) -> np.random.Generator:
        """Random numbers that depend on the draws, and are the same for all runs."""
        key = (self.draws.start, purpose)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def registers(self) -> Array:
        """Those at the start, of shape (draws, runs, n_out q)."""
        registers, covariance = self.start.registers, self.start.covariance
        size = registers.shape[1]
        if self.method == "sample" and covariance is not None:
            normal = self.stream(INITIAL_STATE).standard_normal((len(self.draws), size))
            registers = registers + np.einsum("rij,sj->sri", root_of(covariance), normal)
        return np.broadcast_to(registers, (len(self.draws), len(self.runs), size))

    def new_rollout(self) -> Rollout:
        posterior, registers = self.system.posterior, self.registers()
        common, size = (posterior.predictor, self.n_in, registers), registers.shape[2]
        if self.method == "mean":
            return Rollout(*common)
        if self.method == "sample":
            draws = draw_functions(posterior, len(self.draws), self.stream(FUNCTIONS))
            return DrawnRollout(*common, draws)
        covariances = np.zeros((len(self.runs), size, size))
        if self.start.covariance is not None:
            covariances[:] = self.start.covariance
        process = self.system.process_variance * self.include_noise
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

        def cut(array: Array) -> Array:
            return array if len(array) == 1 else array[runs.start : runs.stop]

        known, registers, covariance, earlier = self.start
        covariance = None if covariance is None else cut(covariance)
        start = Start(cut(known), cut(registers), covariance, cut(earlier))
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


def new_seed(random_state: Seed) -> int:
    """The root of all of a job's random streams."""
    return int.from_bytes(as_generator(random_state).bytes(16))
