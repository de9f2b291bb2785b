"""The result of a simulation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fastgp._util.typing import Array
from fastgp._util.validation import Names

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """What ``simulate`` returns. Row t of each array goes with row t of u.

    There is no axis of outputs if the model was fitted on a 1-D y. A batch puts one more axis in
    front of all those below.

    Attributes
    ----------
    mean : ndarray of shape (T, outputs)
    std : ndarray of shape (T, outputs), or None for the method "mean"
    samples : ndarray of shape (n_samples, T, outputs), or None but for the method "sample"
    states : ndarray of shape (T, states), or (n_samples, T, states) for the method "sample"
        The states of a GPSSM, or the outputs of a GPNOE, before any measurement noise and with
        angles unwrapped. Where they equal `mean` or `samples`, they share that array's memory.

    Examples
    --------
    >>> import fastgp, numpy as np
    >>> u = np.sin(np.arange(60.0) ** 2)
    >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
    >>> fastgp.GPNOE(1, 1, training="one-step").fit(u, y).simulate(u, y[:1], method="linear")
    <Trajectory: mean (60,), std (60,), states (60, 1)>
    """

    mean: Array
    std: Array | None
    samples: Array | None
    states: Array
    _index: Any = None  # that of u, or its time column
    _names: Names = None
    _angles: tuple[int, ...] = ()

    def __repr__(self) -> str:
        arrays = {name: getattr(self, name) for name in ("mean", "std", "samples", "states")}
        shapes = [f"{name} {array.shape}" for name, array in arrays.items() if array is not None]
        return f"<Trajectory: {', '.join(shapes)}>"

    def to_pandas(self) -> pd.DataFrame:
        """`mean` and `std` as a data frame, with the index or the time column that u had.

        Returns
        -------
        DataFrame
            A column for each output, named as in the fit or else "y", or "y0", "y1" and so on.
            If there is a `std`, columns that end in "_std" follow. A batch gets an outer level
            "run" in its index.

        Examples
        --------
        >>> import fastgp, numpy as np, pandas as pd
        >>> log = pd.DataFrame(index=pd.date_range("2024-05-01", periods=60, freq="min"))
        >>> log["valve"] = np.sin(np.arange(60.0) ** 2)
        >>> log["level"] = np.convolve(log["valve"], [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> model = fastgp.GPNOE(1, 1, training="one-step").fit(log[["valve"]], log[["level"]])
        >>> frame = model.simulate(log[["valve"]], x0=0.0, method="linear").to_pandas()
        >>> list(frame), frame.index.equals(log.index)
        (['level', 'level_std'], True)
        """
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_pandas needs pandas. Run: pip install pandas") from None

        leading = self.states.shape[: self.states.ndim - 1]
        if self.samples is not None:
            leading = (*leading[:-2], leading[-1])
        width = self.mean.shape[-1] if self.mean.ndim > len(leading) else 1
        names = list(self._names or (["y"] if width == 1 else [f"y{i}" for i in range(width)]))
        blocks = [self.mean.reshape(-1, width)]
        if self.std is not None:
            blocks.append(self.std.reshape(-1, width))
            names += [f"{name}_std" for name in names]

        index = self._index
        if index is None:
            index = pd.RangeIndex(leading[-1])
        elif not isinstance(index, pd.Index):
            index = pd.Index(index.to_list(), name=index.name)
        if len(leading) > 1:
            levels = [range(leading[0]), index]
            index = pd.MultiIndex.from_product(levels, names=["run", index.name])
        return pd.DataFrame(np.hstack(blocks), index, names)
