from fastgp._core._basis import Basis
from fastgp._util.typing import Array

def point_gradient(basis: Basis, Z: Array, weights: Array) -> Array: ...
