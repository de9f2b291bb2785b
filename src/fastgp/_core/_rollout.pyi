import numpy as np
from numpy.typing import NDArray

from fastgp._core._predictor import Predictor
from fastgp._util.typing import Array

TOO_LARGE: int
UNDEFINED_MEAN: int
UNDEFINED_OBSERVATION: int

class Rollout:
    failed_row: int
    failed_step: int
    def __init__(self, predictor: Predictor, n_in: int, registers: Array) -> None: ...
    def add_offset(self, push: Array) -> None: ...
    def tolerate(self) -> NDArray[np.int64]: ...
    def run(
        self,
        u: Array | None,
        values: Array,
        covariances: Array | None = None,
        disturbances: Array | None = None,
        first_step: int = 0,
    ) -> None: ...

def autoregress(noise: Array, pole: Array, latest: Array) -> None: ...
