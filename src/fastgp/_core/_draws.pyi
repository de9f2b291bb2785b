from collections.abc import Iterable, Sequence

from fastgp._core._predictor import Predictor
from fastgp._core._rollout import Rollout
from fastgp._core._triangular import Triangular
from fastgp._util.typing import Array

def squared_row_norms(factor: Triangular) -> Array: ...

class Waves:
    def __init__(self, dims: Sequence[int], origin: Array, rows: Array) -> None: ...
    def at(self, Z: Array) -> Array: ...

class Draws:
    count: int
    def __init__(
        self,
        predictor: Predictor,
        weights: Sequence[Array],
        affine: Array,
        waves: Sequence[tuple[int, Waves]],
    ) -> None: ...
    def at(self, Z: Array, draws: Iterable[int]) -> Array: ...

class DrawnRollout(Rollout):
    def __init__(self, predictor: Predictor, n_in: int, registers: Array, draws: Draws) -> None: ...
