from fastgp._util.typing import Array

class LinearizedFilter:
    def __init__(
        self,
        slopes: Array,
        readout: Array,
        measured: Array,
        initial: Array,
        innovations: Array,
        gains: Array,
    ) -> None: ...
    def __call__(
        self, process: Array, noise: Array
    ) -> tuple[float, Array, Array, Array, Array]: ...
