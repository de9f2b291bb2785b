from typing import TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from fastgp._core._layout import Layout
from fastgp._core._pointer import CFunction
from fastgp._util.typing import Array

_Batch: TypeAlias = np.ndarray[tuple[int, int], np.dtype[np.float64]]
_Value: TypeAlias = float | Array  # a float for one point, if the fitted y was 1-D
_Two: TypeAlias = tuple[Array, Array]
_Four: TypeAlias = tuple[Array, Array, Array, Array]

class Predictor(Layout):
    @overload
    def mean(self, z: _Batch, out: Array | None = None) -> Array: ...
    @overload
    def mean(self, z: ArrayLike, out: Array | None = None) -> _Value: ...
    @overload
    def mean_var(self, z: _Batch, out: _Two | None = None) -> _Two: ...
    @overload
    def mean_var(self, z: ArrayLike, out: _Two | None = None) -> tuple[_Value, _Value]: ...
    def jacobian(self, z: ArrayLike, out: Array | None = None) -> Array: ...
    def hessian(self, z: ArrayLike, out: Array | None = None) -> Array: ...
    @overload
    def linearize(self, z: _Batch, out: _Four | None = None) -> _Four: ...
    @overload
    def linearize(
        self, z: ArrayLike, out: _Four | None = None
    ) -> tuple[_Value, _Value, Array, Array]: ...
    def c_function(self, quantity: str = "mean") -> CFunction: ...
