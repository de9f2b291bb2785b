from typing import Any

from fastgp._core._predictor import Predictor

class CFunction:
    address: int
    context: int
    n_inputs: int
    n_outputs: int
    def __init__(self, predictor: Predictor, quantity: str) -> None: ...
    @property
    def ctypes(self) -> Any: ...
