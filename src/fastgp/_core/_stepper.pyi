from numpy.typing import ArrayLike

from fastgp._core._rollout import Rollout
from fastgp._core._ticker import Ticker
from fastgp._util.typing import Array

class Stepper(Ticker):
    def __init__(
        self, rollout: Rollout, host: object, earlier: Array | None, row: int, is_current: bool
    ) -> None: ...
    def step(self, u: ArrayLike | None = None) -> float | Array: ...
    @property
    def output(self) -> float | Array: ...
    @property
    def state(self) -> Array: ...
