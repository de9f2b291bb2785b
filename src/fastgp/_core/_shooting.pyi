from collections.abc import Sequence

from fastgp._core._predictor import Predictor
from fastgp._util.typing import Array, Indices

class Observer:
    innovations: Array
    def __init__(self, readout: Array, targets: Array, gains: Array, periods: Array) -> None: ...

def run(
    predictor: Predictor,
    initial: Array,
    inputs: Array,
    lengths: Indices,
    low: Array,
    high: Array,
    observer: Observer | None = None,
) -> tuple[Array, Array]: ...

class Sensitivity:
    def __init__(
        self,
        slopes: Array,
        readout: Array,
        weights: Array | None = None,
        gains: Array | None = None,
    ) -> None: ...
    def to_initial(self) -> Array: ...
    def forward(self, forcing: Array, widths: Sequence[int]) -> Array: ...
    def backward(self, weights: Array, widths: Sequence[int]) -> Array: ...

def deflate(blocks: Array, directions: Array, shares: Array) -> Array: ...
