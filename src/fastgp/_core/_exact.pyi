from fastgp._core._basis import Basis
from fastgp._core._triangular import Triangular
from fastgp._typing import Array

def factorize(basis: Basis, noise: Array) -> Triangular | None: ...
def likelihood_gradient(
    basis: Basis, factor: Triangular, weights: Array
) -> tuple[Array, float]: ...
