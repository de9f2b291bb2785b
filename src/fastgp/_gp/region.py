"""New points from the region that some rows fill."""

import numpy as np

from fastgp._core._blas import matmul
from fastgp._gp.mean import spread_of
from fastgp._util.typing import Array

_NEIGHBORS = 6
_STRIDE = 0.6  # the deviation of that multiple
_MOST_ROWS = 4096  # that stand for all


class Region:
    """Up to `_MOST_ROWS` of the rows, each with its nearest neighbours."""

    def __init__(self, rows: Array, rng: np.random.Generator) -> None:
        self.low, self.high = rows.min(axis=0), rows.max(axis=0)
        if len(rows) > _MOST_ROWS:
            rows = rows[np.sort(rng.choice(len(rows), _MOST_ROWS, replace=False))]
        self.rows = rows = np.unique(rows, axis=0)
        scaled = (rows - rows.mean(axis=0)) / spread_of(rows)
        halves, count = np.square(scaled).sum(axis=1) / 2, min(_NEIGHBORS + 1, len(rows))
        self.near = np.vstack(
            [
                np.argpartition(halves - matmul(part, scaled.T), count - 1)[:, :count]
                for part in np.split(scaled, range(256, len(rows), 256))
            ]
        )
        self.near.sort()

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Rows, each moved by a random multiple of the gap between two of its neighbours.

        So they lie about as far from the rows as new data would, also where the columns are close
        to dependent, as the lags of a signal are. They stay within the rows' ranges.
        """
        chosen, width = np.resize(rng.permutation(len(self.rows)), count), self.near.shape[1]
        first = rng.integers(width, size=count)
        second = (first + rng.integers(1, max(width, 2), size=count)) % width
        gaps = self.rows[self.near[chosen, first]] - self.rows[self.near[chosen, second]]
        points = self.rows[chosen] + _STRIDE * rng.standard_normal((count, 1)) * gaps
        return np.asarray(points.clip(self.low, self.high))
