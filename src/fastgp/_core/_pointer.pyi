from collections.abc import Callable

from fastgp._core._layout import Layout

class CFunction:
    address: int
    context: int
    n_inputs: int
    n_outputs: int
    def __init__(self, predictor: Layout, quantity: str) -> None: ...
    @property
    def ctypes(self) -> Callable[[int, int, int, int], int]: ...
