from collections.abc import Sequence

from fastgp._core._predictor import Predictor
from fastgp._core._rollout import Rollout
from fastgp._util.typing import Array

class LinearRollout(Rollout):
    def __init__(
        self, predictor: Predictor, n_in: int, registers: Array, covariances: Array, process: Array
    ) -> None: ...

class SigmaRollout(LinearRollout): ...

class MomentRollout(SigmaRollout):
    def __init__(
        self,
        predictor: Predictor,
        n_in: int,
        registers: Array,
        covariances: Array,
        process: Array,
        bumps: Sequence[Sequence[Array]],
    ) -> None: ...
