"""What many tests share: a list of kernels, small problems and finite differences."""

import os
from pathlib import Path

import numpy as np
import pytest

import fastgp
from fastgp import kernels as k

D = 3  # every kernel below reads points of this many columns

KERNELS = {
    "constant": k.Constant(0.7),
    "linear": k.Linear(0.6, 0.4),
    "linear-ard": k.Linear([0.6, 1.1, 0.3], 0.0, center=[0.1, -0.2, 0.3]),
    "polynomial": k.Polynomial(3, [0.3, 0.2, 0.1], 0.8),
    "se": k.SquaredExponential(1.3, 0.9),
    "se-ard": k.SquaredExponential(1.3, [0.9, 1.7, 0.6]),
    "se-dims": k.SquaredExponential(0.8, [0.7, 1.2], dims=[2, 0]),
    "matern-1/2": k.Matern(0.5, 1.1, [0.9, 1.7, 0.6]),
    "matern-3/2": k.Matern(1.5, 0.9, 1.2),
    "matern-5/2": k.Matern(2.5, 1.2, [0.9, 1.7, 0.6]),
    "matern-9/2": k.Matern(4.5, 1.2, 0.8),
    "rational-quadratic": k.RationalQuadratic(1.6, 0.9, [0.9, 1.7, 0.6]),
    "periodic": k.Periodic([1.3, 2.1, 2.9], 1.1, [1.5, 1.1, 2.0]),
    "sum": k.Linear(0.3, 0.2) + k.SquaredExponential(1.0, [0.9, 1.7, 0.6]) + k.Constant(0.3),
    "product": k.Periodic(1.7, 1.1, 1.3, dims=[1]) * k.Matern(2.5, 0.8, 2.0) * k.Linear(0.4, 1.0),
    "nested": 2.0
    * (k.Matern(1.5, 0.6, 1.4) + k.Linear(0.2, 0.1, dims=[0]))
    * (k.Constant(0.5) + k.RationalQuadratic(0.7, 0.6, 1.1, dims=[1, 2])),
}

every_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)


def problem(n, d=D, seed=0):
    """Points in [-1.5, 1.5]^d and noisy values of a smooth function."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1.5, 1.5, (n, d))
    return X, np.sin(2 * X[:, 0]) + 0.5 * X[:, -1] ** 2 + 0.1 * rng.standard_normal(n)


def fixed_gp(kernel, X, y, noise=0.1, mean="zero"):
    """A regressor that keeps the given hyperparameters."""
    return fastgp.GPRegressor(kernel, noise, mean, optimize=None).fit(X, y)


def assert_close(found, expected, tolerance=1e-9):
    """The same shape, and equal to a share of the largest expected value."""
    assert np.shape(found) == np.shape(expected)
    scale = np.max(np.abs(expected), initial=0.0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def central_differences(function, x, step=1e-5):
    """The derivatives of function(x) along a last axis."""
    x = np.asarray(x, dtype=float)
    slopes = [np.subtract(function(x + h), function(x - h)) for h in step * np.eye(len(x))]
    return np.stack(slopes, axis=-1) / (2 * step)


def data_folder():
    """Where the public data are, if anywhere."""
    return Path(os.environ.get("FASTGP_DATA", "../shared/data"))


def data_file(name):
    """A file of the public data; the test is skipped without it."""
    path = data_folder() / name
    if not path.exists():
        pytest.skip(f"{path} is missing; set FASTGP_DATA to the folder of public data")
    return path
