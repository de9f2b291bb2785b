"""What the values of one signal show without a model. The signals here have no gaps."""

from __future__ import annotations

import numpy as np
import scipy

from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records.gaps import Mask

_GLARING = 2  # of the signal's deviation
_RARE, _CODES = 0.15, 3  # Far values are less than this share, or only so many different ones.
_FAR = 20  # times as far from the median as any nearer value


def levels_of(x: Array) -> tuple[Indices, Indices]:
    """The first sample of each run of equal values, and the one after its last."""
    edges = np.flatnonzero(x[1:] != x[:-1]) + 1
    return np.append(0, edges), np.append(edges, len(x))


def quantum_of(x: Array) -> float:
    """The resolution: the least distance between two values that is more than rounding."""
    gaps = np.diff(np.unique(x))
    return float(gaps[gaps >= 1e-9 * gaps.sum()].min()) if len(gaps) else 0.0


def surprises(x: Array) -> Array:
    """How far each sample is from all that lies between standing still and going straight on."""
    steps = np.diff(x, prepend=[x[0], x[0]])
    before, now = steps[:-1], steps[1:]
    return np.asarray(abs(now - np.clip(now, np.minimum(before, 0), np.maximum(before, 0))))


def bumps(x: Array) -> Array:
    """How far each sample lies from the median of the seven around it."""
    return np.asarray(x - scipy.ndimage.median_filter(x, 7, mode="mirror"))


def credible(
    spikes: Mask, heights: Array, x: Array, habit: int, largest_spread: float = np.inf
) -> Mask:
    """The spikes that outdo the signal's own range or steps; all of them, if `habit` do."""
    rest = x[~spikes]
    beyond = abs(x - (rest.min() + rest.max()) / 2) > 0.8 * np.ptp(rest)
    glaring = spikes & (beyond | (abs(heights) > 1.2 * np.quantile(abs(np.diff(rest)), 0.995)))
    glaring &= abs(heights) > _GLARING * min(rest.std(), largest_spread)
    return spikes if np.count_nonzero(glaring) >= habit else glaring


def far_out(x: Array) -> Mask:
    """The outermost values, if a wide void parts them from most of the signal."""
    distances = abs(x / 2 - np.quantile(x, 0.5, method="lower") / 2)
    outer = np.sort(distances)[len(x) // 2 :]
    voids = np.flatnonzero((outer[1:] / _FAR > outer[:-1]) & (outer[:-1] > 0))
    far = np.asarray(distances > (outer[voids[-1]] if len(voids) else np.inf))
    # Many values that vary among themselves are the other level of a binary signal.
    return far & (far.mean() < _RARE or len(np.unique(x[far])) <= _CODES)
