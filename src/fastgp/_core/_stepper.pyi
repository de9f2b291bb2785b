from typing import Any

from numpy.typing import ArrayLike

from fastgp._core._rollout import Rollout
from fastgp._util.typing import Array
from fastgp.dynamics._run.stepping import Host

class Stepper:
    def __init__(
        self, rollout: Rollout, host: Host, earlier: Array | None, row: int, is_current: bool
    ) -> None: ...
    def step(self, u: ArrayLike | None = None) -> Any: ...
    @property
    def output(self) -> Any: ...
    @property
    def state(self) -> Array: ...
