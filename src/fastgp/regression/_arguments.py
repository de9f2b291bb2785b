"""Reads the arguments that regressors take once, or once for each output or point."""

from typing import Any

import numpy as np

from fastgp._tuning.space import Noise
from fastgp._util.typing import Array, Indices
from fastgp._util.validation import as_count, as_floats, frozen
from fastgp.kernels import Kernel, Matern
from fastgp.kernels._base import as_kernel

_MOST_WEIGHT = 1e100


def kernel_per_output(kernel: Any, n_outputs: int) -> list[Kernel]:
    """None stands for a Matern 5/2 kernel with ARD."""
    given = kernel if isinstance(kernel, list | tuple) else [kernel] * n_outputs
    if len(given) != n_outputs:
        raise ValueError(
            f"kernel lists {len(given)} kernels, but there are {n_outputs} outputs. "
            "Pass one kernel, or one for each output."
        )
    return [Matern(ard=True) if item is None else as_kernel(item) for item in given]


def noise_per_output(noise: Any, n: int, n_outputs: int) -> list[Noise]:
    """A float, or an array (n,), for each output. If n = n_outputs, a vector is per output."""
    variances = as_floats(noise, "noise_variance")
    if variances.size and variances.min() < 0:
        raise ValueError(f"noise_variance holds {variances.min()}, but cannot be negative.")
    if variances.shape in ((), (n_outputs,)):
        return list(np.broadcast_to(variances, n_outputs).tolist())
    if variances.shape in ((n,), (n, 1), (n, n_outputs)):
        columns = np.broadcast_to(variances.reshape(n, -1), (n, n_outputs)).T
        return [frozen(column) for column in columns]
    raise ValueError(
        f"noise_variance has shape {variances.shape}. Pass one number, one for each of the "
        f"{n_outputs} outputs, one for each of the {n} points, or shape ({n}, {n_outputs})."
    )


def as_weights(sample_weight: Any, n: int) -> Array | None:
    """One weight for each row, or None if they are all 1."""
    if sample_weight is None:
        return None
    weights = as_floats(sample_weight, "sample_weight")
    if weights.shape not in ((), (n,)):
        raise ValueError(
            f"sample_weight has shape {weights.shape}. Pass one weight for each of the {n} rows."
        )
    weights = frozen(np.broadcast_to(weights, n))
    is_unfit = (weights != 0) & ((weights < 1 / _MOST_WEIGHT) | (weights > _MOST_WEIGHT))
    if is_unfit.any():
        row = int(is_unfit.argmax())
        raise ValueError(
            f"sample_weight[{row}] is {weights[row]}, but must be 0, or lie between "
            f"{1 / _MOST_WEIGHT} and {_MOST_WEIGHT}. It divides the noise variance."
        )
    return None if (weights == 1).all() else weights


def folds_among(folds: list[Indices] | None, rows: Indices | slice) -> list[Indices] | None:
    """The folds of all rows, as positions among some of them."""
    if folds is None or isinstance(rows, slice):
        return folds
    return [at for fold in folds if len(at := np.flatnonzero(np.isin(rows, fold)))]


def rows_per_fold(folds: Any, n: int, rng: np.random.Generator) -> list[Indices]:
    """From a number of random folds, or from a label for each row."""
    if np.ndim(folds) == 0:
        if as_count(folds, "folds", least=2) > n:
            raise ValueError(f"folds is {folds}, but there are only {n} points. Use fewer folds.")
        labels = rng.permutation(n) % folds
    else:
        labels = np.unique(folds, return_inverse=True)[1]
        if np.shape(folds) != (n,) or labels.max() == 0:
            raise ValueError(f"folds must be a count, or {n} labels of two or more folds.")
    return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
