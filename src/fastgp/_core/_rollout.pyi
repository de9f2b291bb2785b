from fastgp._core._predictor import Predictor
from fastgp._util.typing import Array

class Rollout:
    failed_row: int
    failed_step: int
    def __init__(self, predictor: Predictor, n_in: int, registers: Array) -> None: ...
    def run(
        self,
        u: Array | None,
        values: Array,
        covariances: Array | None = None,
        disturbances: Array | None = None,
    ) -> None: ...
