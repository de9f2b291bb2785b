"""Finds models that, once driven beyond the recorded outputs, stay there.

A short record says nothing of f just outside its range, and a close fit near a saturation can leave
a second equilibrium there. No run on the record shows it, but a slightly larger input falls in.
"""

import numpy as np

from fastgp.dynamics._records.spans import lagged, overlapping
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.shooting import Plant

_GAINS = np.array([1.0, 1.3, 1.6, 2.2])
_MOST_RUNS = 16  # for each gain
_RECOVERY = 0.3  # of a horizon, after the inputs are back to their size
_ASTRAY = 0.1  # an average distance from the range, as a share of the spread


def latches(plant: Plant, horizon: int, iterate: Iterate) -> bool:
    """Whether inputs that are amplified for a while leave the outputs out of range for good."""
    spans = overlapping(plant.spans, max(1, horizon // 3), horizon)
    segments, y = plant.segments(spans[:: 1 + len(spans) // _MOST_RUNS]), plant.records.y
    length = segments.inputs.shape[1]

    # The inputs go on backwards, which makes no jump, while the gain fades to 1.
    level = np.tile(plant.records.u.mean(axis=0), plant.lags.n_in)
    swings = np.concatenate([segments.inputs, segments.inputs[:, ::-1]], axis=1) - level
    fade = np.clip(2 - 2 * np.arange(2 * length) / length, 0, 1)[:, None]
    inputs = np.concatenate([level + swings * (1 + (gain - 1) * fade) for gain in _GAINS])
    initial = lagged(iterate.states, np.tile(segments.rows[:, 0], len(_GAINS)), plant.lags.n_out)
    lengths = np.full(len(inputs), 2 * length, dtype=np.intp)
    values = plant.roll(iterate.draft.predictor, initial, inputs, lengths)[1]

    outputs = plant.observation(values[:, int((1 + _RECOVERY) * length) :])
    outputs = outputs.reshape(len(_GAINS), -1, *outputs.shape[1:])
    with np.errstate(invalid="ignore"):
        outside = np.maximum(outputs - y.max(axis=0), y.min(axis=0) - outputs)
        astray = np.clip(outside, 0, abs(outputs - outputs[0]))
    return bool((astray.mean(axis=2) > _ASTRAY * plant.records.spread).any())
