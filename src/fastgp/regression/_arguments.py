"""Reads the arguments that regressors take once, or once for each output or point."""

from typing import Any

import numpy as np

from fastgp._tuning.space import Noise
from fastgp._util.typing import Indices
from fastgp._util.validation import as_count, as_floats, frozen
from fastgp.kernels import Kernel, Matern
from fastgp.kernels._base import as_kernel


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
