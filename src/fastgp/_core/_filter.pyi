from numpy.typing import ArrayLike

from fastgp._core._ticker import Ticker
from fastgp._util.typing import Array

GATE: float
WIDENING: float
OFFSET_ROWS: float

class KalmanFilter(Ticker):
    _blind: int
    _tracks_offset: bool
    _exact: bool
    _lasting: Array
    def __init__(
        self,
        host: object,
        mean: Array,
        covariance: Array,
        earlier: Array | None,
        blind: int,
        tracks_offset: bool = False,
        exact: bool = False,
    ) -> None: ...
    def __getstate__(self) -> tuple[object, ...]: ...
    def __setstate__(self, state: tuple[object, ...]) -> None: ...
    def step(self, u: ArrayLike | None = None, y: ArrayLike | None = None) -> float | Array: ...
    def _run(
        self, u: Array, y: Array, kept: int, with_covariances: bool
    ) -> tuple[Array, Array | None]: ...
    def _belief(self) -> tuple[Array, Array]: ...
    @property
    def output(self) -> float | Array: ...
    @property
    def state(self) -> Array: ...
    @property
    def covariance(self) -> Array: ...
    @property
    def innovation(self) -> float | Array: ...
    @property
    def innovation_variance(self) -> float | Array: ...
    @property
    def state_offset(self) -> Array: ...
    @property
    def output_offset(self) -> float | Array: ...
