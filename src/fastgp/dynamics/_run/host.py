"""The parts of a stepper or a filter that need Python."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np

from fastgp._core._draws import DrawnRollout, Draws
from fastgp._core._rollout import Rollout
from fastgp._core._stepper import Stepper
from fastgp._gp.function_draws import draw_functions
from fastgp._util.typing import Array
from fastgp.dynamics._run.divergence import check_observed, explain
from fastgp.dynamics._run.observation import Observation
from fastgp.dynamics._run.outputs import observation_of
from fastgp.dynamics._run.signals import read_row
from fastgp.dynamics._run.streams import FUNCTIONS, stream
from fastgp.dynamics._system import System


class Host:
    """Reads unusual rows, calls a callable observation, and words errors. Copies share it.

    With a `seed`, the plant is the first function that ``simulate`` draws from that seed.
    """

    def __init__(self, system: System, seed: int | None = None) -> None:
        self.system, self.seed = system, seed

    def __reduce__(self) -> tuple[Any, ...]:
        return Host, (self.system, self.seed)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @cached_property
    def _observation(self) -> Observation:
        return observation_of(self.system)

    @cached_property
    def _draw(self) -> Draws:
        return draw_functions(self.system.posterior, 1, stream(self.seed, 0, FUNCTIONS), lean=True)

    def new_stepper(
        self, register: Array, earlier: Array | None, row: int, is_current: bool
    ) -> Stepper:
        """A stepper at a row. `is_current` says that the register ends with that row's value."""
        system = self.system
        common = system.posterior.predictor, system.input_lags, np.array(register)[None, None]
        rollout = Rollout(*common) if self.seed is None else DrawnRollout(*common, self._draw)
        return Stepper(rollout, self, earlier, row, is_current)

    def read_input(self, u: Any) -> Array:
        if not self.system.n_inputs:
            raise ValueError("This model has no input. Call step without u.")
        return read_row(u, "u", self.system.n_inputs, self.system.input_names, gaps=False)

    def read_output(self, y: Any) -> Array:
        if y is None:
            return np.full(self.system.n_outputs, np.nan)
        return read_row(y, "y", self.system.n_outputs, self.system.output_names, gaps=True)

    def observe(self, state: Array, row: int) -> Array:
        output = np.array(self._observation(state))
        check_observed(output[None], lambda *_: f"step {row}")
        return output

    def slopes(self, state: Array) -> Array:
        return np.ascontiguousarray(self._observation.slopes(state))

    def explain(self, error: Exception, failed_row: int, row: int, whose: str = "") -> None:
        explain(error, failed_row, lambda _: f"step {row}{whose}")
