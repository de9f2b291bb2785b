"""An objective on a grid of named hyperparameters."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastgp._tuning.search import Objective
from fastgp._tuning.space import Noise
from fastgp._util.typing import Array
from fastgp._util.validation import as_floats
from fastgp.kernels._program import Program

_MOST_POINTS = 10_000_000


def evaluate_grid(
    objective: Objective,
    program: Program,
    values: Array,
    noise: Noise,
    axes: Mapping[str, Any],
    weights: Array | None = None,
) -> Array:
    """The objective with `values` and `noise` changed as each point of the grid says."""
    places = {program.label(slot): list(slot.at) for slot in program.slots}
    places |= {label: [at] for at, label in enumerate(program.labels())} | {"noise_variance": []}
    if not isinstance(axes, Mapping) or not axes or not places.keys() >= axes.keys():
        raise ValueError(f"axes is {axes!r}, but must map some of {list(places)} to their values.")
    ticks = {name: as_floats(axis, name) for name, axis in axes.items()}
    for name, axis in ticks.items():
        if axis.ndim != 1 or (axis <= 0).any():
            raise ValueError(f"The values of {name} must be a 1-D array of positive numbers.")
    if (size := math.prod(map(len, ticks.values()))) > _MOST_POINTS:
        raise ValueError(
            f"axes spans {size:,} points, but the limit is {_MOST_POINTS:,}. Use fewer values."
        )

    grid, values = [], values.copy()
    for point in itertools.product(*ticks.values()):
        chosen = dict(zip(ticks, point, strict=True))
        for name, value in chosen.items():
            values[places[name]] = value
        level = chosen.get("noise_variance", noise)
        result = objective(values, level if weights is None else level / weights, False)
        grid.append(-np.inf if result is None else result[0])
    return np.reshape(grid, [len(axis) for axis in ticks.values()])
