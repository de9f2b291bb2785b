from fastgp._core._basis import Basis
from fastgp._core._triangular import Triangular
from fastgp._util.typing import Array

def log_likelihood(factor: Triangular, residual: Array, alpha: Array) -> float: ...
def likelihoods_and_gradients(
    basis: Basis,
    noise: float | Array,
    residuals: list[Array],
    known: Triangular | None = None,
    fused: bool | None = None,
    diagonals: Array | None = None,
) -> list[tuple[float, Array]] | None: ...
